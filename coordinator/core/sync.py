"""Whose state a `sync` hands out, and at which turn."""

from collections.abc import Mapping

from ...protocol.messages import Go, Report
from ...protocol.turns import NO_TURN, Turn


def sync_for(callers: Mapping[int, Report], newest: Turn | None) -> Go:
    """The state is that of a caller which got the ring's newest result, or else the furthest on.

    Among holders the turn is the median, so that one whose clock runs ahead cannot move the ring.
    It is never one that the ring has committed or gone past.
    """
    newest = newest or NO_TURN
    turns = {agent: report.turn or NO_TURN for agent, report in callers.items()}
    holders = [agent for agent, report in callers.items() if report.holds == newest]
    # One that has missed a result since its last sync may hold the newest, and yet be stale.
    holders = [agent for agent in holders if callers[agent].gapless] or holders
    if len(holders) == 1:
        others = [turn for agent, turn in turns.items() if agent not in holders and turn > newest]
        turn = min(turns[holders[0]], max(others, default=turns[holders[0]]))
    else:
        held = sorted(turns[agent] for agent in holders)
        turn = held[(len(held) - 1) // 2] if held else max(turns.values())
    source = min(holders or turns, key=lambda agent: (turns[agent] != turn, agent))
    if turn <= newest:
        turn = Turn((newest.parts[0] + 1, *turn.parts[1:]), False)
    return Go(turn, source)
