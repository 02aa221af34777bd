"""Errors as they travel between processes."""

from typing import Annotated, Self

from msgspec import Meta, structs

from . import errors
from .addresses import MAX_AGENTS
from .errors import MismatchError, RingError, WithdrawnError
from .fields import MAX_TEXT, Count, Model, Text
from .text import name_agents, printable, spelled_out

_MAX_NAMED = 100
# An error that is not listed travels as the nearest of its bases that is.
_CODES: dict[type, str] = {
    errors.RingError: "ring",
    errors.InputError: "input",
    errors.AlreadyCountedError: "already-counted",
    errors.AverageError: "average",
    errors.MismatchError: "mismatch",
    errors.WithdrawnError: "withdrawn",
    errors.MissedError: "missed",
    errors.UndefinedError: "undefined",
    errors.AgentLostError: "agent-lost",
    errors.AgentLeftError: "agent-left",
    errors.CoordinatorLostError: "coordinator-lost",
    errors.JoinTimeoutError: "join-timeout",
    errors.StalledError: "stalled",
    errors.RefusedError: "refused",
    errors.BrokerError: "broker",
}
_ERRORS = {code: kind for kind, code in _CODES.items()}


class Fault(Model):
    code: Text
    message: Text
    agents: Annotated[tuple[Count, ...], Meta(max_length=MAX_AGENTS)] = ()
    number: Count | None = None
    round: Count | None = None
    field: Text | None = None
    topic: Text | None = None

    def __post_init__(self) -> None:
        """Escape the text as a receiver would, so that a fault that is sent back is still equal."""
        self.message = spelled_out(self.message, MAX_TEXT)
        self.field = self.field and spelled_out(self.field, MAX_TEXT)
        self.topic = self.topic and spelled_out(self.topic, MAX_TEXT)

    @classmethod
    def of(cls, error: RingError) -> Self:
        return cls(
            code=next(_CODES[kind] for kind in type(error).__mro__ if kind in _CODES),
            message=str(error),
            agents=error.agents,
            number=error.number,
            round=error.round,
            field=error.field,
            topic=error.topic,
        )

    @classmethod
    def withdrawn(cls, agent: int, reason: str) -> Self:
        return cls.of(WithdrawnError(f"agent {agent} withdrew, since {reason}", agents=(agent,)))

    @classmethod
    def timed_out(cls, awaited: tuple[int, ...]) -> Self:
        """It does not say whose timeout ran out, so that all who time out have the same error."""
        message = f"timed out waiting for {name_agents(awaited) if awaited else 'the ring'}"
        return cls.of(WithdrawnError(message, agents=awaited[:_MAX_NAMED], field="timeout"))

    @classmethod
    def out_of_step(cls, agent: int) -> Self:
        return cls.of(MismatchError(f"agent {agent} is out of step", agents=(agent,), field="step"))

    @property
    def kind(self) -> type[RingError]:
        return _ERRORS.get(self.code, RingError)

    @property
    def is_mismatch(self) -> bool:
        return self.kind is MismatchError

    @property
    def is_timeout(self) -> bool:
        return self.kind is WithdrawnError and self.field == "timeout"

    def at(self, number: int | None) -> Self:
        """The same fault, as that of average `number`."""
        text = self.message.removeprefix(f"average {self.number}: ")
        message = printable(f"average {number}: {text}", MAX_TEXT) if number else text
        return structs.replace(self, message=message, number=number)

    def error(self) -> RingError:
        facts = structs.asdict(self)
        del facts["code"]
        return self.kind(facts.pop("message"), **facts)
