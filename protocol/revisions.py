"""What each revision of the protocol can do. No other file compares a revision.

Version 0.1 speaks revision 0, and version 0.2 revision 3. An agent states its own in each report,
and the coordinator in each welcome, beside the lowest among the members.
"""

import functools

from msgspec import Struct

from .messages import Welcome

REVISION = 4


class Abilities(Struct, frozen=True):
    # It promises terms, stores proposals, and hands on which epoch decided which average.
    keeps_history: bool
    matches_labels: bool
    # It obeys a welcome's `unasked` and `part_bytes`.
    limits_messages: bool
    slices_and_grids: bool
    links_directly: bool
    masks_inputs: bool
    stands_aside: bool
    names_turns: bool
    # It adds noise to every bounded private mean, and rounds the total so that none is left.
    evens_noise: bool
    # It knows `median` and `gather`, and the narrow precisions.
    gathers_and_narrows: bool
    takes_long_runs: bool
    # As a coordinator, it leaves out a sensor whose reading has another form than most.
    compares_forms: bool


@functools.lru_cache(maxsize=16)
def abilities(revision: int) -> Abilities:
    return Abilities(
        keeps_history=revision >= 1,
        matches_labels=revision >= 1,
        limits_messages=revision >= 2,
        slices_and_grids=revision >= 3,
        links_directly=revision >= 3,
        masks_inputs=revision >= 3,
        stands_aside=revision >= 3,
        names_turns=revision >= 4,
        evens_noise=revision >= 4,
        gathers_and_narrows=revision >= 4,
        takes_long_runs=revision >= 4,
        compares_forms=revision >= 4,
    )


def is_later(revision: int) -> bool:
    return revision > REVISION


def shared_revision(revisions: list[int]) -> int:
    """The highest that members of these revisions and this coordinator all speak."""
    return min(REVISION, *revisions)


def coordinator_abilities(welcome: Welcome) -> Abilities:
    return abilities(_coordinator_revision(welcome))


def ring_abilities(welcome: Welcome) -> Abilities:
    """Those of every member and of the coordinator, which in 0.2 names the members' alone."""
    return abilities(min(welcome.revision, _coordinator_revision(welcome)))


def _coordinator_revision(welcome: Welcome) -> int:
    """Neither 0.1 nor 0.2 states it, but only 0.2 names a job."""
    return welcome.coordinator_revision or (3 if welcome.job else 0)
