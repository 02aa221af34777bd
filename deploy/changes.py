"""Changes a fleet, and keeps its secrets. Each change gives the text of the steps that apply it."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from .. import __version__
from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import name_agents, printable
from ..sensors.origin import Origin
from ..settings.agent import AgentSettings
from ..settings.inputs import SensorSettings
from ..settings.model import several
from ..tables import Input
from ..values.contribution import Contribution
from ..values.typed import parse_value
from . import bridge, membership, source
from .admission import Admission, AtHub, AtNeighbours
from .fleet import Fleet
from .folder import locked
from .plan import logger, member_of
from .sensors import check_for_access_list
from .steps import Steps

_HUB = ("broker", bridge.USER)
_COORDINATORS = ("coordinator", "standby")


def add(
    folder: Path,
    id: int | None,
    value: str | None,
    name: str | None,
    topic: str | None,
    where: str | None,
    host: str | None,
) -> str:
    with _opened(folder) as (fleet, admission, steps):
        model, id = fleet.ids[-1], fleet.ids[-1] + 1 if id is None else id
        if id in fleet.ids:
            raise InputError(f"agent {id} is in this ring; to replace its device, use deploy renew")
        if not 1 <= id <= MAX_AGENTS:
            raise InputError(f"ids run from 1 to {MAX_AGENTS:,}; give another --id than {id}")
        own = _own_settings(fleet, id, value, name, topic, where)
        fleet.ids = sorted([*fleet.ids, id])
        membership.copy_agent(fleet, model, id, own)
        admission.add(id, host)
        _change_members(fleet, id)
        # The coordinators refuse an id that they do not know, so the new agent starts last.
        steps.install(*_HUB, *_COORDINATORS, *_others(fleet, id), f"agent-{id}", "dashboard")
        steps.hand_over(f"sensor-{id}", "its sensor")
        text = steps.text(f"Agent {id} is added.", id)
    if membership.min_agents(fleet) is None:
        text += f"\nThis ring has no --min-agents, so results pause until agent {id} has joined."
    return text


def remove(folder: Path, id: int) -> str:
    with _opened(folder) as (fleet, admission, steps):
        _check_member(fleet, id)
        if fleet.ids == [id]:
            raise InputError(f"agent {id} is the last of this ring; add another first")
        fleet.ids.remove(id)
        admission.remove(id)
        stop = steps.stop(f"agent-{id}")
        for name in fleet.names_in(f"agent-{id}"):
            fleet.remove(name)
        _change_members(fleet, id)
        # The coordinators come first, or a ring that needs all its agents would miss this one.
        steps.install(*_COORDINATORS, *_HUB, *fleet.agents, "dashboard")
        steps.add(stop)
        return steps.text(f"Agent {id} is removed.", id)


def renew(folder: Path, id: int | None, host: str | None) -> str:
    with _opened(folder) as (fleet, admission, steps):
        if id is None:
            if host is not None:
                raise InputError("--host goes with --id")
            admission.renew_certificates()
            steps.install("broker")
            text = steps.text("The hub has a new certificate, from the same CA.", None)
        else:
            _check_member(fleet, id)
            admission.renew(id, host)
            if fleet.is_private:
                membership.update_rosters(fleet, id)
            steps.install("broker", *_others(fleet, id), f"agent-{id}", "dashboard")
            text = steps.text(
                f"Agent {id} has new secrets, and its old ones will stop working.", id
            )
    return text


def update(folder: Path) -> str:
    with _opened(folder) as (fleet, _, steps):
        source.update(fleet)
        # On a mesh, the coordinators are in the folders of some agents.
        leaders = (settings.partition("/")[0] for settings, _ in fleet.coordinators())
        steps.install(*leaders, *fleet.agents, "dashboard")
        text = steps.text("The source is updated.", None)
    return text if fleet.has_changed("source/") else f"The source is already {__version__}."


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[tuple[Fleet, Admission, Steps]]:
    with locked(folder):
        fleet = Fleet(folder)
        yield fleet, (AtNeighbours if fleet.is_mesh else AtHub)(fleet), Steps(fleet)
        fleet.save()
    if fleet.has_changed("viewer/"):
        logger.info("viewer has changed too; replace any copy of it")
    if (version := source.version_of(fleet)) not in (None, __version__):
        logger.info(
            "this ring stays on version %s, which its programs and viewers must run too; to move "
            "it to %s, use deploy update",
            printable(str(version), 20),
            __version__,
        )


def _others(fleet: Fleet, id: int) -> list[str]:
    return [name for name in fleet.agents if name != f"agent-{id}"]


def _check_member(fleet: Fleet, id: int) -> None:
    if id not in fleet.ids:
        raise InputError(f"this ring has no agent {id}; it has {name_agents(fleet.ids)}")


def _change_members(fleet: Fleet, id: int) -> None:
    membership.tell_coordinators(fleet)
    if source.must_update(fleet):
        source.update(fleet)
    if fleet.is_private:
        membership.update_rosters(fleet, id)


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
