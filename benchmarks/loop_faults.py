"""What late agents, kills and outages cost a 100 ms loop."""

import contextlib
import shutil
import time
from collections.abc import Sequence

from .loop_rig import IDS, PATIENCE_S, Card, LoopRing
from .looper import PERIOD_S, period_at
from .report import target
from .rig import NFT

LATE_S = 0.05
OUTAGE_S = 2.0


def _sleep_into_period(offset_s: float) -> float:
    at = (period_at(time.time()) + 1) * PERIOD_S + offset_s
    time.sleep(max(at - time.time(), 0))
    return at


def late(turns: int) -> None:
    periods = 10 * turns
    with LoopRing(late_s=LATE_S) as ring:
        began = _sleep_into_period(PERIOD_S / 2)
        lost = ring.lost(IDS[:4], began, began + periods * PERIOD_S)
    case = "one agent is always late: % of periods with a step at the other four"
    target(case, [100 * (1 - lost / periods)], least=99)


def agent_faults(turns: int) -> None:
    """Each fault lasts until the agent is back in a step, so its return is counted too."""
    lost: dict[str, list[float]] = {}
    with LoopRing() as ring:
        faults = {
            "killed, and restarted at once": (ring.killed, 0.0),
            "killed, and restarted later": (ring.killed, OUTAGE_S),
            "frozen": (ring.frozen, OUTAGE_S),
        }
        for turn in range(turns):
            # A step's average and its sync take the first milliseconds of a period.
            id, offset_s = (1, 3, 5)[turn], (0.002, 0.006, 0.05)[turn]
            others = [other for other in IDS if other != id]
            for how, (fault, away_s) in faults.items():
                began = _sleep_into_period(offset_s)
                with fault(id):
                    time.sleep(away_s)
                ring.settle()
                lost.setdefault(how, []).append(ring.lost(others, began, time.time()))
    for how, periods in lost.items():
        target(f"an agent is {how}: periods lost to the others, at worst", [max(periods)], most=2)


def _outage(
    ring: LoopRing, case: str, fault: contextlib.AbstractContextManager[None], ids: Sequence[int]
) -> tuple[float, float]:
    """Times the misses of these agents during a fault. Gives the times of its start and end."""
    began = _sleep_into_period(0.002)
    with fault:
        time.sleep(OUTAGE_S)
        ended = time.time()
    back_s = ring.settle()
    found = [ring.lateness_s(id, began, ended) for id in ids]
    # On direct links, steps go on for a while when the broker is silent.
    states = (sum(began < state.at < ended for state in ring.states(id)) for id in ids)
    events = min(len(misses) + count for misses, count in zip(found, states, strict=True))
    share = events / (OUTAGE_S / PERIOD_S)
    target(f"{case}: misses or states for each period, at the least", [share], least=0.9)
    latest_s = max(max(each, default=0) for each in found)
    target(f"{case}: ms by which on_miss is late, at worst", [1000 * latest_s], most=30)
    target(f"{case}: seconds from its end to a step of all", [back_s], most=PATIENCE_S)
    return began, ended


def outages() -> None:
    if not (NFT and shutil.which("unshare") and shutil.which("nsenter")):
        raise SystemExit("loop-outages needs nft, unshare and nsenter")
    with LoopRing(is_isolated=True) as ring:
        for name in ("broker", "coordinator"):
            for fault in (ring.frozen, ring.killed, ring.unplugged):
                _outage(ring, f"the {name} is {fault.__name__}", fault(name), IDS)
        for fault in (ring.frozen, ring.killed):
            _outage(ring, f"three of five agents are {fault.__name__}", fault(*IDS[2:]), IDS[:2])


def blocked_disk() -> None:
    with Card() as card:
        folders = {id: card.path.parent / f"agent-{id}" for id in IDS} | {1: card.path / "agent"}
        with LoopRing({**folders}) as ring:
            case = "an agent's disk is blocked"
            began, ended = _outage(ring, case, card.blocked(), IDS[:1])
            target(
                f"{case}: periods lost to the others", [ring.lost(IDS[1:], began, ended)], most=2
            )
