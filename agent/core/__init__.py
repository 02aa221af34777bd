"""The agent's state machine, which has no I/O and no clock. docs/design.md defines its words.

A driver calls one method of `AgentMachine` for each event, and then `take_output`. It sends the
messages that it gets, passes the events to the program, and sets a timer for `tick`.

States
    SEARCHING  The agent follows no coordinator.
    JOINING    It follows one, and has stopped all work of any earlier epoch for good.
    MEMBER     It has a place in that coordinator's epoch. It trades estimates in this phase only.
    LEFT_OUT   The coordinator names another epoch. That may be a late message, so it can resume.
    LEAVING    Its program is done. It stays to say so, and to tell a new coordinator what it knows.
    GONE       The driver may close.
Apart from its phase, the agent is always at one numbered average, which has a `Stage`.

Invariants
  - A result reaches the program only with a verdict for its epoch and number (`Calls.settle`).
  - An agent that has promised a new term does no more work in its old epoch, so the position that
    it reports stays true (`AgentMachine._work` and `CurrentAverage.pause`).
  - An agent that has finished an average cannot withdraw from it (`Stage.FINISHED`).
  - Estimates combine only if their epoch, number, exchange and digest agree (`Receiver`).
  - An input counts once at most. The agent remembers each epoch in which it sent the input, until
    it learns what that epoch decided (`CountedCall.sent_in`, `TurnRecord.sent`).
  - With a state folder, nothing is reported that a restart could forget (`Journal`).

One average, from start to end
 1. The agent joins. `_on_state` follows a coordinator and promises its term. `_on_welcome` makes
    an `Epoch`, which derives the agent's plan from its place i, Pre(i) and Post(i).
 2. The program gives a number. `AgentMachine.submit` passes it, as a `Contribution`, to
    `CountedCalls.submit`, or with `turn=` to `NamedCalls.submit`.
 3. `AgentMachine._work` runs after each event that may let the agent move. It calls `Calls.work`,
    which calls `CurrentAverage.advance` once the input may go out.
 4. That starts an `AverageRounds`. In each round, `RoundRunner.advance` gives the agent's estimate
    to `Sender.offer`, and returns if the partner's estimate has yet to come.
 5. The partner's chunk comes through `AgentMachine.receive` and `CurrentAverage.receive` to
    `Receiver.put`. `RoundRunner.advance` goes on, and the plan's `Seats.absorb` mixes the two
    estimates. `_work` runs again once the agent waits for no partner.
 6. At the barrier after each round, `AgentMachine._report` tells the coordinator. Its `State`
    comes to `_on_state`, and `Calls.obey` releases the next round.
 7. After the last round, `AverageRounds.finish` turns the estimate into the result. The agent
    keeps that back, and reports that it stands at the last barrier.
 8. A `State` brings the verdict. `Calls.hear` passes it to `Calls.settle`, which tells the driver
    an `Outcome` with the result. The agent is now at the next number.

Files
    machine      takes each event, and reports      calls      what the two kinds of call share
    phases       the transitions between states     counted    calls that meet by their count
    coordinator  whom it follows, and its timers    named      calls that meet by `turn=`
    record       what it remembers and promises     sensor     readings, and standing aside
    journal      what must be in the state folder   states     a state, and how new it is
    epoch        its place, partners and privacy    sync       how the members choose one state
    average      the stages of the current average  hand_over  a state that takes several syncs
    rounds       the way through a plan's rounds
`Calls` is the base of `CountedCalls` and `NamedCalls`, which each have their own `work`, `obey` and
`settle`. `Sender` and `Receiver` are in agent/exchange/, and `Seats` is in algorithm/plan.py.
"""

from .calls import Input, Outcome, Untold
from .coordinator import RingSize, is_passing
from .epoch import Sealer
from .journal import START_AFRESH, Saved, Write
from .machine import AgentConfig, AgentMachine
from .named import NewestTurn
from .rounds import Observer
from .states import KeptState, SyncState
from .sync import Choice, LoopSync, Tally

__all__ = [
    "START_AFRESH",
    "AgentConfig",
    "AgentMachine",
    "Choice",
    "Input",
    "KeptState",
    "LoopSync",
    "NewestTurn",
    "Observer",
    "Outcome",
    "RingSize",
    "Saved",
    "Sealer",
    "SyncState",
    "Tally",
    "Untold",
    "Write",
    "is_passing",
]
