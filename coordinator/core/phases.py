"""Every way from one phase to another. The package's docstring explains the phases."""

from enum import Enum, auto


class Phase(Enum):
    GATHERING = auto()
    PREPARING = auto()
    PROPOSING = auto()
    RUNNING = auto()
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
    Phase.RUNNING: _ALWAYS
    | {Event.MEMBERS_CHANGE: Phase.PREPARING, Event.NEW_JOB: Phase.GATHERING},
    Phase.ENDING: {Event.TOLD: Phase.ENDED},
    Phase.ENDED: {},
}
