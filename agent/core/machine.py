"""The agent's state machine: it takes each event, passes it to the right part, and reports."""

import hashlib
import math
from typing import NamedTuple

from msgspec.structs import replace

from ...protocol.addresses import COORDINATOR
from ...protocol.budget import fitted_text
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.machine import Context, Failed, Machine, Phases, Shortcut, Stopped
from ...protocol.messages import Dismiss, Leaving, Message, Profile, Report, State, Welcome
from ...protocol.pacing import LINGER_S, TIMER_SLACK_S
from ...protocol.text import spelled_out, unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import Envelope, encode
from ...values.contribution import Contribution
from .average import CurrentAverage, Stage
from .calls import Calls, Input, Outcome, Untold
from .coordinator import FollowedCoordinator, has_job_ended, is_passing
from .counted import CountedCalls
from .epoch import Sealer
from .journal import START_AFRESH, Journal, Write
from .named import NamedCalls, is_large
from .phases import TRANSITIONS, Departure, Event, Phase
from .record import Record, TurnRecord
from .rounds import Observer
from .sensor import Presence, Sensor

_NAMED_JOB = (
    "this job has a loop or names its turns, so this call takes none; make it inside a step, or "
    "give it turn="
)
_COUNTED_JOB = (
    "this job began with calls that name no turn, so this one takes none; leave out turn= and "
    "loop, or give turn= to those earlier calls too, at every agent"
)


class AgentConfig(NamedTuple):
    timeout_s: float
    join_timeout_s: float
    profile: Profile
    observer: Observer | None = None
    forever: bool = False
    # False for a sensor or a single value, whose calls may meet any step of the others.
    has_steps: bool = True


class AgentMachine(Machine):
    def __init__(
        self, context: Context, config: AgentConfig, sealer: Sealer, found: Write | None = None
    ) -> None:
        """`found` is what the agent's state folder holds, if it has one."""
        super().__init__(context)
        self._config, self._sealer, self._sensor = config, sealer, Sensor()
        record = Record(steps=0 if config.has_steps else None)
        self._journal = Journal(context, found, record)
        self._begin_job(record)

    def _begin_job(self, record: Record) -> None:
        context, config = self._context, self._config
        self._record, self._phase = record, Phases(TRANSITIONS, context)
        self._profile = self._sealer.renew(config.profile)
        self._coordinator = FollowedCoordinator(context, config.timeout_s, config.join_timeout_s)
        self._average = CurrentAverage(context, self._sealer, config.timeout_s, config.observer)
        self._journal.begin_job(record, self._average)
        self._calls = self._new_calls()
        # What the last report said, of all that must be reported when it changes.
        self._reported: object = None
        self._departure: Departure | None = None
        # Whether a report waits for the state folder.
        self._is_report_owed = False

    def _new_calls(self) -> Calls:
        parts = (self._context, self._record, self._average, self._journal)
        is_named = self._record.job.is_named
        return NamedCalls(*parts) if is_named else CountedCalls(*parts, self._sensor)

    @property
    def _is_member(self) -> bool:
        return self._phase.current is Phase.MEMBER

    # Events from the program

    def submit(
        self, given: Input, turn: Turn | None, now: float, *, timeout_s: float | None = None
    ) -> None:
        """Make a call. It ends with an `Outcome`, with `Failed`, or with `cancel`.

        It is for the driver to call `expire` after `timeout_s`.
        """
        self._context.now = now
        if self._admits(turn):
            if turn and not turn.is_average:
                self._average.hand_over.note_timeout(timeout_s)
            self._calls.submit(given, turn)
            if turn and is_large(given):  # Behind its own chunks, the call would seem late.
                self._report(only_news=True)
            self._work(now)

    def skip(self, turn: Turn | None, reason: str, now: float, is_refused: bool = False) -> None:
        """Take a turn with no input. Only a call of the wrong kind has an `Outcome`."""
        if self._admits(turn):
            self._calls.skip(turn, reason, is_refused)
            self._work(now)

    def cancel(self, reason: str, now: float) -> None:
        """The program has stopped waiting for its call."""
        self._calls.cancel(reason)
        self._work(now)

    def release_arrays(self) -> None:
        """A call that has lent its arrays is ending. This has no output."""
        self._average.release_arrays()

    def note_unseen_outcome(self, turn: Turn | None, outcome: Outcome, now: float) -> None:
        """The call was cancelled just after it got this outcome, so the program never saw it."""
        if self._calls.is_named == (turn is not None):
            self._calls.note_unseen_outcome(outcome)

    def expire(self, now: float) -> None:
        """The timeout of the awaited call has run out."""
        self._context.now = now
        self._calls.expire(self._coordinator)
        self._work(now)

    def note_reading(self, contribution: Contribution, age_s: float | None, now: float) -> None:
        """A sensor has a newer reading, which a counted call uses if its average starts over."""
        read_at = None if age_s is None else now - age_s
        self._calls.note_reading(contribution)
        if self._sensor.note_reading(contribution.form, read_at, bool(self._average.epoch)):
            self._become(Presence.RETURNING, now)

    def stand_aside(self, reason: str, now: float) -> None:
        self._sensor.excuse = spelled_out(reason, 200)
        self._become(Presence.ASIDE, now)

    def _become(self, presence: Presence, now: float) -> None:
        self._context.now = now
        if presence is not self._sensor.presence and not self._departure:
            self._sensor.presence = presence
            self._average.pause()
            self._report()

    def _admits(self, turn: Turn | None) -> bool:
        """Whether the job takes a call of this kind. If not, the call is refused."""
        if self._calls.is_named != (is_named := turn is not None):
            if self._calls.is_kind_fixed():
                self._refuse_call(is_named)
                return False
            self._use_kind(is_named)
        return True

    def _use_kind(self, is_named: bool) -> None:
        """Match calls by name, or by count, from now on. A call of the other kind is refused."""
        if self._calls.is_named != is_named:
            if is_named and self._calls.is_busy():
                self._record.lose_count()
            if self._calls.is_awaited():
                self._refuse_call(not is_named)
            self._record.turns = TurnRecord(forgotten=self._record.turns.forgotten)
            self._record.job.summary = None
            self._record.job.is_named = is_named
            self._calls = self._new_calls()

    def _refuse_call(self, is_named: bool) -> None:
        if not is_named:  # A lying hub could go back to counting, with the program a step ahead.
            self._record.lose_count()
        cure = f", or {START_AFRESH}" if self._record.restored else ""
        error = InputError(_COUNTED_JOB if is_named else _NAMED_JOB + cure, field="turn")
        self._context.tell(Outcome(error))

    # Leaving

    def leave(self, reason: str | None, is_bad_input: bool, now: float) -> None:
        """Leave in good order, or at once for a `reason`, which may be why a call withdrew."""
        self._context.now = now
        if reason is None or is_bad_input:
            reason = self._calls.withdrawal() or reason
        self._depart(reason, is_failure=False)

    def note_done(self, now: float) -> None:
        """The program has come to its end with no error. `leave` follows."""
        self._context.now = now
        self._journal.note_done()

    def abort(self, reason: str, now: float) -> None:
        self._depart(reason, is_failure=True)

    def give_up(self, error: RingError, now: float) -> None:
        self._context.now = now
        self._fail(error)

    def _depart(self, reason: str | None, is_failure: bool) -> None:
        if self._phase.current is Phase.GONE:
            return
        follows = self._coordinator.incarnation is not None
        # If the coordinator died half-way through a commit, its successor needs this agent.
        is_witness = follows and reason is None and self._record.job.history.latest
        wait_s = self._config.timeout_s if is_witness else LINGER_S if follows else LINGER_S / 2
        self._departure = Departure(self._context, reason, is_failure, wait_s)
        self._fire(Event.LEAVE)
        self.connected(self._context.now)
        has_coordinator_closed = not follows and self._average.epoch
        if is_failure or has_coordinator_closed:
            self._fire(Event.RELEASE)

    def _fail(self, error: RingError, reason: str | None = None) -> None:
        goes_on = self._config.forever and is_passing(error)
        if (goes_on or (self._sensor.is_in_use and has_job_ended(error))) and not self._departure:
            self._seek_next_job(error)
            return
        fault = self._average.ring_fault
        if fault and fault.is_timeout and not self._calls.is_busy():
            # The ring has ended before this agent made the call that timed out for the others.
            self._context.tell(Untold(fault.error()))
        self._context.tell(Failed(error))
        self._depart(reason or f"it gave up: {error}", is_failure=True)

    def _seek_next_job(self, error: RingError) -> None:
        """Leave, and come back as a new incarnation, as if the process had restarted."""
        context = self._context
        context.log(f"{error}; waiting for the next job", "WARNING")
        self._calls.lose_job(error)
        self._departure = Departure(context, "it was dismissed", is_failure=True, wait_s=0)
        self._report()
        self._average.links.want((), keeps_others=False)
        context.incarnation = hashlib.sha256(context.incarnation.encode()).hexdigest()[:16]
        self._begin_job(self._record.for_next_job())
        self.connected(context.now)

    def _fire(self, event: Event) -> None:
        was_member = self._is_member
        self._phase.fire(event)
        if self._phase.current is Phase.GONE:
            self._context.tell(Stopped())
        elif was_member and not self._is_member:
            self._average.pause()
            self._calls.note_work_stopped()
            self._coordinator.wait_to_rejoin()
            self._coordinator.pace.restart(self._context.now)

    # Events from the state folder, the carrier and the timer

    def note_written(self, problem: str | None, now: float) -> None:
        """The oldest `Write` has ended. If it has failed, `problem` says why."""
        self._context.now = now
        if problem and not self._journal.problem:
            self._context.log(problem, "WARNING")
        self._journal.note_written(problem)
        if self._phase.current is not Phase.GONE:
            self._calls.note_written()
            self._work(now)
            if self._is_report_owed:
                self._report(ask=True)

    def connected(self, now: float) -> None:
        self._context.now = now
        if self._phase.current is not Phase.GONE:
            self._report(ask=True)
            self._coordinator.pace.restart(now)

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        if self._average.note_link(peer, is_direct):
            self._coordinator.pace.restart(now)

    def tick(self, paused_s: float, now: float) -> None:
        self._context.now, coordinator, pace = now, self._coordinator, self._coordinator.pace
        coordinator.note_pause(paused_s)
        pace.catch_up(self._average.moved_at)
        if is_report_due := now + TIMER_SLACK_S >= self._calls.report_at:
            self._calls.report_at = math.inf
        if self._phase.current is not Phase.GONE:
            self._check_deadlines(now)
        if self._phase.current is not Phase.GONE:
            self._journal.retry()
            coordinator.log_wait(self._calls.is_awaited())
            is_held_up = now >= pace.retry_at
            ask = (is_held_up and self._retry(now)) or coordinator.has_rival
            if ask or pace.is_beat_due(now):
                self._report(ask or coordinator.is_quiet)
            elif is_held_up or is_report_due or not self._calls.is_busy():
                self._report(only_news=True)  # Otherwise, the next barrier is soon enough.
        pace.plan_tick(now)
        self._context.tick_at = min(pace.tick_at, self._calls.report_at)

    def _retry(self, now: float) -> bool:
        """Ask a partner again for what is overdue. True if the coordinator must be asked."""
        is_early = self._coordinator.pace.back_off(now)
        if not self._is_member:
            return True
        return not self._average.ask_again() and self._calls.is_busy() and is_early

    def _check_deadlines(self, now: float) -> None:
        average = self._average
        if self._departure:
            if now >= self._departure.go_at:
                self._fire(Event.RELEASE)
        elif not self._config.forever and (
            error := self._coordinator.overdue(self._is_member, average.number, average.round)
        ):
            self._fail(error)

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        if sender == COORDINATOR:
            if self._phase.current is not Phase.GONE:
                self._read(sender, payload)
            return
        try:
            if self._average.receive(sender, payload):
                self._coordinator.note_partner(sender)
                self._work(now)
        except RefusedError as error:
            if not self._departure:
                self._fail(error)

    # Messages from a coordinator

    def _on_message(self, sender: int, message: Message) -> None:
        own = (self._context.incarnation, self._coordinator.incarnation)
        if isinstance(message, State) and message.to in (None, own[0]):
            self._on_state(message)
        elif isinstance(message, Welcome) and (message.to, message.coordinator) == own:
            self._on_welcome(message)
        elif isinstance(message, Dismiss) and (message.to, message.coordinator) == own:
            self._on_dismiss(message)

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        refusal = self._coordinator.note_other_version(envelope.v)
        if envelope.to == self._context.incarnation and self._phase.current is Phase.SEARCHING:
            self._fail(refusal)

    def _on_state(self, state: State) -> None:
        coordinator, record, job = self._coordinator, self._record, self._record.job
        is_new = state.coordinator != coordinator.incarnation
        if is_new and not self._follow(state):
            return
        epoch = self._average.epoch
        is_own_epoch = bool(record.is_welcomed and epoch and state.epoch == epoch.welcome.epoch)
        is_latest = state.stamp > coordinator.echo
        coordinator.hear(state, is_own_epoch)
        if state.to and (self._calls.is_named or self._sensor.is_in_use):
            coordinator.wait_to_rejoin()  # Such an agent may rightly be left out for long.
        # A verdict shows which kind of call the job has.
        if state.verdict and state.verdict.turn and state.job and job.id in (None, state.job):
            self._use_kind(is_named=True)
        has_moved = self._calls.hear(state)
        if job.is_counted and self._calls.is_named:
            self._use_kind(is_named=False)
        if state.closed:
            coordinator.follow(None)
            record.forget_coordinator()
            self._fire(Event.CLOSE)
            return
        if state.founding and is_latest:
            job.founded = state.job
        if has_promised := record.promise(state.term):
            self._fire(Event.PROMISE)
        if is_own_epoch and state.number == self._average.number:
            has_moved |= self._calls.obey(state)
        if is_latest and self._is_member:
            if not is_own_epoch:
                self._fire(Event.OTHER_EPOCH)
        elif is_latest and is_own_epoch and self._phase.current is Phase.LEFT_OUT:
            self._fire(Event.OWN_EPOCH)
            has_moved = True
        if self._departure and not is_new:
            self._departure.hear(state, self._context.now)
        if record.store_proposal(state) or has_promised or is_new or state.ask:
            self._report(ask=is_new)
        if has_moved:
            self._work(self._context.now)

    def _follow(self, state: State) -> bool:
        """Follow the other coordinator that sent `state`, if it may. True if the agent now does."""
        pace = self._coordinator.pace
        if not self._coordinator.should_follow(state):
            # Reports on a shortcut do not reach this coordinator, however recent they are.
            is_unheard = self._average.links.has_shortcut and state.to is None
            is_unheard |= self._context.now - pace.reported_at >= pace.tick_s
            if is_unheard and not state.closed:
                self._report(ask=True)
            return False
        self._coordinator.follow(state.coordinator, state.status)
        self._record.forget_coordinator()
        self._fire(Event.FOLLOW)
        return True

    def _on_welcome(self, welcome: Welcome) -> None:
        job, now = self._record.job, self._context.now
        if welcome.joins != self._coordinator.joins or not self._record.accept_welcome(welcome):
            return
        try:
            self._calls.enter(
                self._sealer.enter(welcome, self._average.number, self._record.private)
            )
        except RefusedError as error:
            self._fail(error)
            return
        if job.is_counted or job.history.turn:
            self._use_kind(is_named=not job.is_counted)
        if self._sensor.enter(welcome.place.form):
            self._become(Presence.RETURNING, now)
        self._coordinator.hear_welcome(welcome)
        dialler = welcome.coordinator if self._profile.listens else None
        self._average.links.want(unpack_ids(welcome.place.direct), self._calls.is_named, dialler)
        self._fire(Event.WELCOME)
        self._work(now)
        for sender, payload in self._sealer.take_early():
            self.receive(sender, payload, now)

    def _on_dismiss(self, dismiss: Dismiss) -> None:
        self._calls.settle(dismiss.verdict)
        if dismiss.fault:
            self._fail(dismiss.fault.error(), "it was dismissed")
        elif self._departure:
            self._fire(Event.RELEASE)

    # Working and reporting

    def _work(self, now: float) -> None:
        """Do what can be done, and report on reaching a barrier."""
        context, calls, pace = self._context, self._calls, self._coordinator.pace
        context.now = now
        pace.restart(now)
        if calls.work(self._is_member):
            # Calls that follow each other quickly leave no time for a retry or a heartbeat to ask.
            self._report(ask=self._coordinator.is_answer_due, only_news=True)
        if calls.report_at < pace.tick_at:
            context.tick_at = calls.report_at

    def _uses_folder(self) -> bool:
        """Counted calls leave no job in a folder, so their ring need not wait for any."""
        return self._journal.has_folder and (
            self._calls.is_named or (self._config.has_steps and not self._calls.is_kind_fixed())
        )

    def _report(self, ask: bool = False, only_news: bool = False) -> None:
        context, coordinator, sensor = self._context, self._coordinator, self._sensor
        average, departure = self._average, self._departure
        position, call = self._calls.describe()
        news = (position, call, sensor.presence)
        if only_news and news == self._reported:
            return
        self._is_report_owed = not self._journal.covers_report(self._uses_folder())
        if self._is_report_owed:
            return
        self._reported, coordinator.pace.reported_at = news, context.now
        if (links := average.describe_links(coordinator.pace.beat_s)) and links.chunks:
            links.alive_at = coordinator.last_sign_of(links.waiting_for)
        report = Report(
            context.incarnation,
            context.stamp(),
            coordinator.incarnation,
            coordinator.echo,
            coordinator.joins,
            ask,
            position,
            call,
            links=links,
            forever=self._config.forever,
        )
        if not self._record.is_welcomed:
            self._add_past(report)
        if sensor.form or sensor.read_at is not None or sensor.presence is not Presence.TAKING_PART:
            report.reading = sensor.describe(context.now)
        # Under a limit on messages, an excuse and a reason to leave share one part.
        if departure:
            reason = departure.reason and fitted_text(departure.reason, average.part_bytes)
            report.leaving, report.call = Leaving(reason), replace(call, excuse=None)
        elif sensor.excuse:
            report.call = replace(call, excuse=fitted_text(sensor.excuse, average.part_bytes))
        if self._sealer.is_private:
            is_own_fault = average.stage is Stage.OWN_FAULT
            is_own_reason = departure is not None and departure.is_failure
            report = self._sealer.disclose(report, is_own_fault, is_own_reason)
        # Questions and heartbeats take the broker, so they pass a dead link and reach any rival.
        if only_news and not ask and self._is_member and average.links.has_shortcut:
            context.tell(Shortcut((COORDINATOR,), encode(report)))
        else:
            context.send(COORDINATOR, report)

    def _add_past(self, report: Report) -> None:
        """Add what an agent says only between epochs."""
        job, kept = self._record.job, self._journal.lasting_state()
        report.memory = self._record.memory(
            self._average.part_bytes, self._coordinator.has_slept, self._uses_folder(), kept
        )
        report.profile = self._profile
        if job.last_epoch:
            report.past = replace(job.last_epoch, verdict=job.history.latest, summary=job.summary)
