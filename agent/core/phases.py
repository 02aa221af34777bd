"""Every way from one phase to another. The package's docstring explains the phases."""

from enum import Enum, auto

from ...protocol.machine import Context
from ...protocol.messages import State
from ...protocol.pacing import LINGER_S
from ...protocol.text import spelled_out


class Phase(Enum):
    SEARCHING = auto()
    JOINING = auto()
    MEMBER = auto()
    LEFT_OUT = auto()
    LEAVING = auto()
    GONE = auto()


class Event(Enum):
    FOLLOW = "a new coordinator answers"
    CLOSE = "its coordinator closes"
    PROMISE = "it promises a new term"
    WELCOME = "it is welcomed"
    OTHER_EPOCH = "another epoch is named"
    OWN_EPOCH = "its epoch is named"
    LEAVE = "it is done, or has failed"
    RELEASE = "it need not stay"


_FOLLOWING = {
    Event.FOLLOW: Phase.JOINING,
    Event.CLOSE: Phase.SEARCHING,
    Event.PROMISE: Phase.JOINING,
    Event.WELCOME: Phase.MEMBER,
    Event.LEAVE: Phase.LEAVING,
}

TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.SEARCHING: {Event.FOLLOW: Phase.JOINING, Event.LEAVE: Phase.LEAVING},
    Phase.JOINING: _FOLLOWING,
    Phase.MEMBER: _FOLLOWING | {Event.OTHER_EPOCH: Phase.LEFT_OUT},
    Phase.LEFT_OUT: _FOLLOWING | {Event.OWN_EPOCH: Phase.MEMBER},
    Phase.LEAVING: dict.fromkeys(_FOLLOWING, Phase.LEAVING)
    | {Event.CLOSE: Phase.GONE, Event.RELEASE: Phase.GONE},
    Phase.GONE: {},
}


class Departure:
    """From LEAVING on: why the agent leaves, and how long it stays to say so."""

    def __init__(
        self, context: Context, reason: str | None, is_failure: bool, wait_s: float
    ) -> None:
        self.reason, self.is_failure = reason and spelled_out(reason, 500), is_failure
        self._stamp = context.stamp()
        self.go_at = self._latest = context.now + wait_s

    def hear(self, state: State, now: float) -> None:
        """Once the coordinator has heard of it, the agent stays only while answers keep coming."""
        if state.echo > self._stamp:
            self.go_at = min(self._latest, now + 2 * LINGER_S)
