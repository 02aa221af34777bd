"""The production state machines on a perfect network, with no clock."""

from collections import defaultdict, deque

from ringavg.agent.machine import AgentMachine
from ringavg.coordinator.machine import CoordinatorMachine
from ringavg.coordinator.rules import Rules
from ringavg.protocol.contribution import Contribution
from ringavg.protocol.topics import Topics


class MemoryRing:
    def __init__(self, size, life="c", **rules):
        topics = Topics("test")
        self.seats = defaultdict(dict)
        self.sent = []
        self.agents = [
            AgentMachine(agent, f"{life}{agent:015x}", topics, 30, 300, 0, self._observer(agent))
            for agent in range(1, size + 1)
        ]
        rules = Rules(size, timeout_s=30, join_timeout_s=300, **rules)
        self.coordinator = CoordinatorMachine(rules, life * 16, topics, 0, 0)
        for agent in self.agents:
            agent.connected(0)
        self._settle()

    def _observer(self, agent):
        return lambda round, seats: self.seats[round].update({agent: list(seats)})

    def _settle(self):
        busy = deque([self.coordinator, *self.agents])
        named = {"all": self.agents, "coordinator": [self.coordinator], "result": []}
        while busy:
            sender = busy.popleft()
            outbox, sender.outbox[:] = list(sender.outbox), []
            self.sent += outbox
            for topic, payload in outbox:
                to = topic.rpartition("/")[2]
                for receiver in named[to] if to in named else [self.agents[int(to) - 1]]:
                    receiver.receive(topic, payload, 0)
                    busy.append(receiver)

    def reduce(self, values, operation="average", weights=None, exact=False):
        """Each agent's result; raises the ring's fault if there is one."""
        weights = weights or [None] * len(values)
        for agent, value, weight in zip(self.agents, values, weights, strict=True):
            agent.submit(Contribution(value, operation, weight, exact), 0)
        self._settle()
        outcomes = [agent.calls.outcome for agent in self.agents]
        assert all(outcome.verdict == outcomes[0].verdict for outcome in outcomes)
        if fault := outcomes[0].verdict.fault:
            raise fault.error()
        return [outcome.result for outcome in outcomes]


def reduce(values, operation="average", weights=None, exact=False, **rules):
    return MemoryRing(len(values), **rules).reduce(values, operation, weights, exact)
