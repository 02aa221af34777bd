"""The phases of an agent, and every way from one to another. docs/design.md draws this table."""

from enum import Enum, auto


class Phase(Enum):
    # It follows no coordinator.
    SEARCHING = auto()
    # It follows a coordinator, and has stopped any work of an earlier epoch for good.
    JOINING = auto()
    # It has a place in an epoch of the coordinator it follows. It works in this phase only.
    MEMBER = auto()
    # Its coordinator names another epoch. A late message looks the same, so it may yet resume.
    LEFT_OUT = auto()
    # Its program is done. It stays to say so, and to tell a new coordinator what it knows.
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
