"""Changes a private fleet's groups and rosters, and gives no input away. See protocol/groups.py.

The members may remember every total. So each group after a change must be one that the ring has had
before, or have no id in common with any of those. The fleet keeps a list of them, a group a line.
"""

from collections.abc import Collection, Iterable

from ..agent.private.policy import PrivacyPolicy
from ..protocol.errors import InputError
from ..protocol.groups import Groups
from ..protocol.text import pack_ids, printable
from ..settings.agent import SharedAgentSettings
from ..settings.deploy import read_ids
from ..transport.identities import new_identity
from .fleet import Fleet
from .folder import Secret
from .plan import IDENTITY_FILE, ROSTER_FILE, logger

FILE = "groups.txt"
_HEADING = "# Every private group that this ring has had. deploy add and remove need this list.\n"

Group = tuple[int, ...]


def policy_of(settings: SharedAgentSettings) -> PrivacyPolicy:
    return PrivacyPolicy(settings.colluders, given_group_size=settings.group_size)


def fleets_policy(fleet: Fleet, group_size: int | None = None) -> PrivacyPolicy:
    """That of a private fleet's agents, or what it would be with this group size."""
    colluders, own = (fleet.setting(fleet.agents[0], key) for key in ("colluders", "group_size"))
    size = (own or None) if group_size is None else group_size
    return policy_of(
        SharedAgentSettings.of(private=True, colluders=colluders or None, group_size=size)
    )


def file_text(groups: Iterable[Group]) -> str:
    """A group of one hides nothing, and so binds no later change."""
    return _HEADING + "".join(f"{pack_ids(group)}\n" for group in sorted(groups) if len(group) > 1)


def announce(groups: Groups, min_agents: int | None) -> None:
    if groups.size > 1:
        logger.info("its agents come and go only in these groups: %s", _shown(groups))
    if min_agents and (warning := groups.warning(min_agents)):
        logger.warning("%s", warning)


def regroup(fleet: Fleet, changing: Collection[int], group_size: int | None) -> None:
    """Call this before these ids join or leave. It refuses a change that is not safe."""
    if not fleet.is_private:
        if group_size is not None:
            raise InputError("--group-size is for a private ring; leave it out")
        return
    before = Groups(fleet.ids, fleets_policy(fleet).group_size)
    after = _after(fleet, changing, fleets_policy(fleet, group_size).group_size)
    known = _known(fleet, before) if after.size > 1 else set()
    if not _is_safe(after, known):
        cure = "keep its group size"
        if after.size == before.size:
            cure = _safe_change(fleet, changing, known, before.size)
        raise InputError(
            f"that would regroup this private ring ({_shown(before)}) or split a former group, and "
            f"totals from before and after could give an input away; {cure}, or give "
            "--group-size 1, with which the members learn the input of any agent that joins, "
            "leaves or is late"
        )
    fleet.write(FILE, file_text(known.union(after.all)))
    if group_size is not None:
        for agent in fleet.agents:
            fleet.set(agent, group_size=group_size)


def update_rosters(fleet: Fleet, changed: Collection[int]) -> None:
    """Give these private agents new identities, or if they are no members, take their lines out."""
    added, outdated = [], set(map(str, changed))
    for id in sorted(set(changed).intersection(fleet.ids)):
        identity, line = new_identity(id)
        fleet.write(f"agent-{id}/{IDENTITY_FILE}", Secret(identity))
        added.append(line)
    if len(fleet.ids) < (needed := fleets_policy(fleet).needed):
        raise InputError(
            f"this private ring needs {needed} agents: among fewer, the result itself gives an "
            "input away; add another first"
        )
    for name in fleet.agents:
        lines = fleet.text(f"{name}/{ROSTER_FILE}").splitlines()
        kept = [line for line in lines if outdated.isdisjoint(line.split()[:1])]
        fleet.write(f"{name}/{ROSTER_FILE}", "".join(f"{line}\n" for line in kept + added))
        own = fleet.setting(name, "min_agents") or ""
        if own.isdigit() and int(own) > len(fleet.ids):
            fleet.set(name, min_agents=len(fleet.ids))


def _after(fleet: Fleet, changing: Collection[int], size: int) -> Groups:
    return Groups(set(fleet.ids).symmetric_difference(changing), size)


def _known(fleet: Fleet, present: Groups) -> set[Group]:
    """A fleet of a version before 0.4 has no list, and has had no groups but the present ones."""
    text = fleet.text(FILE) if fleet.has(FILE) else ""
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    listed = [
        read_ids(line, f"each line of {printable(str(fleet.folder / FILE))}") for line in lines
    ]
    return {group for group in (*listed, *present.all) if len(group) > 1}


def _is_safe(groups: Groups, known: set[Group]) -> bool:
    used = set().union(*known)
    return all(group in known or used.isdisjoint(group) for group in groups.all)


def _safe_change(fleet: Fleet, changing: Collection[int], known: set[Group], size: int) -> str:
    """What to do instead. It names the whole groups of these ids, or else new ones at the end."""
    whole = set().union(*(group for group in known if not set(changing).isdisjoint(group)))
    if set(changing).issubset(fleet.ids):
        whole.intersection_update(fleet.ids)
        if len(whole) == len(fleet.ids):
            return "add another group, and then remove whole ones"
        candidates = [whole]
    else:
        first = max([*fleet.ids, *map(max, known)]) + 1
        count = len(changing) + -len(changing) % size
        candidates = [whole.difference(fleet.ids), set(range(first, first + count))]
    for ids in candidates:
        if ids and _is_safe(_after(fleet, ids, size), known):
            return f"change whole groups, with --id {printable(pack_ids(ids), 200)}"
    return "leave its members as they are"


def _shown(groups: Groups) -> str:
    return printable(str(groups), 200)
