"""The programs on a simulated ring: agents that call in a loop, and the coordinator."""

import functools

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ringavg.agent.calls import Call
from ringavg.agent.machine import AgentMachine
from ringavg.agent.private.machine import PrivateMachine
from ringavg.coordinator.machine import CoordinatorMachine
from ringavg.protocol.addresses import COORDINATOR
from ringavg.protocol.messages import Profile
from ringavg.values.contribution import Contribution

from .checks import bounded_agent, bounded_coordinator
from .world import Process


@functools.cache
def public_key(agent):
    return Ed25519PrivateKey.from_private_bytes(agent.to_bytes(32)).public_key().public_bytes_raw()


class AgentProcess(Process):
    """Calls until the scenario's last average is behind it, and then leaves."""

    def __init__(self, scenario, agent, is_idle=False):
        rules = scenario.rules
        super().__init__(scenario.world, agent, rules.timeout_s)
        self.scenario = scenario
        self.checks = scenario.checks
        self.is_idle = is_idle
        self.timeout_s = None
        self.was_left_out = False
        self.outcomes = []
        self.committed = []
        self._steps = 0
        self._step = self._call = None
        self._cancel_when = None
        self._is_due = self._was_cancelled = False
        times = (rules.timeout_s, rules.join_timeout_s, self.clock())
        profile = Profile(listens=agent in scenario.listeners)
        own = (agent, self.world.token(), scenario.topics, *times)
        terms = self.checks.kind.terms
        if self.checks.kind.has_roster:
            roster = {id: public_key(id) for id in range(1, rules.size + 1)}
            terms = terms._replace(identity=agent.to_bytes(32), roster=roster)
        self.start(
            PrivateMachine(*own, terms, profile) if terms else AgentMachine(*own, None, profile)
        )

    def react(self):
        machine, call = self.machine, self._call
        if call and self._cancel_when and self._cancel_when():
            self._cancel(call, machine.now)
        elif call and call.outcome:
            self._take(call.outcome)
        bounded_agent(machine)
        if machine.is_gone:
            self.flush()
            self.kill()
        elif not (self._call or self._is_due or self.is_idle or machine.is_leaving):
            self._is_due = True
            self.world.after(self.scenario.thinking_time(), self.step, self._go_on)

    def _take(self, outcome):
        self.checks.returned(self._step, outcome)
        self.outcomes.append(outcome)
        if outcome.verdict:
            self.committed.append(outcome.verdict)
        self._end_call(outcome.is_counted)

    def _end_call(self, is_counted, was_cancelled=False):
        self._call, self._cancel_when, self._was_cancelled = None, None, was_cancelled
        if is_counted or not self.checks.kind.retries:
            self._step = None

    def _go_on(self, now):
        self._is_due = False
        if self.is_idle or self.machine.is_leaving:
            return
        if self.committed and self.committed[-1].number >= self.scenario.last_number:
            self.machine.leave(None, now)
            return
        if self._step is None:
            self._steps += 1
            self._step = self.checks.new_step(self, self._steps, self.world.random)
        misuse = self._misuse()
        if misuse == "refused":
            self.machine.skip("its value holds NaN", now)
            self._end_call(False)
        else:
            self._make_call(misuse, now)

    def _misuse(self):
        random, retries = self.world.random, self.checks.kind.retries
        if self.timeout_s:
            misuse = "timeout"
        elif random.random() < self.scenario.misuse:
            misuse = random.choice(["refused", "mismatch", "timeout", "soon", "final", "outcome"])
        else:
            return None
        self.checks.misuses += 1
        # Any other call between a cancelled one and its repeat would mean that it has moved on.
        if retries and (misuse == "mismatch" or (misuse == "refused" and self._was_cancelled)):
            return None
        return misuse

    def _make_call(self, misuse, now):
        kind, step, chance = self.checks.kind, self._step, self.world.random.random
        tag = f"other {step.serial}" if misuse == "mismatch" else None
        tag = tag or (step.index if kind.tagged else None)
        how = (kind.exact, tag, kind.bound, bool(kind.terms))
        contribution = Contribution(step.value, kind.operation, step.weight, *how)
        self._call = call = Call(contribution)
        self.machine.submit(call, now)
        if misuse == "timeout":
            self.world.after(self.timeout_s or chance() ** 3, self.step, self.machine.expire, call)
        elif misuse == "soon":
            self.world.after(chance() * 0.05, self.step, self._cancel, call)
        elif misuse == "final":
            self._cancel_when = lambda: self.machine.standing.final
        elif misuse == "outcome":
            self._cancel_when = lambda: call.outcome

    def _cancel(self, call, now):
        if self._call is call:
            self.machine.cancel(call, "its call was cancelled", now)
            self._end_call(False, was_cancelled=True)


class CoordinatorProcess(Process):
    def __init__(self, scenario):
        super().__init__(scenario.world, COORDINATOR, scenario.rules.timeout_s)
        self.checks = scenario.checks
        times = (self.clock(), lambda: self.world.now)
        self.start(CoordinatorMachine(scenario.rules, self.world.token(), scenario.topics, *times))

    def react(self):
        machine = self.machine
        for _, payload in machine.outbox:
            self.checks.announced(payload)
        for result in machine.ring.results:
            self.checks.published(result)
        machine.ring.results.clear()
        bounded_coordinator(machine)
        if machine.is_done:
            self.close(machine.now)

    def close(self, now):
        self.machine.close(now)
        self.flush()
        self.kill()
