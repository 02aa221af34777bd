"""The agent's state machine: joining, reporting, asking again, and leaving.

`phases` has its transitions. An agent works only as a MEMBER. When it turns to another coordinator
or promises a new term, it stops where it stands, so what it then reports stays true.

Beside the events of every machine, it tells `Outcome`, `RingSize`, `NewestTurn`, `CountLost` and
`MissedTimeout`.
"""

import hashlib
import math
from typing import NamedTuple

from ...protocol.addresses import COORDINATOR
from ...protocol.errors import InputError, RefusedError, RingError
from ...protocol.machine import Context, Failed, Machine, Phases, Stopped
from ...protocol.messages import (
    VERSION,
    Describe,
    Dismiss,
    Message,
    Probe,
    Profile,
    State,
    Want,
    Welcome,
)
from ...protocol.pacing import LINGER_S, TIMER_SLACK_S
from ...protocol.text import printable, unpack_ids
from ...protocol.turns import Turn
from ...protocol.wire import Envelope, decode_chunk, is_chunk
from ...values.contribution import Contribution
from ..exchange.links import DirectLinks
from ..exchange.receiver import Receiver
from ..exchange.sender import Sender
from .attempt import Observer
from .average import CurrentAverage, Input
from .calls import Outcome
from .counted import CountedStanding
from .named import OLD_COORDINATOR, NamedStanding
from .phases import TRANSITIONS, Event, Phase
from .promises import Promises
from .reporter import Departure, Reporter, Sensor
from .sealer import Sealer
from .standing import Presence, Standing
from .watch import CoordinatorWatch, is_passing, other_version

_NO_DIRECT_LINKS = (
    "the coordinator runs version 0.1, so all trade through the broker; upgrade it for direct links"
)
_NAMED_JOB = "this job names its turns, so this call takes none; give it turn="
_COUNTED_JOB = (
    "this job began with calls that name no turn, so this one takes none; leave out turn=, or give "
    "it at every call of every agent"
)
_NO_STANDING_ASIDE = (
    "the coordinator runs version 0.1, which cannot obey --max-age or --range; upgrade it"
)


class AgentConfig(NamedTuple):
    timeout_s: float
    join_timeout_s: float
    profile: Profile
    observer: Observer | None = None
    forever: bool = False


class MissedTimeout(NamedTuple):
    """The ring ended before this agent made the call that timed out for the others."""

    error: RingError


class AgentMachine(Machine):
    def __init__(self, context: Context, config: AgentConfig, sealer: Sealer) -> None:
        super().__init__(context)
        self._config = config
        self._sealer = sealer
        self._assemble(Sensor())

    def _assemble(self, sensor: Sensor) -> None:
        context, config, sealer = self._context, self._config, self._sealer
        self._phase = Phases(TRANSITIONS, context)
        self._watch = CoordinatorWatch(context, config.timeout_s, config.join_timeout_s)
        self._promises = Promises()
        self._links = DirectLinks(context)
        self._sender = Sender(context, self._links, sealer.seal)
        self._receiver = Receiver(context, self._links, self._sender, config.timeout_s)
        self._average = CurrentAverage(context, self._sender, self._receiver, config.observer)
        self._standing: Standing = CountedStanding(context, self._average, None)
        profile = sealer.profile(config.profile)
        parts = (self._promises, self._standing, self._average, self._receiver, self._links)
        self._reporter = Reporter(
            context, profile, config.forever, sealer, self._watch, *parts, sensor
        )
        # Set from LEAVING on.
        self._departure: Departure | None = None

    def submit(self, given: Input, turn: Turn | None, now: float) -> None:
        """Make a call. It ends with an `Outcome`, with `Failed`, or with `cancel`."""
        self._context.now = now
        if self._admits(turn):
            self._standing.submit(given, turn)
            self._work(now)

    def skip(self, given: Input | None, turn: Turn | None, reason: str, now: float) -> None:
        """Make a call and cancel it at once. Only one of the wrong kind has an `Outcome`."""
        if self._admits(turn):
            self._standing.skip(given, turn, reason)
            self._work(now)

    def _admits(self, turn: Turn | None) -> bool:
        """A job's turns are all named or all counted. A call of the other kind takes no turn."""
        if self._standing.is_named == (turn is not None):
            return True
        if self._standing.is_kind_fixed:
            self._refuse_kind(is_named=turn is not None)
            return False
        self._pair_calls(by_name=turn is not None)
        return True

    def _pair_calls(self, by_name: bool) -> None:
        if (before := self._standing).is_named != by_name:
            if before.is_awaited:
                self._refuse_kind(before.is_named)
            kind = NamedStanding if by_name else CountedStanding
            self._standing = self._reporter.standing = kind(self._context, self._average, before)

    def _refuse_kind(self, is_named: bool) -> None:
        epoch, message = self._average.epoch, _NAMED_JOB
        if is_named:
            is_old = epoch and not epoch.coordinator_abilities.names_turns
            message = OLD_COORDINATOR if is_old else _COUNTED_JOB
        self._context.tell(Outcome(InputError(message, field="turn")))

    def cancel(self, reason: str, now: float) -> None:
        self._standing.cancel(reason)
        self._work(now)

    def note_unseen_outcome(
        self, given: Input, turn: Turn | None, outcome: Outcome, now: float
    ) -> None:
        if self._standing.is_named == (turn is not None):
            self._standing.note_unseen_outcome(given, outcome)

    def interrupt(self, reason: str, now: float) -> None:
        self._standing.interrupt(reason)
        self._work(now)

    def expire(self, now: float) -> None:
        self._context.now = now
        self._standing.expire(self._watch)
        self._work(now)

    def note_reading(self, contribution: Contribution, age_s: float | None, now: float) -> None:
        epoch, before = self._average.epoch, self._reporter.sensor.form
        self._reporter.sensor = Sensor(None if age_s is None else now - age_s, contribution.form)
        self._standing.note_reading(contribution)
        # With a new form it waits for a new epoch, for which the coordinator compares the forms.
        is_compared = epoch and epoch.coordinator_abilities.compares_forms
        has_new_form = is_compared and before not in (0, contribution.form)
        if has_new_form or self._standing.presence is Presence.ASIDE:
            self._become(Presence.RETURNING, now)

    def stand_aside(self, reason: str, now: float) -> None:
        self._reporter.sensor.excuse = printable(printable(reason), 200)
        self._become(Presence.ASIDE, now)

    def _become(self, presence: Presence, now: float) -> None:
        self._context.now = now
        if presence is not self._standing.presence and not self._departure:
            self._standing.presence = presence
            self._report()

    def leave(self, reason: str | None, is_bad_input: bool, now: float) -> None:
        """Leave in good order, or at once for a `reason`. A withdrawn call may give a better."""
        self._context.now = now
        if reason is None or is_bad_input:
            reason = self._standing.withdrawal or reason
        self._depart(reason, is_failure=False)

    def abort(self, reason: str, now: float) -> None:
        self._depart(reason, is_failure=True)

    def _depart(self, reason: str | None, is_failure: bool) -> None:
        if self._phase.current is Phase.GONE:
            return
        context, coordinator = self._context, self._watch.coordinator
        # If the coordinator died half-way through a commit, its successor needs this agent.
        is_witness = coordinator and reason is None and self._standing.history.latest
        wait_s = self._config.timeout_s if is_witness else LINGER_S if coordinator else LINGER_S / 2
        reason = reason and printable(printable(reason), 500)
        go_at = context.now + wait_s
        self._departure = Departure(reason, is_failure, context.stamp(), go_at, latest=go_at)
        self._fire(Event.LEAVE)
        self.connected(context.now)
        has_closed = coordinator is None and self._average.epoch
        if is_failure or has_closed:
            self._fire(Event.RELEASE)

    def _fail(self, error: RingError, reason: str | None = None) -> None:
        if self._config.forever and is_passing(error) and not self._departure:
            self._begin_again(error)
            return
        fault = self._average.ring_fault
        if fault and fault.is_timeout and not self._standing.is_busy:
            self._context.tell(MissedTimeout(fault.error()))
        self._context.tell(Failed(error))
        self._depart(reason or f"it gave up: {error}", is_failure=True)

    def _begin_again(self, error: RingError) -> None:
        """Become a new incarnation, as if the process had restarted, and look for the next job."""
        context, presence = self._context, self._standing.presence
        context.log(f"{error}; waiting for the next job", "WARNING")
        self._standing.lose_job(error)
        self._reporter.send(Departure("it was dismissed", True, context.stamp(), context.now))
        self._links.want((), keeps_others=False)
        context.incarnation = hashlib.sha256(context.incarnation.encode()).hexdigest()[:16]
        self._sealer.renew()
        self._assemble(self._reporter.sensor)
        self._standing.presence = presence
        self.connected(context.now)

    def _fire(self, event: Event) -> None:
        was_member = self._phase.current is Phase.MEMBER
        self._phase.fire(event)
        if self._phase.current is Phase.GONE:
            self._context.tell(Stopped())
        elif was_member and self._phase.current is not Phase.MEMBER:
            self._watch.wait_to_rejoin()
            self._watch.pace.restart(self._context.now)

    def connected(self, now: float) -> None:
        self._context.now = now
        if self._phase.current is not Phase.GONE:
            self._report(ask=True)
            self._watch.pace.restart(now)

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        self._links.note(peer, is_direct)
        if not is_direct and self._receiver.lose_link(peer):
            self._watch.pace.restart(now)

    def tick(self, paused_s: float, now: float) -> None:
        self._context.now, watch, pace = now, self._watch, self._watch.pace
        watch.note_pause(paused_s)
        if is_report_due := now + TIMER_SLACK_S >= self._standing.report_at:
            self._standing.report_at = math.inf
        if self._phase.current is not Phase.GONE:
            self._check_deadlines(now)
        if self._phase.current is not Phase.GONE:
            watch.log_wait(self._standing.is_awaited)
            is_held_up = now >= pace.retry_at
            ask = (is_held_up and self._retry(now)) or watch.has_rival
            if ask or pace.is_beat_due(now):
                self._report(ask or watch.is_quiet)
            elif is_held_up or is_report_due or not self._standing.is_busy:
                self._reporter.send_news(self._departure)  # A busy agent reports at barriers.
        self._context.tick_at = min(pace.next_tick(now), self._standing.report_at)

    def _retry(self, now: float) -> bool:
        """Ask a partner again for what is overdue, or say whether to ask the coordinator."""
        is_early = self._watch.pace.back_off(now)
        if self._phase.current is not Phase.MEMBER:
            return True
        if incoming := self._receiver.incoming:
            self._receiver.ask_again(incoming)
            return False
        return self._standing.is_busy and is_early

    def _check_deadlines(self, now: float) -> None:
        average, is_member = self._average, self._phase.current is Phase.MEMBER
        is_aside = self._standing.presence is not Presence.TAKING_PART
        if self._departure:
            if now >= self._departure.go_at:
                self._fire(Event.RELEASE)
        elif not self._config.forever and (
            error := self._watch.overdue(is_member, average.number, average.round)
        ):
            self._fail(error)
        elif is_aside and average.epoch and not average.epoch.coordinator_abilities.stands_aside:
            self._fail(RefusedError(_NO_STANDING_ASIDE))

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        if sender == COORDINATOR:
            self._read(sender, payload)
        elif (opened := self._sealer.open(sender, payload)) is None:
            self._check_partner(sender)
        elif not is_chunk(opened):
            self._read(sender, opened)
        elif self._receiver.put(sender, decode_chunk(opened)):
            self._work(now)

    def _check_partner(self, peer: int) -> None:
        incoming = self._receiver.incoming
        try:
            if incoming and incoming.key[0] == peer and not self._departure:
                self._sealer.check_partner(peer, self._average.number)
        except RefusedError as error:
            self._fail(error)

    def _on_message(self, sender: int, message: Message) -> None:
        own = (self._context.incarnation, self._watch.coordinator)
        if self._phase.current is Phase.GONE:
            pass
        elif sender != COORDINATOR:
            self._on_partner(sender, message)
        elif isinstance(message, State) and message.to in (None, own[0]):
            self._on_state(message)
        elif isinstance(message, Welcome) and (message.to, message.coordinator) == own:
            self._on_welcome(message)
        elif isinstance(message, Dismiss) and (message.to, message.coordinator) == own:
            self._on_dismiss(message)

    def _on_partner(self, peer: int, message: Message) -> None:
        self._receiver.hear(peer, message)
        if isinstance(message, Want | Probe):
            self._sender.serve(peer, message)
        elif isinstance(message, Describe) and self._average.compare(peer, message):
            self._work(self._context.now)

    def _on_unreadable(self, sender: int, envelope: Envelope) -> None:
        is_foreign = sender == COORDINATOR and envelope.v != VERSION
        if is_foreign and self._phase.current is Phase.SEARCHING:
            self._watch.foreign_version = envelope.v
            if envelope.to == self._context.incarnation:
                self._fail(RefusedError(other_version(envelope.v)))

    def _on_state(self, state: State) -> None:
        watch, promises = self._watch, self._promises
        is_new = state.coordinator != watch.coordinator
        if is_new and not self._turn_to(state):
            return
        epoch = self._average.epoch
        is_own = bool(promises.is_welcomed and epoch and state.epoch == epoch.welcome.epoch)
        is_latest = state.stamp > watch.echo
        watch.hear(state, is_own)
        is_sensor = self._reporter.sensor.form or self._standing.presence is Presence.ASIDE
        if state.to and (self._standing.is_named or is_sensor):  # It may be left out for long.
            watch.wait_to_rejoin()
        if state.verdict and state.verdict.turn and state.job and promises.job in (None, state.job):
            self._pair_calls(by_name=True)
        has_moved = self._standing.hear(state, promises.job)
        if self._standing.is_job_counted:
            self._pair_calls(by_name=False)
        if state.closed:
            watch.turn_to(None)
            promises.forget_coordinator()
            self._fire(Event.CLOSE)
            return
        if has_promised := bool(state.term) and promises.promise(state):
            self._fire(Event.PROMISE)
        if is_own and state.number == self._average.number:
            has_moved |= self._standing.obey(state)
        if is_latest and self._phase.current is (Phase.LEFT_OUT if is_own else Phase.MEMBER):
            self._fire(Event.OWN_EPOCH if is_own else Event.OTHER_EPOCH)
            has_moved |= is_own
        if (departure := self._departure) and state.echo > departure.stamp and not is_new:
            departure.go_at = min(departure.latest, self._context.now + 2 * LINGER_S)
        if promises.store(state) or has_promised or is_new or state.ask:
            self._report(ask=is_new)
        if has_moved:
            self._work(self._context.now)

    def _turn_to(self, state: State) -> bool:
        """Whether the agent now follows the other coordinator that sent `state`."""
        pace = self._watch.pace
        if not self._watch.consider(state):
            if not state.closed and self._context.now - pace.reported_at >= pace.tick_s:
                self._report(ask=True)
            return False
        self._watch.turn_to(state.coordinator, state.status)
        self._promises.forget_coordinator()
        self._fire(Event.FOLLOW)
        return True

    def _on_welcome(self, welcome: Welcome) -> None:
        if welcome.joins != self._watch.joins or not self._promises.accept(welcome):
            return
        try:
            epoch = self._sealer.enter(welcome, self._average.number)
            self._standing.enter(epoch)
        except RefusedError as error:
            self._fail(error)
            return
        if self._standing.is_job_counted or self._standing.history.turn:
            self._pair_calls(by_name=not self._standing.is_job_counted)
        has_new_form = welcome.form not in (0, self._reporter.sensor.form)
        if has_new_form and self._standing.presence is Presence.TAKING_PART:
            self._become(Presence.RETURNING, self._context.now)
        self._watch.hear_welcome(welcome)
        self._links.want(unpack_ids(welcome.direct), keeps_others=self._standing.is_named)
        if self._config.profile.listens and not epoch.coordinator_abilities.links_directly:
            self._context.warn_once(_NO_DIRECT_LINKS)
        self._fire(Event.WELCOME)
        self._work(self._context.now)
        for sender, payload in self._sealer.take_early():
            self.receive(sender, payload, self._context.now)

    def _on_dismiss(self, dismiss: Dismiss) -> None:
        self._standing.settle(dismiss.verdict)
        if dismiss.fault:
            self._fail(dismiss.fault.error(), "it was dismissed")
        elif self._departure:
            self._fire(Event.RELEASE)

    def _work(self, now: float) -> None:
        """Do what can be done, and report on reaching a barrier."""
        context, standing = self._context, self._standing
        context.now = now
        self._watch.pace.restart(now)
        if standing.work(self._phase.current is Phase.MEMBER):
            self._reporter.send_news(self._departure)
        if standing.report_at < context.tick_at:
            context.tick_at = standing.report_at

    def _report(self, ask: bool = False) -> None:
        self._reporter.send(self._departure, ask)
