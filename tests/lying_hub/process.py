"""One start of a private agent: its state machine, and what its program waits for."""

from ringavg.agent.core import AgentConfig, AgentMachine
from ringavg.agent.private.sealer import PrivateSealer
from ringavg.protocol.machine import Context
from ringavg.protocol.messages import Profile
from ringavg.transport.mqtt.topics import Topics

RING = "lab"
# No agent gives up on the hub, however it behaves.
_PATIENCE_S = 10_000


class Process:
    def __init__(self, owner, scenario, incarnation, now):
        self.id, self.owner, self.policy = owner.id, owner, scenario.policy_of(owner)
        context = Context(owner.id, incarnation, Topics(RING), now)
        config = AgentConfig(
            _PATIENCE_S, _PATIENCE_S, Profile(), None, scenario.is_forever, scenario.has_steps
        )
        self.machine = AgentMachine(
            context, config, PrivateSealer(context, self.policy), owner.folder
        )
        self.is_alive = True
        self.report = self.waiting = None
        # The writes to its folder that have yet to end. They are lost if it dies.
        self.writes = []
        self.calls = 0
        # By turn: the call, and the value that it was last made with.
        self.turns = {}

    @property
    def step(self):
        return self.calls - bool(self.waiting)
