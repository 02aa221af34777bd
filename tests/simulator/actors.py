"""The programs on a simulated ring: agents that call in a loop, and the coordinator."""

from .checks import bounded, require
from .plain import COORDINATOR, AgentSettings, Input, is_a
from .world import Process

# Counting what a machine holds is slow, so it is done only once in this many of its steps.
_STEPS_BETWEEN_COUNTS = 500
# A call is refused, has the wrong tag or times out. Or it is cancelled: soon, at the last barrier,
# or so late that its program misses the outcome.
_MISUSES = ["refused", "mismatch", "timeout", "soon", "final", "outcome"]


class Actor(Process):
    # How many objects it may hold beyond the usual bound.
    allowance = 0
    was_welcomed = False

    def __init__(self, scenario, address, disk=None):
        super().__init__(scenario.world, address, disk)
        self.scenario = scenario
        self.checks = scenario.checks
        self._until_count = self.world.random.randrange(_STEPS_BETWEEN_COUNTS)

    def receive(self, sender, payload, now):
        self.was_welcomed |= payload.startswith(b'{"v":2,"kind":"welcome"')
        super().receive(sender, payload, now)

    def observe(self, output):
        if (
            output.is_gone
            and is_a(output.error, "RefusedError")
            and output.error.field in ("job", "size")
        ):
            self.scenario.note_end_of_job(self)
        self._until_count -= 1
        if self._until_count < 0:
            self._until_count = _STEPS_BETWEEN_COUNTS
            bounded(self, self.scenario.settings.size, self.allowance)


class AgentProcess(Actor):
    """Calls until the scenario's last average is behind it, and then leaves."""

    def __init__(self, scenario, agent, is_idle=False):
        super().__init__(scenario, agent)
        self.is_idle = is_idle
        self.timeout_s = None
        self.was_left_out = False
        self.outcomes = []
        self.committed = []
        self.open_call = None
        self._steps = 0
        self._step = None
        self._cancel_at = None
        # The steps that were cancelled since the latest that is known to have counted.
        self._cancelled = []
        self._is_mismatched = False
        self._is_due = self._is_leaving = False
        times = (scenario.settings.timeout_s, scenario.settings.join_timeout_s)
        listens, kind = agent in scenario.listeners, self.checks.kind
        self.start_agent(AgentSettings(*times, listens, kind.privacy, False, kind.has_steps))

    def react(self, output):
        errors = [output.error, *(outcome.error for outcome in output.outcomes)]
        for error in filter(lambda error: "out of step" in str(error), errors):
            self.scenario.note_out_of_step(error)
        if self._cancel_at == "outcome":
            must_cancel = output.outcomes
        else:
            must_cancel = self._cancel_at == "final" and self.is_at_last_barrier()
        if must_cancel:
            self.step(self._cancel, self.open_call)
            return
        for outcome in output.outcomes:
            self._take(outcome)
        if output.is_gone:
            self.kill()
        elif not (self.open_call or self._is_due or self.is_idle or self._is_leaving):
            self._is_due = True
            self.world.after(self.scenario.thinking_time(), self.step, self._go_on)

    def leave(self, reason, now):
        self._is_leaving = True
        self.adapter.leave(reason, now)

    def _take(self, outcome):
        self.checks.returned(self._step, outcome, self._cancelled)
        if outcome.is_counted:
            self._cancelled = []
        is_alone = outcome.error or outcome.members == str(self.address)
        require(is_alone or not self._is_mismatched, f"{self._step} counts, with the wrong tag")
        self.outcomes.append(outcome)
        if outcome.members:
            self.committed.append(outcome)
        self._end_call(outcome.is_counted)

    def _end_call(self, is_counted):
        self.open_call = self._cancel_at = None
        if is_counted or not self.checks.kind.retries:
            self._step = None

    def _go_on(self, now):
        self._is_due = False
        if self.is_idle or self._is_leaving:
            return
        if self.committed and self.committed[-1].number >= self.scenario.last_number:
            self.leave(None, now)
            return
        if self._step is None:
            self._steps += 1
            self._step = self.checks.new_step(self, self._steps, self.world.random)
        misuse = self._misuse()
        if misuse == "refused":
            self.adapter.skip("its value holds NaN", now)
            self._end_call(False)
        else:
            self._make_call(misuse, now)

    def _misuse(self):
        random, retries = self.world.random, self.checks.kind.retries
        if self.timeout_s:
            misuse = "timeout"
        elif random.random() < self.scenario.misuse:
            misuse = random.choice(_MISUSES)
        else:
            return None
        self.checks.misuses += 1
        return None if retries and misuse == "mismatch" else misuse

    def _make_call(self, misuse, now):
        kind, step, chance = self.checks.kind, self._step, self.world.random.random
        tag = f"other {step.serial}" if misuse == "mismatch" else None
        tag = tag or (step.index if kind.tagged else None)
        call = Input(step.value, kind.operation, step.weight, kind.exact, tag, kind.bound)
        self.open_call, self._is_mismatched = call, misuse == "mismatch"
        self.forget_standing()
        self.adapter.call(call, now)
        if misuse == "timeout":
            self.world.after(self.timeout_s or chance() ** 3, self.step, self._expire, call)
        elif misuse == "soon":
            self.world.after(chance() * 0.05, self.step, self._cancel, call)
        elif misuse in ("final", "outcome"):
            self._cancel_at = misuse

    def _expire(self, call, now):
        if self.open_call is call:
            self.adapter.expire(now)

    def _cancel(self, call, now):
        if self.open_call is call:
            self.adapter.cancel(now)
            self._cancelled.append(self._step)
            self._end_call(False)


class CoordinatorProcess(Actor):
    def __init__(self, scenario, disk=None):
        super().__init__(scenario, COORDINATOR, disk)
        self._has_closed = False
        self._needed = scenario.settings.needed
        self.start_coordinator(scenario.settings)

    def observe(self, output):
        super().observe(output)
        for _, payload in output.messages:
            self.checks.announced(payload, self._needed)
        for result in output.results:
            self.checks.published(result)

    def react(self, output):
        if self._has_closed:
            self.kill()
        elif output.is_gone:
            self.step(self.close)

    def close(self, now):
        self._has_closed = True
        self.adapter.close(now)
