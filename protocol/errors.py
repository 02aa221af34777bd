"""Every error that ringavg raises. Each says whose fault it was and carries its facts."""

from typing import Any


class RingError(Exception):
    """The base of all errors. A fact that does not apply is `None`, or an empty `agents`.

    Attributes:
        agent: The agent at fault; the first of `agents`.
        agents: Every agent involved.
        number: The number of the average.
        round: The round that could not be finished.
        field: What differed or was refused, such as "shape", "tag" or "weight".
        topic: The MQTT topic on which nothing arrived.
    """

    def __init__(
        self,
        message: str,
        *,
        agents: tuple[int, ...] = (),
        number: int | None = None,
        round: int | None = None,
        field: str | None = None,
        topic: str | None = None,
    ) -> None:
        super().__init__(message)
        self.agents = agents
        self.agent = agents[0] if agents else None
        self.number = number
        self.round = round
        self.field = field
        self.topic = topic


class InputError(RingError, ValueError):
    """A value, a setting or a call of this process cannot be used."""


class BadValueError(InputError):
    """A refused input. The other agents are told `problem`; `detail` may quote the input."""

    def __init__(self, problem: str, detail: str = "", field: str | None = "value") -> None:
        super().__init__(problem + detail, field=field)
        self.problem = problem


class AlreadyCountedError(RingError):
    """This call's input, or that of a cancelled one, is in the committed average `number`.

    Attributes:
        result: That average's result, or `None` if it never reached this agent.
    """

    result: Any = None


class AverageError(RingError):
    """One call has no result. The ring serves the next."""


class MismatchError(AverageError):
    """Two agents differ in shape, keys, operation, exactness, tag or step."""


class WithdrawnError(AverageError):
    """An agent's input was refused, or its call was cancelled or timed out."""


class MissedError(AverageError):
    """This caller has no result for its named turn. Others may have one.

    Attributes:
        turn: The newest turn that the ring is known to have committed, or `None`.
        counted: Whether that call's turn has this process's input: `None` if not yet known.
    """

    turn: int | tuple[int, ...] | None = None
    counted: bool | None = None


class UndefinedError(AverageError):
    """There is no finite result: every weight is zero, or the result overflows."""


class AgentLostError(RingError):
    """An agent has been silent for longer than the timeout."""


class AgentLeftError(AgentLostError):
    """An agent has left a ring that still needs it."""


class CoordinatorLostError(RingError):
    """The coordinator has been silent for longer than the timeout."""


class JoinTimeoutError(RingError):
    """The ring did not form within the join timeout."""


class StalledError(RingError):
    """Every agent is alive, but a link carries nothing."""


class RefusedError(RingError):
    """This process cannot take part: its id is taken, its job has ended, or it is out of step."""


class BrokerError(RingError):
    """The broker is unreachable or untrusted, or it refuses this client."""


class RefusedInputError(AverageError, InputError):
    """The input of a named turn is refused. The ring goes on, and so can a loop."""


class LoneInfinityError(MismatchError, InputError):
    """A mismatch, as the agent that has the infinity sees it: its own input is at fault."""
