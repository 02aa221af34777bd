"""What `Agent` and `BlockingAgent` share: their settings, and the caller's side of a call."""

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any, Unpack

from msgspec.structs import replace

from ..algorithm.arithmetic import Floats
from ..algorithm.plan import Seats
from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import (
    BadValueError,
    InputError,
    LoneInfinityError,
    MismatchError,
    WithdrawnError,
)
from ..protocol.machine import Context
from ..protocol.messages import Profile, Verdict
from ..protocol.specs import GATHERING, Operation
from ..protocol.text import unpack_ids
from ..protocol.turns import TurnName, checked_turn
from ..transport.direct.ports import checked_port
from ..transport.settings import Options, Settings, switch, whole_number
from ..values.contribution import Contribution, contribution_of
from ..values.gathering import Gathering
from ..values.limits import check_gathered, checked_precision
from ..values.narrowing import Narrowing, check_narrow
from .connection import Connection
from .core import AgentMachine, Sealer, SyncState
from .core.config import AgentConfig
from .options import (
    File,
    bound_from_environment,
    checked_name,
    checked_policy,
    precision_from_environment,
)
from .requests import Request, Sync


class Member:
    # On the command line, values are text: they have no types, and nothing passes through.
    _takes_text = False
    _has_steps = True

    def __init__(
        self,
        id: int | None = None,
        *,
        name: str | None = None,
        listen: str | None = None,
        advertise: str | None = None,
        private: bool | None = None,
        colluders: int | None = None,
        identity: File | None = None,
        roster: File | None = None,
        min_agents: int | None = None,
        share_result: bool | None = None,
        forever: bool | None = None,
        on_round: Callable[[int, list[Floats]], object] | None = None,
        **options: Unpack[Options],
    ) -> None:
        agent = whole_number(id, "id")
        if agent is None:
            raise InputError(
                "the agent has no id; give one, set RINGAVG_ID, or use `ringavg launch`", field="id"
            )
        if not 1 <= agent <= MAX_AGENTS:
            raise InputError(f"ids run from 1 to the size of the ring, so {agent} is outside it")
        self._id = agent
        self._policy = checked_policy(
            agent, private, colluders, identity, roster, min_agents, share_result
        )
        if self._policy and on_round:
            raise InputError(
                "a private agent has no estimate before the end; leave out on_round",
                field="private",
            )
        self._on_round = on_round
        self._usual_bound = bound_from_environment()
        self._usual_precision = None if self._policy else precision_from_environment()
        port = checked_port(listen, advertise)
        profile = Profile(name=checked_name(name), listens=port is not None)
        settings, observer = Settings(**options), self._observe if on_round else None
        if port and settings.mesh:
            message = "on a mesh, partners need no --listen: their links are the mesh; leave it out"
            raise InputError(message, field="listen")
        settings.is_patient = switch(forever, "forever")
        timeouts = (settings.timeout_s, settings.join_timeout_s)
        self._config = AgentConfig(
            *timeouts, profile, observer, settings.is_patient, self._has_steps
        )
        self._committed: Verdict | None = None
        self._newcomers: tuple[int, ...] = ()
        self._connection = Connection(
            agent, settings, port, self._build, whole_number(None, "size") or 0
        )

    @property
    def id(self) -> int:
        """This agent's id."""
        return self._id

    @property
    def number(self) -> int:
        """The number of the last committed average, or 0 before the first."""
        return self._committed.number if self._committed else 0

    @property
    def turn(self) -> TurnName | None:
        """The newest turn that the ring is known to have committed, or None."""
        return self._connection.newest_turn.name

    @property
    def members(self) -> tuple[int, ...]:
        """The ids of the agents that the last committed average covers."""
        return unpack_ids(self._committed.members) if self._committed else ()

    @property
    def newcomers(self) -> tuple[int, ...]:
        """The agents that joined for the last committed average, having missed earlier ones."""
        return self._newcomers

    @property
    def size(self) -> int:
        """How many agents the last committed average covers. Before the first, `ring_size`."""
        return len(self.members) or self.ring_size

    @property
    def ring_size(self) -> int:
        """How many agents the whole ring has, if known (as under `ringavg launch`), or else 0."""
        return self._connection.size.read()

    def _build(self, context: Context) -> AgentMachine:
        if self._policy is None:
            return AgentMachine(context, self._config, Sealer())
        from .private.sealer import PrivateSealer  # Others load no cryptography.

        return AgentMachine(context, self._config, PrivateSealer(context, self._policy))

    def _observe(self, round: int, seats: Seats, count: int) -> None:
        if self._on_round:
            self._on_round(round, seats.answers(count))

    async def _connect(self) -> None:
        name = type(self).__name__
        await self._connection.open(f"this agent is already connected; make one {name} for each id")

    def _read(self, request: Request) -> None:
        """Check and copy a call's arguments."""
        arguments = request.arguments
        try:
            if request.is_named:
                request.turn = checked_turn(request.turn_name, type(arguments) is not Sync)
            request.timeout = _checked_timeout(request.timeout)
            if isinstance(arguments, Sync):
                from ..values.states import pack  # Few programs need its table of types.

                request.given = SyncState(pack(arguments.state))
            elif arguments:
                request.given = self._contribution(*arguments)
        except Exception as error:
            request.refusal = error

    def _contribution(
        self,
        value: Any,
        operation: Operation,
        weight: Any,
        exact: bool | None,
        tag: Any,
        bound: Any,
        precision: Any,
    ) -> Contribution:
        if operation in GATHERING:
            gathering = Gathering(value, operation, tag, bool(self._policy))
            check_gathered(gathering.count, self._connection.size.heard or 1)
            return gathering
        if not exact and operation in ("average", "sum"):
            bound = self._usual_bound if bound is None else bound
            precision = self._usual_precision if precision is None else precision
        exact = exact if precision is None else bool(exact)
        is_private, is_text = bool(self._policy), self._takes_text
        if precision is None or checked_precision(precision) == "float64":
            return contribution_of(
                value, operation, weight, exact, tag, bound, is_private, not is_text
            )
        check_narrow(precision, exact, is_private)
        return Narrowing(value, operation, weight, tag, bound, precision, is_text)

    def _finish(self, request: Request) -> Any:
        outcome = request.outcome
        assert outcome
        if isinstance(request.arguments, Sync) and outcome.verdict and outcome.verdict.turn:
            return outcome.verdict.turn.name, _unpacked(outcome.result, request.arguments.state)
        if outcome.verdict:
            self._committed, self._newcomers = outcome.verdict, outcome.newcomers
        if isinstance(outcome.error, WithdrawnError) and isinstance(request.given, Gathering):
            # A first call is made before the ring's size is known. It gets the error of later ones.
            check_gathered(request.given.count, self._connection.size.heard)
        if error := outcome.error:
            is_about_infinity = isinstance(error, MismatchError) and error.field == "infinities"
            if is_about_infinity and getattr(request.given, "has_infinities", False):
                facts = {name: fact for name, fact in vars(error).items() if name != "agent"}
                error = LoneInfinityError(str(error), **facts)
                request.outcome = replace(outcome, error=error)
            raise error
        # The machine keeps a named turn's result for a repeat. A copy there would stop the loop.
        is_kept = type(outcome.result) is not float and request.is_named
        return copy.deepcopy(outcome.result) if is_kept else outcome.result


def _unpacked(state: SyncState, own: object) -> Any:
    from ..values.states import unpack

    try:
        return unpack(state.data, own)
    except ValueError as error:
        raise InputError(
            f"the ring's state cannot be rebuilt here: {error}", field="state"
        ) from None


def _checked_timeout(timeout: object) -> float | None:
    if timeout is None or timeout == math.inf:
        return None
    if not (isinstance(timeout, numbers.Real) and float(timeout) > 0):
        raise BadValueError("a timeout is a positive number of seconds, or None", field="timeout")
    return float(timeout)
