"""The two states that every agent gets in every average: a barrier's release, and a commit.

A pattern reads them faster than pydantic does, which shows in a small average. It matches only the
exact form that we write. Any other bytes go to pydantic, and a test checks that the two agree.
"""

import re

from .fields import IDS_PATTERN, TOKEN_PATTERN, ascending
from .messages import VERSION, State, Verdict

_COUNT_PATTERN = "[1-9][0-9]{0,17}"
_ROUTINE = re.compile(
    f'{{"v":{VERSION},"kind":"state","coordinator":"({TOKEN_PATTERN})","stamp":({_COUNT_PATTERN}),'
    f'"epoch":"({TOKEN_PATTERN})","number":({_COUNT_PATTERN}),"released":({_COUNT_PATTERN})'
    f'(?:,"verdict":{{"epoch":"\\3","number":({_COUNT_PATTERN}),"members":"({IDS_PATTERN})"}})?}}'
)


def routine_state(payload: bytes) -> State | None:
    """None for any other message. Raises ValueError if the members are out of order."""
    if not (match := _ROUTINE.fullmatch(payload.decode("latin-1"))):
        return None
    coordinator, stamp, epoch, number, released, decided, members = match.groups()
    # The constructors would check each field again. A field that is not set has its default.
    state = object.__new__(State)
    state.coordinator, state.stamp, state.epoch = coordinator, int(stamp), epoch
    state.number, state.released = int(number), int(released)
    if decided:
        state.verdict = verdict = object.__new__(Verdict)
        verdict.epoch, verdict.number, verdict.members = epoch, int(decided), ascending(members)
    return state
