"""The coordinator's phases, and every way from one to another. docs/design.md draws this table."""

from enum import Enum, auto


class Phase(Enum):
    # There is no epoch. It waits for enough agents, or for those of an earlier coordinator.
    GATHERING = auto()
    # It has announced a new term, and waits for every present agent to stop and promise it.
    PREPARING = auto()
    # An average may have been decided earlier. It waits for every present agent to store that.
    PROPOSING = auto()
    # An epoch is open, and its barrier gives the verdicts.
    RUNNING = auto()
    # The ring is over. It stays until the agents have heard why.
    ENDING = auto()
    ENDED = auto()


class Event(Enum):
    ENOUGH = "enough agents are present"
    TOO_FEW = "too few agents remain"
    OUTBID = "an agent has promised a higher term"
    IN_DOUBT = "all have promised, and an average is in doubt"
    STORED = "all have stored the proposal"
    OPEN = "all have promised"
    MEMBERS_CHANGE = "the members change"
    NEW_JOB = "too few remember the job, so it begins another"
    START_OVER = "the agents are gone, and it runs for ever"
    END = "the agents have finished or failed"
    TOLD = "the agents have been told"
    GIVE_WAY = "another coordinator outranks it"


_ALWAYS = {Event.START_OVER: Phase.GATHERING, Event.END: Phase.ENDING, Event.GIVE_WAY: Phase.ENDED}
_AGREEING = _ALWAYS | {
    Event.TOO_FEW: Phase.GATHERING,
    Event.NEW_JOB: Phase.GATHERING,
    Event.OUTBID: Phase.PREPARING,
}

TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.GATHERING: _ALWAYS | {Event.ENOUGH: Phase.PREPARING, Event.NEW_JOB: Phase.GATHERING},
    Phase.PREPARING: _AGREEING | {Event.OPEN: Phase.RUNNING, Event.IN_DOUBT: Phase.PROPOSING},
    Phase.PROPOSING: _AGREEING | {Event.STORED: Phase.PREPARING},
    Phase.RUNNING: _ALWAYS | {Event.MEMBERS_CHANGE: Phase.PREPARING},
    Phase.ENDING: {Event.TOLD: Phase.ENDED},
    Phase.ENDED: {},
}
