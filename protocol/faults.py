"""Errors as they travel between processes."""

from typing import Annotated, Self

from msgspec import Meta, structs

from . import errors
from .addresses import MAX_AGENTS
from .errors import MismatchError, RingError, WithdrawnError
from .fields import MAX_TEXT, Count, Model, Text
from .text import name_agents, printable, spelled_out

_MAX_NAMED = 100
_ERRORS = {
    kind._code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and issubclass(kind, RingError) and "_code" in vars(kind)
}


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
            code=error._code,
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
    def is_mismatch(self) -> bool:
        return self.code == MismatchError._code

    @property
    def is_timeout(self) -> bool:
        return (self.code, self.field) == (WithdrawnError._code, "timeout")

    def at(self, number: int | None) -> Self:
        """The same fault, as that of average `number`."""
        text = self.message.removeprefix(f"average {self.number}: ")
        message = printable(f"average {number}: {text}", MAX_TEXT) if number else text
        return structs.replace(self, message=message, number=number)

    def error(self) -> RingError:
        facts = structs.asdict(self)
        return _ERRORS.get(facts.pop("code"), RingError)(facts.pop("message"), **facts)
