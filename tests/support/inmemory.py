"""The production state machines on a perfect network, with no clock."""

from collections import defaultdict, deque

from ringavg.agent.calls import Call
from ringavg.agent.machine import AgentMachine
from ringavg.agent.private.machine import PrivateMachine
from ringavg.coordinator.core.config import RingConfig
from ringavg.coordinator.machine import CoordinatorMachine
from ringavg.protocol.addresses import ALL, COORDINATOR, RESULTS
from ringavg.protocol.messages import Profile
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import Contribution


class MemoryRing:
    def __init__(self, size, life="c", terms=None, **rules):
        topics = Topics("test")
        self.seats = defaultdict(dict)
        self.sent = []
        self._is_private = terms is not None
        own = [(agent, f"{life}{agent:015x}", topics, 30, 300, 0) for agent in range(1, size + 1)]
        self.agents = [
            PrivateMachine(*a, terms(a[0]), Profile())
            if terms
            else AgentMachine(*a, self._observer(a[0]))
            for a in own
        ]
        rules = RingConfig(size, timeout_s=30, join_timeout_s=300, **rules)
        self.coordinator = CoordinatorMachine(rules, life * 16, topics, 0, float)
        for agent in self.agents:
            agent.connected(0)
        self.settle()

    def _observer(self, agent):
        return lambda round, seats, _: self.seats[round].update(
            {agent: list(getattr(seats, "estimates", []))}
        )

    def settle(self):
        busy = deque([self.coordinator, *self.agents])
        named = {ALL: self.agents, COORDINATOR: [self.coordinator], RESULTS: []}
        while busy:
            sender = busy.popleft()
            outbox, sender.outbox[:] = list(sender.outbox), []
            for to, payload in outbox:
                self.sent.append((sender.address, to, payload))
                for receiver in named[to] if to in named else [self.agents[to - 1]]:
                    receiver.receive(sender.address, payload, 0)
                    busy.append(receiver)

    def reduce(self, values, operation="average", weights=None, exact=False, bound=None):
        """Each agent's result; raises the ring's fault if there is one."""
        inputs = zip(values, weights or [None] * len(values), strict=True)
        how = (exact, None, bound, self._is_private)
        calls = [Call(Contribution(value, operation, weight, *how)) for value, weight in inputs]
        for agent, call in zip(self.agents, calls, strict=True):
            agent.submit(call, 0)
        self.settle()
        outcomes = [call.outcome for call in calls]
        assert len({(repr(outcome.error), repr(outcome.verdict)) for outcome in outcomes}) == 1
        if outcomes[0].error:
            raise outcomes[0].error
        return [outcome.result for outcome in outcomes]


def reduce(values, operation="average", weights=None, exact=False, **rules):
    return MemoryRing(len(values), **rules).reduce(values, operation, weights, exact)
