"""The programs on a simulated ring: agents that call in a loop, and the coordinator."""

from ringavg.agent.machine import AgentMachine
from ringavg.coordinator.machine import CoordinatorMachine
from ringavg.protocol.contribution import Contribution
from ringavg.protocol.topics import COORDINATOR

from .checks import Call
from .world import Process


class AgentProcess(Process):
    """Calls until the scenario's last average is behind it, and then leaves."""

    def __init__(self, scenario, agent):
        super().__init__(scenario.world, agent)
        self.scenario = scenario
        self.call = None
        self.due = False
        self.leaving = False
        self.epoch = None
        self.returned = []
        rules = scenario.rules
        times = (rules.timeout_s, rules.join_timeout_s, self.clock())
        self.start(AgentMachine(agent, self.world.token(), scenario.topics, *times))

    def react(self):
        machine, calls, checks = self.machine, self.machine.calls, self.scenario.checks
        if calls.outcome:
            outcome, calls.outcome = calls.outcome, None
            self.returned.append(outcome)
            checks.returned(self.address, outcome)
            self.call = None
        if machine.welcome and machine.welcome.epoch != self.epoch:
            self.epoch = machine.welcome.epoch
        if calls.attempt and calls.waiting and not calls.withdrawn:
            checks.contributed(self.epoch, calls.number, self.address, self.call)
        checks.bounded_agent(machine)
        if machine.gone:
            self.flush()
            self.kill()
        elif not (self.call or self.due or self.leaving):
            self.due = True
            self.world.after(self.scenario.thinking_time(), self.step, self._go_on)

    def _go_on(self, now):
        self.due = False
        calls, scenario, chance = self.machine.calls, self.scenario, self.world.random.random
        scenario.checks.misuses += bool(scenario.misuse)
        if self.leaving:
            return
        if calls.withdrawn and not scenario.is_stormy:
            return
        if calls.number + calls.withdrawn > scenario.last_number:
            self.leave(None, now)
        elif chance() < scenario.misuse:
            self.machine.withdraw("its value holds NaN", now)
        else:
            self.call = call = Call.draw(self.world.random, scenario.kind)
            tag = "other" if chance() < scenario.misuse else None
            operation, exact = scenario.kind.operation, scenario.kind.exact
            self.machine.submit(Contribution(call.value, operation, call.weight, exact, tag), now)
            if chance() < scenario.misuse:
                self.world.after(chance() * 0.05, self.step, self._cancel, call)

    def _cancel(self, call, now):
        if self.call is call:
            self.call = None
            self.machine.withdraw("its call was cancelled", now)

    def leave(self, reason, now):
        self.leaving = True
        self.machine.leave(reason, now)


class CoordinatorProcess(Process):
    def __init__(self, scenario):
        super().__init__(scenario.world, COORDINATOR)
        self.scenario = scenario
        times = (self.clock(), self.world.now)
        self.start(CoordinatorMachine(scenario.rules, self.world.token(), scenario.topics, *times))

    def react(self):
        machine, checks = self.machine, self.scenario.checks
        for result in machine.results:
            checks.published(result)
        machine.results.clear()
        checks.bounded_coordinator(machine)
        if machine.drained:
            self.close(machine.now)

    def close(self, now):
        self.machine.close(now)
        self.flush()
        self.kill()
