"""The ring that is to be deployed: its name, how it averages, and each agent's input and keys."""

import hashlib
import json
import logging
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from ..algorithm.schedules import Schedule
from ..protocol.addresses import checked_minimum
from ..protocol.budget import budget_for
from ..protocol.errors import BadValueError, InputError
from ..settings.agent import SharedAgentSettings
from ..settings.connection import DEFAULT_RING
from ..settings.coordinator import AbsenceSettings, AveragingSettings
from ..settings.deploy import DeploySettings
from ..tables import Input, ring_inputs
from ..transport.identities import new_identity
from ..transport.mqtt.topics import Topics
from ..values.contribution import Contribution
from . import program
from .variables import MAX_VALUE_BYTES, Variables, read_variables

logger = logging.getLogger("ringavg")

IDENTITY_FILE = "identity.pem"
ROSTER_FILE = "roster.txt"

# Every agent gets the whole roster, so what is written grows with the square of the size.
_MAX_PRIVATE = 1000


@dataclass(frozen=True)
class PlannedAgent:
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
    members: list[PlannedAgent]
    settings: DeploySettings
    # Only a private ring has them.
    keys: Keys | None
    # The archive of the user's program, if the agents run one.
    program: bytes | None
    variables: Variables

    @property
    def size(self) -> int:
        return len(self.members)

    @property
    def object_name(self) -> str:
        """A name that Kubernetes and Docker accept, and that differs for any two rings."""
        if (ring := self.settings.ring) == DEFAULT_RING:
            return "ringavg"
        slug = re.sub(r"[^a-z0-9]+", "-", ring.lower())[:24].strip("-")
        if slug != ring:
            slug = f"{slug}-{hashlib.sha256(ring.encode()).hexdigest()[:8]}".lstrip("-")
        return f"ringavg-{slug}"

    def coordinator_arguments(self, is_forever: bool) -> list[str]:
        words = ["coordinator", *self.settings.flags(AveragingSettings)]
        return words + ["--forever"] * is_forever + self.settings.flags(AbsenceSettings)

    def agent_settings(self, identity: str, roster: str) -> dict[str, str]:
        """By keyword, given where a private agent finds its two files.

        They become variables rather than arguments, so that an agent whose command its owner
        replaces is still private.
        """
        texts = self.settings.texts(SharedAgentSettings)
        if self.keys:
            texts |= {"identity": identity, "roster": roster}
            if self.settings.min_agents is not None:  # Otherwise it insists on the whole roster.
                texts["min_agents"] = str(self.settings.min_agents)
        return texts | ({"forever": "1"} if self.program else {})


def make_plan(
    settings: DeploySettings, size: int | None, limit: int, cure: str, has_sensors: bool = False
) -> Plan:
    """`cure` says what to do about more agents than `limit`. Sensors' agents use no value."""
    has_values = settings.values or settings.file is not None
    if size is not None and size > limit:
        raise InputError(f"{size:,} agents are more than the limit of {limit:,}; {cure}")
    if has_sensors and (size is None or has_values):
        raise InputError("with --topic, give --size M or a topic for each agent, and no values")
    if has_values:
        inputs = ring_inputs(settings, limit, cure)
    elif size is None:
        raise InputError("the ring has no size; give --size M, one value for each agent, or --file")
    else:
        settings.check_has_file(has_sensors)
        if not (has_sensors or settings.program):
            logger.info("no values were given, so each agent's value is its id")
        inputs = [Input(id) for id in range(1, size + 1)]
    if size not in (None, len(inputs)):
        cure = f"deal the rows with --agents {size}" if settings.file else "give one for each agent"
        raise InputError(
            f"--size is {size}, but the values are for {len(inputs)}; {cure}, or leave out --size"
        )
    budget_for(settings.max_message_bytes, len(inputs), Topics(settings.ring).envelope_bytes)
    _check_size(settings, len(inputs))
    if not has_sensors:
        _check_inputs(inputs, settings)
    members = [member_of(id, own) for id, own in enumerate(inputs, 1)]
    variables = read_variables(settings.env, range(1, len(members) + 1))
    archive = program.pack(settings, settings.out)
    if settings.fast and settings.links is None:
        logger.info("values still pass through the broker; --links direct is faster yet")
    if not (settings.fast or settings.is_set("schedule") or settings.is_set("topology")):
        mention_rounds(len(members), "give --schedule fastest")
    keys = _new_keys(len(members)) if settings.private else None
    return Plan(members, settings, keys, archive, variables)


def mention_rounds(size: int, how: str) -> None:
    """For a ring whose owner has chosen no schedule. The paper's is slow on an odd ring."""
    usual, fewest = Schedule(size).small.rounds, Schedule(size, "fastest").small.rounds
    if fewest < usual:
        message = "the paper's schedule takes %d rounds for %d agents; for %d rounds, %s"
        logger.info(message, usual, size, fewest, how)


def _check_size(settings: DeploySettings, size: int) -> None:
    """What the coordinator would refuse is refused now."""
    checked_minimum(settings.min_agents, size)
    if settings.coloring is not None:
        settings.schedule_for(size)
    settings.check_enough_for_privacy(size, settings.min_agents)
    if settings.private and size > _MAX_PRIVATE:
        raise InputError(
            f"deploy writes private rings of up to {_MAX_PRIVATE:,} agents, not {size:,}; use "
            "several rings, or set up each agent with `ringavg keygen`"
        )


def _new_keys(size: int) -> Keys:
    made = {id: new_identity(id) for id in range(1, size + 1)}
    roster = "".join(f"{line}\n" for _, line in made.values())
    return Keys({id: identity for id, (identity, _) in made.items()}, roster)


def _check_inputs(inputs: list[Input], settings: DeploySettings) -> None:
    """What an agent would refuse is refused now."""
    for id, own in enumerate(inputs, 1):
        try:
            Contribution(
                own.value, weight=own.weight, bound=settings.bound, private=settings.private
            )
        except BadValueError as error:
            raise InputError(f"agent {id}: {error}") from None


def member_of(id: int, own: Input) -> PlannedAgent:
    if not isinstance(own.weight, int | float | Fraction | None):
        raise InputError(
            f"missing cells give agent {id} a weight for each column, and a deployed agent takes "
            "only one; choose one --column, or fill the gaps"
        )
    value = json.dumps(own.value, default=float).removesuffix(".0")
    if len(value) > MAX_VALUE_BYTES:
        raise InputError(
            f"the value of agent {id} is over {MAX_VALUE_BYTES:,} bytes, too long for a variable; "
            "deploy with --size alone, and give each agent its own --file"
        )
    return PlannedAgent(id, value, None if own.weight is None else repr(float(own.weight)))
