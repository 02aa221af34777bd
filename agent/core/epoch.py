"""An agent's place among one set of members, and the schedule that they follow."""

from collections.abc import Iterator

from ...algorithm.plan import Move, Rounds, Trader
from ...algorithm.schedules import Schedule
from ...protocol.messages import Welcome
from ...protocol.text import id_ranges
from ...protocol.turns import Turn
from ...values.contribution import Contribution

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
        self.welcome = welcome
        colors = {welcome.place - 1 or welcome.size: welcome.colors[0]}
        colors[welcome.place] = welcome.colors[1]
        self.schedule = Schedule(welcome.size, welcome.schedule, welcome.topology, colors)
        self._runs = id_ranges(welcome.members)
        # Every average of the epoch has the same exchanges, under one of a few plans.
        self._kept: dict[Rounds, list[Exchange]] = {}

    def begin(
        self, contribution: Contribution, number: int, digest: bytes
    ) -> tuple[Rounds, Trader]:
        """The plan for average `number`, and this agent's seats in it."""
        return contribution.begin(self.schedule, self.welcome.place)

    def steps_before(self, number: int) -> int:
        """How many averages a member that is in step has been in, before this one."""
        return self.welcome.steps + number - self.welcome.number

    def check_missed(self, averages: int) -> None:
        """Raises RefusedError if the ring must not have decided so many without this agent."""

    def admit(self, contribution: Contribution, number: int, turn: Turn | None) -> str | None:
        """Call this before an input goes out. If it gives a reason, the input must not."""
        return None

    def exchanges(self, plan: Rounds) -> Iterator[Exchange]:
        """This agent's part in each round."""
        if plan not in self._kept:
            moves = (plan.move(self.welcome.place, round + 1) for round in range(plan.rounds))
            exchanges = ((move, self.id_at(move.partner)) if move else None for move in moves)
            if plan.rounds > _MAX_KEPT_ROUNDS:
                return exchanges
            self._kept[plan] = list(exchanges)
        return iter(self._kept[plan])

    def id_at(self, place: int) -> int:
        for run in self._runs:
            if place <= len(run):
                break
            place -= len(run)
        return run[place - 1]
