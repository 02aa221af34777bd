"""Which coordinator an agent follows, and whether it is still heard."""

from ..protocol.addresses import COORDINATOR, Routes
from ..protocol.errors import CoordinatorLostError, JoinTimeoutError, RingError
from ..protocol.messages import VERSION, State
from ..protocol.status import Status
from ..protocol.takeover import Decision, Takeover
from ..protocol.text import name_agents, unpack_ids


class Following:
    """An agent follows only a coordinator that has answered it, so replays cannot lead it."""

    def __init__(self, agent: int, routes: Routes, now: float) -> None:
        self._agent = agent
        self._routes = routes
        self.coordinator: str | None = None
        # Counts changes of coordinator. A welcome must quote it, so a late one is not obeyed.
        self.joins = 0
        self.echo = 0
        self.heard_at = now
        self.status: Status | None = None
        self.status_number = 0
        self.ring_size = 0
        self.takeover = Takeover()
        self.has_heard_another = False
        self.foreign_version: int | None = None

    def consider(self, state: State, stamp: int) -> bool:
        """Whether to follow the other coordinator that sent `state`."""
        self.has_heard_another = True
        if state.to is None or state.closed:
            return False
        if self.coordinator is None:
            return True
        return self.takeover.decide(state.coordinator, state.echo, stamp) is Decision.REPLACE

    def turn_to(self, coordinator: str | None) -> None:
        self.coordinator, self.echo, self.takeover = coordinator, 0, Takeover()
        self.joins += 1

    def hear(self, state: State, is_member: bool, now: float) -> None:
        """A broadcast shows that the coordinator hears an agent only while it is a member."""
        self.takeover.hear_holder(state.echo)
        if state.stamp > self.echo:
            self.echo = state.stamp
            if state.status:
                self.status, self.status_number = state.status, state.number
                self.ring_size = state.status.size
            if state.to or is_member:
                self.heard_at = now

    @property
    def yet_to_join(self) -> tuple[int, ...]:
        status = self.status
        return unpack_ids(status.waiting_for) if status and status.phase == "joining" else ()

    def lost(self, timeout_s: float, number: int, round: int | None) -> RingError:
        topic = self._routes.between(COORDINATOR, self._agent)
        where = f"average {number}" + (f", round {round}" if round else "")
        return CoordinatorLostError(
            f"{where}: the coordinator has not answered for {timeout_s:g} s (nothing on {topic})",
            number=number,
            round=round,
            topic=topic,
        )

    def never_formed(self, waited_s: float) -> RingError:
        opening = f"ring {self._routes.ring!r} did not form within {waited_s:g} s"
        if self.coordinator and self.status:
            absent = self.yet_to_join
            cause = f"{name_agents(absent)} never joined" if absent else "it had no place free"
            return JoinTimeoutError(f"{opening}: {cause}", agents=absent)
        if self.has_heard_another:
            there = self._routes.between(self._agent, COORDINATOR)
            back = self._routes.between(COORDINATOR, self._agent)
            return JoinTimeoutError(
                f"{opening}: a coordinator was heard but does not answer; check that the broker "
                f"carries {there} and {back}",
                topic=there,
            )
        if self.foreign_version is not None:
            return JoinTimeoutError(f"{opening}: {other_version(self.foreign_version)}")
        return JoinTimeoutError(
            f"{opening}: no coordinator answered; start `ringavg coordinator` with the same "
            "--broker and --ring"
        )


def other_version(version: int) -> str:
    return (
        f"the coordinator speaks protocol version {version} and this agent version {VERSION}; "
        "install the same release everywhere"
    )
