"""Car chargers share a street's power limit, by ADMM, and never pass it, whoever dies.

    ringavg launch -n 6 --private --min-agents 3 --state-dir state/chargers \
        -- python examples/chargers/main.py

It runs until Ctrl-C. Kill or freeze a home, and its group of three falls back while the other group
takes up the slack. The state holds only totals, so no home's demand is in it. The chargers are
simulated, in the folder `wallboxes`.

ADMM (Boyd et al. 2011, section 7.3) finds what each home should ask for. On the way the asks can
add up to more than the limit, so they are not setpoints. These rules keep the true total within it:

1. Every setpoint is a lease. A charger whose lease runs out falls back by itself. That may happen
   to any home at any time, so no setpoint is below the fallback share, and that share is reserved
   for each absent home.
2. Only power that has already been given up is handed out. Each home bids with what it holds, as
   read from its charger, and the raises share what those holdings leave free. So the total is safe
   whichever homes get the new state, and in whatever order.
3. A lease counts from the bid, and the charger is told when it ends, not how long it lasts. So a
   home that was frozen cannot use an old grant when it wakes.
4. A home takes a setpoint only from a step that had its bid. One that was left out gets the state
   too, but no lease. Nor does one that has just started, whose first state may be an old one.
5. A home takes a raise only once it has seen the same members for longer than a lease. The leases
   of the absent began before that, so they have run out, and those homes hold just their reserve.

Call a home's claim the most that it may yet draw on the bids that it has made. Only a raise adds to
a claim. At that moment each absent home claims its reserve (4, 5), and each member at most what it
held and its part of what was free (2). No later step can have raised a claim already: it would have
left this home out, and waited until this very lease was over (3, 5). So the claims fit the limit.

The homes' clocks need not agree, but must run at the same rate to within 5%. A real charger takes
time to ramp down: add that time to HANDOVER_S, and bid with the greater of setpoint and draw.
"""

import math
import os
import sys
import time
from pathlib import Path

import numpy as np
from wallbox import FALLBACK_KW, Wallbox

from ringavg import BlockingAgent

LIMIT_KW = 24.0
PERIOD_S, TIMEOUT_S, LEASE_S = 0.1, 1.0, 2.0
HANDOVER_S = 1.05 * LEASE_S
PENALTY = 1.5  # ADMM's rho.

# `price` is ADMM's scaled dual variable, and `pressure` adds its latest change. `granted` is the
# part of each raise that fits. `since` is the version at which the members last changed.
START = {"price": 0.0, "pressure": 0.0, "granted": 0.0, "members": (), "since": 0}


def own_demand(id: int) -> tuple[float, float]:
    """Stands in for a car. To get x kW costs its owner urgency * (wanted - x)**2 / 2."""
    cars = [(11.0, 1.5), (22.0, 0.6), (11.0, 1.2), (7.4, 3.0), (11.0, 1.7), (3.7, 1.0)]
    wanted_kw, urgency = cars[id % 6 - 1]
    return float(os.environ.get("WANTED_KW", wanted_kw)), urgency


def available_kw(ring) -> float:
    return LIMIT_KW - FALLBACK_KW * len(ring.absent)


class Home:
    """What is a home's own. The step only reads it, so a step that is given up leaves no trace."""

    def __init__(self, id: int, charger: Wallbox) -> None:
        self.id, self.charger = id, charger
        self.wanted_kw, self.urgency = own_demand(id)
        self.held_kw, self.asked_kw, self.lease_ends = charger.draw_kw(), FALLBACK_KW, -math.inf
        self.line_up, self.may_raise_at = None, math.inf

    @property
    def raise_kw(self) -> float:
        return max(self.asked_kw - self.held_kw, 0.0)

    def step(self, ring, state: dict) -> dict:
        asked, held, raises = ring.sum([self.asked_kw, self.held_kw, self.raise_kw])
        free = max(available_kw(ring) - held, 0.0)
        price = max(state["price"] + (asked - available_kw(ring)) / len(ring.members), 0.0)
        return {
            "price": price,
            "pressure": 2 * price - state["price"],
            "granted": free / raises if raises > free else 1.0,
            "members": ring.members,
            "since": state["since"] if ring.members == state["members"] else ring.version,
        }

    def obey(self, state: dict) -> None:
        if (line_up := (state["members"], state["since"])) != self.line_up:
            self.line_up, self.may_raise_at = line_up, time.monotonic() + HANDOVER_S
        if self.id in state["members"]:
            granted = state["granted"] if time.monotonic() > self.may_raise_at else 0.0
            setpoint_kw = min(self.asked_kw, self.held_kw) + granted * self.raise_kw
            self.charger.set(setpoint_kw, until=self.lease_ends)

    def bid(self, state: dict) -> None:
        targets = [self.wanted_kw, self.asked_kw - state["pressure"]]
        best_kw = np.average(targets, weights=[self.urgency, PENALTY])
        self.asked_kw = max(min(best_kw, self.wanted_kw), FALLBACK_KW)
        self.held_kw, self.lease_ends = self.charger.draw_kw(), time.monotonic() + LEASE_S


def main() -> None:
    with BlockingAgent(forever=True) as agent:
        if agent.ring_size * FALLBACK_KW > LIMIT_KW:
            sys.exit(f"{LIMIT_KW} kW cannot give {agent.ring_size} homes {FALLBACK_KW} kW each")
        home, shown = Home(agent.id, Wallbox(Path("wallboxes", str(agent.id)))), None
        for state in agent.loop(home.step, START, every=PERIOD_S, timeout=TIMEOUT_S):
            home.obey(state)
            home.bid(state)
            if (news := f"{home.held_kw:.1f} kW; homes {state['members']} take part") != shown:
                print(shown := news)


if __name__ == "__main__":
    main()
