"""The production state machines on a perfect network, with no clock."""

from collections import defaultdict, deque

from ringavg.agent.core import AgentConfig, AgentMachine, Outcome, Sealer
from ringavg.agent.private.sealer import PrivateSealer
from ringavg.coordinator.core import CoordinatorMachine
from ringavg.coordinator.core.config import RingConfig
from ringavg.coordinator.result import Result
from ringavg.protocol.addresses import ALL, COORDINATOR, RESULTS
from ringavg.protocol.machine import Context, Logged
from ringavg.protocol.messages import Profile
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import Contribution


class MemoryRing:
    def __init__(self, size, life="c", policy=None, **rules):
        """`policy` gives each agent's `PrivacyPolicy` by its id, for a private ring."""
        self.seats = defaultdict(dict)
        self.sent = []
        self.events = defaultdict(list)
        # The address of the machine that is handling an event.
        self.acting = None
        self._unsent = deque()
        self._is_private = policy is not None
        self.ids, topics = range(1, size + 1), Topics("test")
        config = RingConfig(size, timeout_s=30, join_timeout_s=300, **rules)
        context = Context(COORDINATOR, life * 16, topics, 0)
        self._machines = {COORDINATOR: CoordinatorMachine(context, config, float)}
        for id in self.ids:
            context = Context(id, f"{life}{id:015x}", topics, 0)
            own = AgentConfig(30, 300, Profile(), None if policy else self._observer(id))
            sealer = PrivateSealer(context, policy(id)) if policy else Sealer()
            self._machines[id] = AgentMachine(context, own, sealer)
            self.act(id, "connected")
        self.settle()

    def _observer(self, agent):
        return lambda round, seats, _: self.seats[round].update(
            {agent: list(getattr(seats, "estimates", []))}
        )

    def act(self, address, event, *arguments):
        """Give one machine an event. Returns its messages, which go out with `settle`."""
        machine, self.acting = self._machines[address], address
        getattr(machine, event)(*arguments, 0)
        output = machine.take_output()
        self.events[address] += output.events
        self._unsent += [(address, to, payload) for to, payload in output.messages]
        return output.messages

    def settle(self):
        while self._unsent:
            sender, to, payload = message = self._unsent.popleft()
            self.sent.append(message)
            for receiver in {ALL: self.ids, RESULTS: []}.get(to, [to]):
                self.act(receiver, "receive", sender, payload)

    def told(self, address, kind):
        return [event for event in self.events[address] if isinstance(event, kind)]

    def log(self, address):
        return [logged.line for logged in self.told(address, Logged)]

    @property
    def results(self):
        return self.told(COORDINATOR, Result)

    def outcomes(self, contributions):
        """Each agent makes one call."""
        before = [len(self.told(id, Outcome)) for id in self.ids]
        for id, contribution in zip(self.ids, contributions, strict=True):
            self.act(id, "submit", contribution, None)
        self.settle()
        new = [self.told(id, Outcome)[count:] for id, count in zip(self.ids, before, strict=True)]
        return [outcome for (outcome,) in new]

    def reduce(self, values, operation="average", weights=None, exact=False, bound=None):
        """Each agent's result; raises the ring's fault if there is one."""
        inputs = zip(values, weights or [None] * len(values), strict=True)
        how = (exact, None, bound, self._is_private)
        outcomes = self.outcomes([Contribution(v, operation, weight, *how) for v, weight in inputs])
        assert len({(repr(outcome.error), repr(outcome.verdict)) for outcome in outcomes}) == 1
        if outcomes[0].error:
            raise outcomes[0].error
        return [outcome.result for outcome in outcomes]


def reduce(values, operation="average", weights=None, exact=False, **rules):
    return MemoryRing(len(values), **rules).reduce(values, operation, weights, exact)
