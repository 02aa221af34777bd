"""The coordinator's direct links to the agents that listen, and which words may travel on them.

A shortcut carries only what moves a healthy average on: a release, a `go` or a commit. Heartbeats,
answers, failures and recovery stay on the broker, where viewers and other coordinators hear them.
So an agent that a dead shortcut leaves waiting asks through the broker, as after any lost message.
"""

from ...protocol.addresses import ALL
from ...protocol.machine import Context, LinksWanted, Shortcut
from ...protocol.messages import State
from ...protocol.wire import encode
from .attendance import Attendance
from .barrier import Barrier

# After this many words on shortcuts, one goes through the broker, behind the results. Otherwise a
# ring could outrun a slow broker, and its heartbeats would wait behind ever more results.
_MAX_IN_A_ROW = 100


class Shortcuts:
    def __init__(self, context: Context, attendance: Attendance) -> None:
        self._context, self._attendance = context, attendance
        self._wanted: frozenset[int] = frozenset()
        self._up: set[int] = set()
        self._in_a_row = 0

    def review(self) -> None:
        """Keep a link to each agent that listens, from its first welcome until it leaves."""
        wanted = frozenset(
            agent
            for agent, entry in self._attendance.live().items()
            if entry.profile.listens and (entry.welcome or agent in self._wanted)
        )
        if wanted != self._wanted:
            self._wanted = wanted
            self._up &= wanted
            self._context.tell(LinksWanted(wanted, self._context.incarnation))

    def note(self, agent: int, is_up: bool) -> None:
        (self._up.add if is_up else self._up.discard)(agent)

    def announce(self, state: State, barrier: Barrier) -> None:
        """Tell every agent: on shortcuts if all have one, and otherwise through the broker."""
        agents = self._attendance.entries.keys()
        has_fault = state.fault or (state.verdict and state.verdict.fault)
        # Until every member has entered the epoch, this word could overtake a welcome.
        is_routine = barrier.is_entered and not has_fault
        if is_routine and agents <= self._up and self._in_a_row < _MAX_IN_A_ROW:
            self._in_a_row += 1
            self._context.tell(Shortcut(tuple(agents), encode(state)))
        else:
            self._in_a_row = 0
            self._context.send(ALL, state)
