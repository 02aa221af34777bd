"""The ring that is to be deployed: its name, how it averages, and each agent's input and keys."""

import json
import logging
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, NamedTuple

from typer import Option

from ..cli.flags.common import text_flag
from ..cli.flags.files import FileFlags
from ..cli.inputs.arguments import ring_inputs
from ..protocol.budget import budget_for
from ..protocol.errors import BadValueError, InputError
from ..tables import Input
from ..transport.mqtt.topics import DEFAULT_RING, Topics
from ..transport.mqtt.urls import BrokerUrl, parse_urls
from ..transport.settings import switch
from ..values.contribution import Contribution
from .ways import WayFlags

logger = logging.getLogger("ringavg")

IDENTITY_FILE = "identity.pem"
ROSTER_FILE = "roster.txt"

# Linux starts no process that has a variable of over 128 KiB.
_MAX_VALUE_BYTES = 100_000


@dataclass(frozen=True)
class DeployFlags:
    out: Annotated[Path, text_flag("DIR", "The folder to write.")]
    size: Annotated[
        int | None, text_flag("M", "The number of agents. With no values, each takes its id.")
    ] = None
    ring: Annotated[str, Option(metavar="NAME", help="The ring's name.")] = DEFAULT_RING
    force: Annotated[bool, Option("--force", help="Overwrite files that exist.")] = False


@dataclass(frozen=True)
class Member:
    """The value is one line of ASCII JSON, and the weight a number."""

    id: int
    value: str
    weight: str | None

    @property
    def name(self) -> str:
        return f"agent-{self.id}"


class Keys(NamedTuple):
    """The text of each agent's identity by its id, and of the roster."""

    identities: dict[int, str]
    roster: str


@dataclass(frozen=True)
class Plan:
    topics: Topics
    members: list[Member]
    ways: WayFlags
    # Only a private ring has them.
    keys: Keys | None

    @property
    def size(self) -> int:
        return len(self.members)


def make_plan(
    values: list[str] | None,
    files: FileFlags,
    flags: DeployFlags,
    ways: WayFlags,
    limit: int,
    cure: str,
    has_sensors: bool = False,
    needs_values: bool = True,
    min_agents: int | None = None,
) -> Plan:
    """`cure` says what to do about more agents than `limit`. Sensors' agents use no value."""
    topics, size = Topics(flags.ring), flags.size
    if size is not None and size < 1:
        raise InputError(f"a ring cannot have {size} agents; give a --size of at least 1")
    if size is not None and size > limit:
        raise InputError(f"{size:,} agents are more than the limit of {limit:,}; {cure}")
    if has_sensors and (size is None or values or files.file is not None):
        raise InputError("with --topic, give --size M or a topic for each agent, and no values")
    if values or files.file is not None:
        inputs = ring_inputs(values, files, limit, cure)
    elif size is None:
        raise InputError("the ring has no size; give --size M, one value for each agent, or --file")
    else:
        files.check()
        if needs_values:
            logger.info("no values were given, so each agent's value is its id")
        inputs = [Input(id) for id in range(1, size + 1)]
    if size not in (None, len(inputs)):
        cure = f"deal the rows with --agents {size}" if files.file else "give one for each agent"
        raise InputError(
            f"--size is {size}, but the values are for {len(inputs)}; {cure}, or leave out --size"
        )
    budget_for(ways.max_message_bytes, len(inputs), topics.envelope_bytes)
    ways.check(len(inputs), min_agents)
    if not has_sensors:
        _check_inputs(inputs, ways)
    members = [member_of(id, own) for id, own in enumerate(inputs, 1)]
    if ways.private is None and switch(None, "private"):
        raise InputError(
            "RINGAVG_PRIVATE is set, but deploy reads only flags; give --private, or unset it"
        )
    if ways.fast and ways.links is None:
        logger.info("values still pass through the broker; --links direct is faster yet")
    return Plan(topics, members, ways, _new_keys(len(members)) if ways.private else None)


def _new_keys(size: int) -> Keys:
    from ..transport.identities import new_identity

    made = {id: new_identity(id) for id in range(1, size + 1)}
    roster = "".join(f"{line}\n" for _, line in made.values())
    return Keys({id: identity for id, (identity, _) in made.items()}, roster)


def _check_inputs(inputs: list[Input], ways: WayFlags) -> None:
    """What an agent would refuse is refused now."""
    for id, own in enumerate(inputs, 1):
        try:
            Contribution(own.value, weight=own.weight, bound=ways.bound, private=bool(ways.private))
        except BadValueError as error:
            raise InputError(f"agent {id}: {error}") from None


def member_of(id: int, own: Input) -> Member:
    if not isinstance(own.weight, int | float | Fraction | None):
        raise InputError(
            f"missing cells give agent {id} a weight for each column, and a deployed agent takes "
            "only one; choose one --column, or fill the gaps"
        )
    value = json.dumps(own.value, default=float).removesuffix(".0")
    if len(value) > _MAX_VALUE_BYTES:
        raise InputError(
            f"the value of agent {id} is over {_MAX_VALUE_BYTES:,} bytes, too long for a variable; "
            "deploy with --size alone, and give each agent its own --file"
        )
    return Member(id, value, None if own.weight is None else repr(float(own.weight)))


def public_urls(text: str, cure: str, flag: str = "--broker") -> tuple[BrokerUrl, ...]:
    """A broker's URLs, if they are safe to write into files that anyone may read."""
    urls = parse_urls(text)
    if any(url.username or url.password or url.query for url in urls):
        raise InputError(f"{flag} must hold no user, password or query here; {cure}")
    return urls
