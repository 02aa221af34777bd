"""Changes a deployment, and keeps its secrets. Each change gives the steps that apply it."""

import contextlib
import json
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .. import __version__
from ..protocol.errors import InputError
from ..protocol.groups import Groups
from ..protocol.text import name_agents, printable
from ..sensors.origin import Origin
from ..settings.agent import AgentSettings
from ..settings.deploy import UpdateSettings, read_ids
from ..settings.inputs import SensorSettings
from ..settings.model import several
from ..tables import Input
from ..values.contribution import Contribution
from ..values.typed import parse_value
from . import agents, bridge, containers, groups, hub, mesh, program, source, systemd, upgrade
from .fleet import Fleet, holds_fleet
from .folder import locked, shown
from .plan import logger, member_of
from .sensors import check_for_access_list, for_each
from .steps import install, numbered, stop, who_restarts
from .variables import EVERY_AGENT, Variables, read_variables

_UNCHANGED = (
    f"Nothing has changed: the folder already has ringavg {__version__}, and any program and "
    "variables that you gave."
)
_HUB = ("broker", bridge.USER)
_COORDINATORS = ("coordinator", "standby")


class Newcomers(NamedTuple):
    """The flags of `deploy add` that are given once for each new agent, or not at all."""

    value: Sequence[str]
    name: Sequence[str]
    topic: Sequence[str]
    where: Sequence[str]
    host: Sequence[str]


def add(
    folder: Path,
    given_ids: str | None,
    given: Newcomers,
    env: Sequence[str],
    group_size: int | None,
) -> str:
    with _opened(folder) as fleet:
        model, count = fleet.ids[-1], max(1, *map(len, given))
        ids = read_ids(f"{model + 1}-{model + count}" if given_ids is None else given_ids, "--id")
        if taken := set(ids).intersection(fleet.ids):
            raise InputError(
                f"{_subject(taken).lower()} in this ring; to replace a device, use deploy renew"
            )
        _check_host(fleet, bool(given.host))
        groups.regroup(fleet, ids, group_size)
        size = len(fleet.ids) + len(ids)
        values, names, topics, wheres, hosts = (
            for_each(texts, f"--{flag}", ids) for flag, texts in given._asdict().items()
        )
        for id in ids:
            own = _own_settings(
                fleet, id, values.get(id), names.get(id), topics.get(id), wheres.get(id)
            )
            fleet.ids = sorted([*fleet.ids, id])
            agents.copy_agent(fleet, model, id, size, own)
            if fleet.is_mesh:
                mesh.admit(fleet, id, hosts.get(id))
            else:
                hub.admit(fleet, id)
        variables = read_variables(env, ids)
        # Here a variable with no id is for the newcomers, and must reach no other host.
        for_all = variables.pop(EVERY_AGENT)
        _set_variables(fleet, {id: for_all | variables.get(id, {}) for id in ids})
        _change_members(fleet, ids)
        # The coordinators refuse an id that they do not know, so the new agents start last.
        added = [f"agent-{id}" for id in ids]
        steps = install(fleet, *_HUB, *_COORDINATORS, *_others(fleet, ids), *added, "dashboard")
        for id in ids:
            if fleet.has_changed(f"sensor-{id}/"):
                login = shown(folder / f"sensor-{id}")
                steps.append(f"Give the sensor of agent {id} the files in {login}.")
        text = numbered(f"{_subject(ids)} added.", steps, who_restarts(fleet, ids))
    if fleet.min_agents is None:
        text += "\nThis ring has no --min-agents, so results pause until every agent has joined."
    return text


def remove(folder: Path, given_ids: str, group_size: int | None) -> str:
    with _opened(folder) as fleet:
        for id in (ids := read_ids(given_ids, "--id")):
            _check_member(fleet, id)
        if len(ids) == len(fleet.ids):
            raise InputError(f"{_subject(ids).lower()} the last of this ring; add another first")
        groups.regroup(fleet, ids, group_size)
        stops = [stop(fleet, f"agent-{id}") for id in ids]
        for id in ids:
            fleet.ids.remove(id)
            (mesh.retire if fleet.is_mesh else hub.retire)(fleet, id)
            fleet.remove_all(f"agent-{id}")
        _change_members(fleet, ids)
        # The coordinators come first, or a ring that needs all its agents would miss these.
        steps = install(fleet, *_COORDINATORS, *_HUB, *fleet.agents, "dashboard")
        return numbered(f"{_subject(ids)} removed.", steps + stops, who_restarts(fleet, ids))


def renew_hub(folder: Path) -> str:
    with _opened(folder) as fleet:
        if fleet.is_mesh:
            raise InputError("a mesh has no hub; renew one host at a time, with --id I")
        hub.renew_certificate(fleet)
        headline = "The hub has a new certificate, from the same CA."
        return numbered(headline, install(fleet, "broker"), who_restarts(fleet, ()))


def renew_agent(folder: Path, id: int, host: str | None) -> str:
    with _opened(folder) as fleet:
        _check_member(fleet, id)
        _check_host(fleet, host is not None)
        if fleet.is_mesh:
            mesh.renew(fleet, id, host)
        else:
            hub.renew_password(fleet, f"agent-{id}")
        headline = f"Agent {id} has new secrets, and its old ones will stop working."
        if fleet.is_private and groups.fleets_policy(fleet).group_size > 1:
            headline = (
                f"Agent {id} has a new login, and its old one will stop working. It keeps its "
                "identity, since its group would refuse another; if that was stolen, remove "
                "the whole group and add it again."
            )
        elif fleet.is_private:
            groups.update_rosters(fleet, [id])
        steps = install(fleet, "broker", *_others(fleet, [id]), f"agent-{id}", "dashboard")
        return numbered(headline, steps, who_restarts(fleet, [id]))


def update(folder: Path, settings: UpdateSettings, group_size: int | None) -> str:
    if not holds_fleet(folder):
        if group_size is not None:
            raise InputError("--group-size is for a private ring of hosts; leave it out")
        return containers.update(folder, settings) or _UNCHANGED
    with _opened(folder) as fleet:
        groups.regroup(fleet, (), group_size)
        _set_variables(fleet, read_variables(settings.env, fleet.ids, settings.unset))
        for agent in fleet.agents if settings.insecure else ():
            fleet.set(agent, insecure=1)
        upgrade.to_this_release(fleet)
        if fleet.is_mesh:
            mesh.update(fleet)
        _ship_program(fleet, settings)
        # On a mesh, the coordinators are in the folders of some agents.
        leaders = (file.partition("/")[0] for file, _ in fleet.coordinators())
        steps = install(fleet, *_HUB, *leaders, *fleet.agents, "dashboard")
        closing = who_restarts(fleet, (), is_gradual=group_size is None)
    return numbered("The ring is updated.", steps, closing) if fleet.has_changed("") else _UNCHANGED


def _ship_program(fleet: Fleet, settings: UpdateSettings) -> None:
    if settings.program and fleet.setting(fleet.agents[0], "topic"):
        raise InputError("this ring's agents read sensors; for a program, deploy a new ring")
    last = fleet.data_if_any(f"{fleet.agents[0]}/{program.ARCHIVE}")
    if archive := program.pack(settings, fleet.folder, last):
        for name in fleet.agents:
            unit = agents.running_program(fleet.text(systemd.unit_path(name)), name)
            files = {program.ARCHIVE: archive, "program.py": None, systemd.unit_name(name): unit}
            fleet.write_all(name, files)


def _set_variables(fleet: Fleet, variables: Variables) -> None:
    for id in fleet.ids:
        if variables.get(EVERY_AGENT) or variables.get(id):
            name = systemd.settings_path(f"agent-{id}")
            fleet.write(name, agents.with_variables(fleet.text(name), variables, id))


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[Fleet]:
    with locked(folder):
        fleet = Fleet(folder)
        yield fleet
        fleet.save()
    if fleet.is_private:
        size = groups.fleets_policy(fleet).group_size
        groups.announce(Groups(fleet.ids, size), fleet.min_agents)
    if fleet.has_changed("viewer/"):
        logger.info("viewer has changed too; replace any copy of it")
    if (version := source.version_of(fleet)) not in (None, __version__):
        logger.info(
            "this ring stays on version %s, which its programs and viewers must run too; to move "
            "it to %s, use deploy update",
            printable(str(version), 20),
            __version__,
        )


def _subject(ids: Collection[int]) -> str:
    return f"{name_agents(ids).capitalize()} {'is' if len(ids) == 1 else 'are'}"


def _others(fleet: Fleet, ids: Collection[int]) -> list[str]:
    return [f"agent-{id}" for id in fleet.ids if id not in ids]


def _check_member(fleet: Fleet, id: int) -> None:
    if id not in fleet.ids:
        raise InputError(f"this ring has no agent {id}; it has {name_agents(fleet.ids)}")


def _check_host(fleet: Fleet, is_given: bool) -> None:
    if is_given and not fleet.is_mesh:
        raise InputError("--host is for a mesh; this ring's hub needs to know no host")


def _change_members(fleet: Fleet, ids: Collection[int]) -> None:
    fleet.tell_coordinators()
    # Versions 0.1 and 0.2 cannot run with a gap in the ids.
    has_gaps = fleet.ids[-1] > len(fleet.ids)
    if source.version_of(fleet) is None or (has_gaps and source.is_before(fleet, "0.3")):
        upgrade.to_this_release(fleet)
    if fleet.is_private:
        groups.update_rosters(fleet, ids)


def _own_settings(
    fleet: Fleet, id: int, value: str | None, name: str | None, topic: str | None, where: str | None
) -> dict[str, object]:
    model = fleet.agents[-1]
    name = _like_the_others(fleet, "name", id) if name is None else AgentSettings.of(name=name).name
    if fleet.setting(model, "topic") is None:
        if topic is not None or where is not None:
            raise InputError("this ring's agents read no topic; give --value instead")
        given = Input(id if value is None else parse_value(value))
        Contribution(given.value)
        return {"name": name, "value": member_of(id, given).value}
    if value is not None:
        raise InputError("this ring's agents read topics; give --topic instead of --value")
    wheres = _like_the_others(fleet, "where", id) if where is None else json.dumps([where])
    topic = _like_the_others(fleet, "topic", id) if topic is None else topic
    if topic is None:
        raise InputError("this ring's agents read topics; give the new one's with --topic T")
    if wheres and not fleet.setting(model, "field"):
        raise InputError("--where needs a ring whose agents have a --field")
    SensorSettings.of(topic=topic, every=1)
    Origin(several(wheres) if wheres else [], None)
    if fleet.setting(model, "topic_broker") is None:
        taken = ((fleet.setting(a, "topic") or "", fleet.setting(a, "where")) for a in fleet.agents)
        check_for_access_list([*{pair for pair in taken if pair[0]}, (topic, wheres)])
    return {"name": name, "topic": topic, "where": wheres}


def _like_the_others(fleet: Fleet, key: str, id: int) -> str | None:
    """The setting that `id` would have got, if the others' are all alike but for their ids."""
    texts = {other: fleet.setting(f"agent-{other}", key) or "" for other in fleet.ids}
    last = fleet.ids[-1]
    before, number, after = texts[last].rpartition(str(last))
    if number and len(texts) > 1 and all(t == f"{before}{i}{after}" for i, t in texts.items()):
        return f"{before}{id}{after}"
    return (texts[last] or None) if key == "topic" and len(set(texts.values())) == 1 else None
