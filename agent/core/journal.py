"""What of the `Record` must be in the agent's state folder before the agent acts on it.

To write every change would take a flush for each average. So the folder holds only bounds, which
are raised ahead of need: a ballot that the agent may have promised, and a number and a turn that it
may have reached. A restarted agent votes with those, and the coordinator goes on from past them
(coordinator/core/ledger.py). Three things wait for the disk:

- A report waits until the folder has its ballot, its job and its number (`covers_report`). The
  ballot matters even before the first job, since terms tell which of two jobs is the later. A
  named input waits for the same.
- A result is reported only once the folder has its turn, and a loop's state (`covers_turn`).
- A private input is sent only once the folder has its group, and its turn (`covers_turn` too) or
  the number of its counted call (`covers_counted`).

The machine tells each `Write` to its driver, which answers with `note_written`. It goes on with its
heartbeats meanwhile, since a large state may take long. Counted calls leave no job in the folder.
An agent with no folder never has to wait.
"""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from ...protocol.machine import Context
from ...protocol.messages import TERMS_IN_BALLOT, Accepted, StoredJob
from ...protocol.turns import NO_TURN, Turn
from .average import CurrentAverage
from .record import Record
from .states import KeptState

# The advice that several errors give.
START_AFRESH = "stop the ring and remove its state folders"
# How many averages ahead the bound on numbers is set.
_NUMBERS_AHEAD = 1_000
_FIRST_RETRY_S, _LAST_RETRY_S = 0.5, 16.0


class Saved(Struct, frozen=True):
    """The record as a folder holds it."""

    highest: int = 0
    job: StoredJob | None = None
    accepted: Accepted | None = None
    # In this job or an earlier one, a private input may have been sent for turns up to this.
    sent: Turn = NO_TURN
    # The job and number of the latest counted one, and the agent's private group.
    counted: tuple[str, int] | None = None
    group: tuple[tuple[int, str], ...] = ()


class Write(NamedTuple):
    """An event: put this in the folder, all or nothing. With no `kept`, the old state stays."""

    saved: Saved = Saved()
    kept: KeptState | None = None


class Journal:
    def __init__(self, context: Context, found: Write | None, record: Record) -> None:
        """`found` is what the folder held at the start, or None. `record` is still blank."""
        self._context, self._record, self.has_folder = context, record, found is not None
        # What the folder is known to hold, and the writes that are under way, the oldest first.
        self._saved, self._kept = found or Write()
        self._writes: list[Write] = []
        # Why the latest write has failed, until another succeeds.
        self.problem: str | None = None
        self._retry_at, self._retry_s = 0.0, _FIRST_RETRY_S
        self._is_done, self._counted = False, self._saved.counted
        record.kept = self._kept
        record.private.turn, record.private.group = self._saved.sent, self._saved.group

    @property
    def is_writing(self) -> bool:
        return bool(self._writes)

    def begin_job(self, record: Record, average: CurrentAverage) -> None:
        """Give the job's record what it would find after a restart, and keep track of it."""
        is_later_job = self.has_folder and record is not self._record
        saved = self._wanted(_NUMBERS_AHEAD) if is_later_job else self._saved
        record.counted_before = saved.counted
        record.highest, record.restored = saved.highest, saved.job
        record.job.history.accepted = saved.accepted
        self._record, self._average = record, average
        # The highest turn of this job that it has been asked to cover.
        self._turn = NO_TURN

    def _wanted(self, numbers_ahead: int) -> Saved:
        """What the folder should hold now."""
        record = self._record
        job, proposal, stored = record.job, record.proposal, record.restored
        if last := job.last_epoch:
            assert job.id
            epoch, latest = self._average.epoch, job.history.latest
            has_decided = epoch and latest and latest.epoch == epoch.welcome.epoch
            voters = last.voters[-1:] if has_decided else last.voters
            stored = StoredJob(job.id, last.term, voters, 0, NO_TURN) if job.is_named else None
        if stored and stored.id == job.id:
            verdict, before = proposal.verdict if proposal else None, self._saved.job
            turns = [stored.turn, self._turn, job.history.turn, verdict.turn if verdict else None]
            turns.append(before.turn if before and before.id == job.id else None)
            number = max(self._average.number, verdict.number if verdict else 0) + numbers_ahead
            stored = replace(
                stored, number=max(number, stored.number), turn=max(filter(None, turns))
            )
        sent = max(self._saved.sent, self._turn)
        if stored and self._is_done:
            stored, sent = replace(stored, done=True), NO_TURN
        private = (sent, self._counted, record.private.group)
        return Saved(record.highest, stored, record.newest_accepted(record.kept), *private)

    def lasting_state(self) -> KeptState | None:
        """The newest state that a sync may have committed with this agent as a member."""
        return self._kept if self.has_folder else self._record.kept

    def covers_report(self, may_name_turns: bool) -> bool:
        """Whether a report may go out. If not, a write has been asked for."""
        if not self.has_folder:
            return True
        wanted, saved = self._wanted(0), self._saved
        is_covered = wanted.job is saved.job
        if wanted.job and saved.job:
            is_covered = _identity(wanted.job) == _identity(saved.job)
            is_covered &= wanted.job.number <= saved.job.number
            if self._record.proposal:
                is_covered &= (wanted.job.turn, wanted.accepted) == (saved.job.turn, saved.accepted)
        if wanted.job or may_name_turns:
            is_covered &= wanted.highest // TERMS_IN_BALLOT <= saved.highest // TERMS_IN_BALLOT
        if not is_covered:
            self._write_when_free()
        return is_covered

    def covers_turn(self, turn: Turn, ahead: Turn) -> bool:
        """Whether the folder has this turn. If not, one that reaches `ahead` has been asked for."""
        if not self.has_folder:
            return True
        job, has_state = self._saved.job, self._record.kept is self._kept
        is_current = job and job.id == self._record.job.id and self._has_group()
        if job and is_current and has_state and turn <= min(job.turn, self._saved.sent):
            return True
        self._turn = max(self._turn, ahead)
        self._write_when_free()
        return False

    def covers_counted(self) -> bool:
        """The same for the current average of counted calls."""
        if not self.has_folder:
            return True
        assert self._record.job.id
        job, number = self._record.job.id, self._average.number
        # A lying hub may lead a restarted agent back to an earlier number, but the bound stays.
        if not (self._counted and self._counted[0] == job and self._counted[1] > number):
            self._counted = (job, number)
        if not (is_covered := self._saved.counted == self._counted and self._has_group()):
            self._write_when_free()
        return is_covered

    def _has_group(self) -> bool:
        return self._saved.group == self._record.private.group

    def retry(self) -> None:
        """Write again, if the latest write has failed long enough ago."""
        if self.problem:
            self._write_when_free()

    def note_done(self) -> None:
        """The program has come to its end, so its turns need not bind a program that runs later."""
        if self.has_folder and self._record.kept is None and self._wanted(0).job:
            self._is_done = True
            self._write()

    def _write_when_free(self) -> None:
        if not self._writes and self._context.now >= self._retry_at:
            self._write()

    def _write(self) -> None:
        """A new state goes with the record, lest the folder tell of a state that it lacks."""
        kept = self._record.kept if self._record.kept is not self._kept else None
        self._writes.append(Write(self._wanted(_NUMBERS_AHEAD), kept))
        self._context.tell(self._writes[-1])

    def note_written(self, problem: str | None) -> None:
        write, self.problem = self._writes.pop(0), problem
        if problem:
            self._retry_at = self._context.now + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LAST_RETRY_S)
        else:
            self._saved, self._kept = write.saved, write.kept or self._kept
            self._retry_s = _FIRST_RETRY_S


def _identity(job: StoredJob) -> object:
    return job.id, job.voters, job.done
