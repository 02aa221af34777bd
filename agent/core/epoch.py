"""An agent's place in one epoch, and the exchanges that follow from it.

This is also where privacy hooks in: agent/private has a subclass of each of the two classes.
"""

from collections.abc import Iterator

from ...algorithm.plan import Move, Rounds, Trader
from ...algorithm.schedules import Schedule
from ...protocol.messages import Profile, Report, Welcome
from ...protocol.text import unpack_ids
from ...protocol.turns import Turn
from ...values.contribution import Contribution
from .record import PrivateRecord

# An agent's move in one round and its partner's id. None if it has no partner.
Exchange = tuple[Move, int] | None

_MAX_KEPT_ROUNDS = 256


class Epoch:
    # Whether to believe a coordinator that says that an input which was sent did not count.
    trusts_history = True
    # Whether to use chunks that name this epoch, but came before its welcome.
    trusts_early_chunks = True
    # Whether a call that starts over must keep the input that it has sent.
    freezes_inputs = False

    def __init__(self, welcome: Welcome) -> None:
        self.welcome, self.members = welcome, unpack_ids(welcome.members)
        # The ids of the whole ring. This coordinator's voters come last.
        self.ring_ids = unpack_ids(welcome.job.voters[-1].ids) if welcome.job.voters else ()
        place, rules = welcome.place, welcome.rules
        # As in the paper, agent i of m knows only its two neighbours and its two links. Link i
        # leads to Post(i), and the link before it comes from Pre(i).
        i, m = place.index, place.size
        pre, post = i - 1 or m, i % m + 1
        self._neighbours = {pre: place.pre, post: place.post}
        colors = {pre: place.colors[0], i: place.colors[1]}
        self.schedule = Schedule(m, rules.schedule, rules.topology, colors)
        # All the averages of an epoch follow one of a few plans, so their exchanges are kept.
        self._kept: dict[Rounds, list[Exchange]] = {}

    def partner_at(self, place: int) -> int:
        """A partner's id. On a ring it is Pre(i) or Post(i); only a grid needs the members."""
        is_ring = self.schedule.topology == "ring"
        return self._neighbours[place] if is_ring else self.members[place - 1]

    def exchanges(self, plan: Rounds) -> Iterator[Exchange]:
        """This agent's part in each round."""
        if plan not in self._kept:
            moves = (plan.move(self.welcome.place.index, r + 1) for r in range(plan.rounds))
            exchanges = ((move, self.partner_at(move.partner)) if move else None for move in moves)
            if plan.rounds > _MAX_KEPT_ROUNDS:
                return exchanges
            self._kept[plan] = list(exchanges)
        return iter(self._kept[plan])

    def steps_before(self, number: int) -> int:
        """How many averages a member that is in step has been in, before this one."""
        return self.welcome.job.steps + number - self.welcome.number

    def begin(
        self, contribution: Contribution, number: int, digest: bytes
    ) -> tuple[Rounds, Trader]:
        """The plan for average `number`, and this agent's seats in it."""
        return contribution.begin(self.schedule, self.welcome.place.index)

    def check_missed(self, averages: int) -> None:
        """Raises RefusedError if the ring must not have decided so many without this agent."""

    def admit(
        self, contribution: Contribution, number: int, turn: Turn | None, record: PrivateRecord
    ) -> str | None:
        """Call this before an input goes out. If it gives a reason, the input must stay."""
        return None


class Sealer:
    """Every welcome, report and partner's message passes through it. This one changes nothing."""

    # If not, callers skip `seal`, `open` and `disclose`, which would cost time in every round.
    is_private = False

    def renew(self, profile: Profile) -> Profile:
        """The agent has become a new incarnation. Gives the profile that it is to report."""
        return profile

    def enter(self, welcome: Welcome, number: int, sent: PrivateRecord) -> Epoch:
        """Raises RefusedError if the agent, now at average `number`, must not take part."""
        return Epoch(welcome)

    def seal(self, peer: int, payload: bytes) -> bytes:
        return payload

    def open(self, peer: int, payload: bytes) -> bytes | None:
        return payload

    def check_partner(self, peer: int, number: int) -> None:
        """Raises RefusedError if this awaited partner's messages keep failing to open."""

    def take_early(self) -> list[tuple[int, bytes]]:
        """The messages that could not be opened before this epoch, with their senders."""
        return []

    def disclose(self, report: Report, is_own_fault: bool, is_own_reason: bool) -> Report:
        """What the coordinator may see.

        The flags say that the report's fault arose at this agent, and that its reason to leave
        comes from the machine and not from the program.
        """
        return report
