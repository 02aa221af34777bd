"""The coordinator's state machine, which has no I/O and no clock. docs/design.md defines its words.

The coordinator never sees an input. It chooses the members of each epoch, holds them at barriers,
and gives each average one verdict. A driver runs it just as it runs an agent's machine.

States
    GATHERING  There is no epoch. It waits for enough agents, or for an earlier coordinator's.
    PREPARING  It has announced a new term, and waits for the agents to stop and promise it.
    PROPOSING  An average may have been decided earlier. It waits for the agents to store that.
    RUNNING    An epoch is open, and its barrier gives the verdicts.
    ENDING     The ring is over. It stays until the agents have heard why.
    ENDED      The driver may close.
An agent's latest report says all that the coordinator needs to know of it. So `_review`, which
moves it from phase to phase, looks only at how things stand, and may be called at any time.

Invariants
  - A verdict needs every member at the last barrier, each with a result or each with the same
    fault (`Barrier.verdict`). So any one member's report shows which verdict there can have been.
  - No epoch opens while an earlier one may have decided its first number (`Ledger.in_doubt`).
  - No epoch opens while another coordinator may have taken the job over (`Witnesses.is_sure`).
  - Timers choose members, and never a verdict: `barrier`, `ledger` and `witnesses` read no clock.

One average, from start to end
 1. Each report comes to `CoordinatorMachine._on_report`, which admits its agent to `Attendance`.
 2. `Forming.gather` waits for enough agents, and `Ring.prepare` announces a new term.
 3. `Forming.agree` waits for their promises. `Forming._open` then makes the epoch's `Barrier`, and
    sends each member its place, in `send_welcomes`.
 4. The members trade estimates. Each reports the end of a round, which `Running.arrive` passes to
    `Barrier.arrive`. After the last of them, a `State` to all releases the next round.
 5. Each member reports that it stands at the last barrier, with a summary of its result. After the
    last of them, `Barrier.verdict` gives the verdict.
 6. `Running._commit` records that in the `Ledger` and broadcasts it, and `Publisher.publish_own`
    tells the driver a `Result`. The next average begins at 4, in the same epoch.
If a member is lost or an agent waits to join, `Running.review` closes the epoch with
`Ring.prepare`, and the ring goes on from 3.

Files
    machine     takes each event, and admits agents   barrier     an epoch's rounds and verdicts
    config      the ring's settings                   ledger      what is decided, and recovery
    ring        the phases, what they share, the end  jobs        which job it is, and its voters
    attendance  who is present, and how long to wait  witnesses   whether it may lead the job
    forming     GATHERING, PREPARING and PROPOSING    health      failures, and who was left out
    welcomes    what each new member is told          publishing  results, and the ring's status
    running     RUNNING, and shortcuts to the agents  rivals      a leader among other coordinators
    turns       which named turn is next              standby     a coordinator that waits to lead
"""

from .jobs import Floor, FloorMoved
from .machine import CoordinatorMachine
from .ring import Ending
from .standby import StandbyMachine

__all__ = ["CoordinatorMachine", "Ending", "Floor", "FloorMoved", "StandbyMachine"]
