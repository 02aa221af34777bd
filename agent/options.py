"""The keywords that only an agent has: from the caller first, then from RINGAVG_* variables."""

import os

from ..protocol.errors import InputError
from ..protocol.fields import MAX_COLLUDERS, MAX_NAME_LENGTH
from ..protocol.text import printable
from ..transport.settings import from_environment, switch, whole_number
from ..values.limits import MAX_BOUND, MIN_BOUND, checked_bound, checked_precision
from .private.policy import PrivacyPolicy

File = str | os.PathLike[str]


def checked_name(given: object) -> str | None:
    name = from_environment("name") if given is None else given
    if name is None or (
        isinstance(name, str) and name.isprintable() and 0 < len(name) <= MAX_NAME_LENGTH
    ):
        return name
    raise InputError(f"a --name is 1 to {MAX_NAME_LENGTH} printable characters", field="name")


def bound_from_environment() -> float | None:
    text = from_environment("bound")
    try:
        return None if text is None else checked_bound(float(text))
    except ValueError:
        shown = printable(text or "", 60)
        message = (
            f"RINGAVG_BOUND must be a number from {MIN_BOUND:g} to {MAX_BOUND:g}, not '{shown}'"
        )
        raise InputError(message, field="bound") from None


def precision_from_environment() -> str | None:
    try:
        return (text := from_environment("precision")) and checked_precision(text)
    except InputError as error:
        raise InputError(f"in RINGAVG_PRECISION, {error}", field="precision") from None


def checked_colluders(given: object) -> int:
    colluders = whole_number(given, "colluders")
    if colluders is not None and not 1 <= colluders <= MAX_COLLUDERS:
        message = f"--colluders must be from 1 to {MAX_COLLUDERS}, not {colluders}"
        raise InputError(message, field="colluders")
    return colluders or 1


def checked_policy(
    agent: int,
    private: bool | None,
    colluders: int | None,
    identity: File | None,
    roster: File | None,
    min_agents: int | None,
    share_result: bool | None,
) -> PrivacyPolicy | None:
    """None for an agent that is not private. Its owner must not be left thinking that it is."""
    identity = from_environment("identity") if identity is None else identity
    roster = from_environment("roster") if roster is None else roster
    if not switch(private, "private"):
        given = {"colluders": whole_number(colluders, "colluders"), "identity": identity}
        given |= {"roster": roster, "min_agents": min_agents, "share_result": share_result or None}
        if stray := next((name for name, value in given.items() if value is not None), None):
            flag = stray.replace("_", "-")
            raise InputError(f"an agent's --{flag} goes with --private; add that", field=stray)
        return None
    policy = PrivacyPolicy(
        checked_colluders(colluders),
        min_agents=whole_number(min_agents, "min_agents"),
        shares_result=switch(share_result, "share_result"),
    )
    if identity is not None and roster is not None:
        from ..transport.identities import read_keys

        own, everyone = read_keys(agent, identity, roster)
        policy = policy._replace(identity=own, roster=everyone)
    elif identity is not None or roster is not None:
        raise InputError("--identity and --roster go together; give both", field="roster")
    least = policy.colluders + 2
    if policy.min_agents is not None and policy.min_agents < least:
        raise InputError(
            f"with --colluders {policy.colluders} a private ring needs {least} members, so "
            f"--min-agents {policy.min_agents} is too few",
            field="min_agents",
        )
    if policy.roster and len(policy.roster) < policy.needed:
        raise InputError(
            f"this agent needs {policy.needed} members, but its roster has {len(policy.roster)}; "
            "add the others' lines, or lower --colluders or --min-agents",
            field="roster",
        )
    return policy
