"""Which coordinator an agent follows, and whether that coordinator still hears it."""

from ..protocol.errors import CoordinatorLostError, JoinTimeoutError, RingError
from ..protocol.machine import Contest, Ruling
from ..protocol.messages import VERSION, State, Status
from ..protocol.text import name_agents, unpack_ids
from ..protocol.topics import COORDINATOR, Topics

# Longer than any heartbeat.
_PATIENCE_S = 5.0


class Leader:
    """An agent follows only a coordinator that has answered it, so replays cannot lead it."""

    def __init__(self, agent: int, topics: Topics, now: float) -> None:
        self._agent = agent
        self._topics = topics
        self.incarnation: str | None = None
        # Counts changes of coordinator. A welcome must quote it, so a late one is not obeyed.
        self.joins = 0
        self.echo = 0
        self.heard_at = now
        self._told_of: float | None = None
        self.status: Status | None = None
        self.contest = Contest()
        self.stranger_heard = False
        self.foreign_version: int | None = None

    def consider(self, state: State, stamp: int) -> bool:
        """Whether to follow the other coordinator that sent `state` from now on."""
        self.stranger_heard = True
        if state.to is None or state.closed:
            return False
        ruling = self.incarnation and self.contest.rule(state.coordinator, state.echo, stamp)
        if ruling not in (None, Ruling.REPLACE):
            return False
        self.incarnation, self.echo, self.contest = state.coordinator, 0, Contest()
        self.joins += 1
        return True

    def hear(self, state: State, is_member: bool, now: float) -> None:
        """A broadcast shows that the coordinator hears an agent only while it is a member."""
        self.contest.proof = max(self.contest.proof, state.echo)
        if state.stamp > self.echo:
            self.echo = state.stamp
            self.status = state.status or self.status
            if state.to or is_member:
                self.heard_at = now

    def unheard(self, now: float) -> str | None:
        """A line for the log, once in each long spell with no word from a coordinator."""
        if now - self.heard_at < _PATIENCE_S or self._told_of == self.heard_at:
            return None
        self._told_of = self.heard_at
        return f"waiting for the coordinator of ring {self._topics.ring!r}"

    def lost(self, timeout_s: float, number: int, round: int | None) -> RingError:
        topic = self._topics.between(COORDINATOR, self._agent)
        where = f"average {number}" + (f", round {round}" if round else "")
        return CoordinatorLostError(
            f"{where}: the coordinator has not answered for {timeout_s:g} s (nothing on {topic})",
            number=number,
            round=round,
            topic=topic,
        )

    def never_formed(self, waited_s: float) -> RingError:
        opening = f"ring {self._topics.ring!r} did not form within {waited_s:g} s"
        if self.incarnation and self.status:
            absent = unpack_ids(self.status.waiting_for) if self.status.phase == "joining" else ()
            cause = f"{name_agents(absent)} never joined" if absent else "it had no place free"
            return JoinTimeoutError(f"{opening}: {cause}", agents=absent)
        if self.stranger_heard:
            there = self._topics.between(self._agent, COORDINATOR)
            back = self._topics.between(COORDINATOR, self._agent)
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
