"""The agent's state machine: joining, reporting, asking again, and leaving.

`phases` has its transitions. An agent works only as a MEMBER. When it turns to another coordinator
or promises a new term, it stops where it stands, so what it then reports stays true.

Beside the events of every machine, it tells `Outcome`, `RingSize`, `NewestTurn`, `CountLost` and
`MissedTimeout`.
"""

import hashlib

from ...protocol.addresses import COORDINATOR
from ...protocol.errors import RefusedError, RingError
from ...protocol.machine import Context, Failed, Machine, Phases, Stopped
from ...protocol.messages import Dismiss, Message, State, Welcome
from ...protocol.pacing import LINGER_S
from ...protocol.turns import Turn
from ...protocol.wire import Envelope
from ...values.contribution import Contribution
from .average import Input
from .calls import Outcome
from .config import AgentConfig
from .counted import MissedTimeout
from .departure import Departure
from .pairing import Pairing
from .partners import Partners
from .phases import TRANSITIONS, Event, Phase
from .promises import Promises
from .reporter import Reporter
from .sealer import Sealer
from .sensor import Presence, Sensor
from .steps import Steps
from .watch import CoordinatorWatch, has_job_ended, is_passing


class AgentMachine(Machine):
    def __init__(self, context: Context, config: AgentConfig, sealer: Sealer) -> None:
        super().__init__(context)
        self._config = config
        self._sealer = sealer
        self._sensor, self._steps = Sensor(), Steps(config.has_steps)
        self._assemble()

    def _assemble(self) -> None:
        context, config, sealer = self._context, self._config, self._sealer
        self._phase = Phases(TRANSITIONS, context)
        self._watch = CoordinatorWatch(context, config.timeout_s, config.join_timeout_s)
        self._promises = Promises()
        self._partners = Partners(context, config, sealer)
        self._average = self._partners.average
        self._pairing = Pairing(context, self._average, self._sensor, self._steps)
        parts = (self._watch, self._promises, self._pairing, self._partners, self._sensor)
        self._reporter = Reporter(context, config, sealer, *parts)
        # Set from LEAVING on.
        self._departure: Departure | None = None

    def submit(self, given: Input, turn: Turn | None, now: float) -> None:
        """Make a call. It ends with an `Outcome`, with `Failed`, or with `cancel`."""
        self._context.now = now
        if self._pairing.admits(turn):
            self._pairing.standing.submit(given, turn)
            self._work(now)

    def skip(self, turn: Turn | None, reason: str, now: float) -> None:
        """Take a turn with no input. Only a call of the wrong kind has an `Outcome`."""
        if self._pairing.admits(turn):
            self._pairing.standing.skip(turn, reason)
            self._work(now)

    def cancel(self, reason: str, now: float) -> None:
        self._pairing.standing.cancel(reason)
        self._work(now)

    def note_unseen_outcome(self, turn: Turn | None, outcome: Outcome, now: float) -> None:
        if self._pairing.standing.is_named == (turn is not None):
            self._pairing.standing.note_unseen_outcome(outcome)

    def expire(self, now: float) -> None:
        self._context.now = now
        self._pairing.standing.expire(self._watch)
        self._work(now)

    def note_reading(self, contribution: Contribution, age_s: float | None, now: float) -> None:
        read_at = None if age_s is None else now - age_s
        self._pairing.standing.note_reading(contribution)
        if self._sensor.note_reading(contribution.form, read_at, bool(self._average.epoch)):
            self._become(Presence.RETURNING, now)

    def stand_aside(self, reason: str, now: float) -> None:
        self._sensor.note_excuse(reason)
        self._become(Presence.ASIDE, now)

    def _become(self, presence: Presence, now: float) -> None:
        self._context.now = now
        if presence is not self._sensor.presence and not self._departure:
            self._sensor.presence = presence
            self._report()

    def leave(self, reason: str | None, is_bad_input: bool, now: float) -> None:
        """Leave in good order, or at once for a `reason`. A withdrawn call may give a better."""
        self._context.now = now
        if reason is None or is_bad_input:
            reason = self._pairing.standing.withdrawal or reason
        self._depart(reason, is_failure=False)

    def abort(self, reason: str, now: float) -> None:
        self._depart(reason, is_failure=True)

    def give_up(self, error: RingError, now: float) -> None:
        self._context.now = now
        self._fail(error)

    def _depart(self, reason: str | None, is_failure: bool) -> None:
        if self._phase.current is Phase.GONE:
            return
        coordinator = self._watch.coordinator
        # If the coordinator died half-way through a commit, its successor needs this agent.
        is_witness = coordinator and reason is None and self._pairing.standing.history.latest
        wait_s = self._config.timeout_s if is_witness else LINGER_S if coordinator else LINGER_S / 2
        self._departure = Departure(self._context, reason, is_failure, wait_s)
        self._fire(Event.LEAVE)
        self.connected(self._context.now)
        has_closed = coordinator is None and self._average.epoch
        if is_failure or has_closed:
            self._fire(Event.RELEASE)

    def _fail(self, error: RingError, reason: str | None = None) -> None:
        goes_on = self._config.forever and is_passing(error)
        if (goes_on or (self._sensor.is_in_use and has_job_ended(error))) and not self._departure:
            self._begin_again(error)
            return
        fault = self._average.ring_fault
        if fault and fault.is_timeout and not self._pairing.standing.is_busy:
            self._context.tell(MissedTimeout(fault.error()))
        self._context.tell(Failed(error))
        self._depart(reason or f"it gave up: {error}", is_failure=True)

    def _begin_again(self, error: RingError) -> None:
        """Become a new incarnation, as if the process had restarted, and look for the next job."""
        context = self._context
        context.log(f"{error}; waiting for the next job", "WARNING")
        self._pairing.standing.lose_job(error)
        self._reporter.send(Departure(context, "it was dismissed", is_failure=True, wait_s=0))
        self._partners.unlink()
        context.incarnation = hashlib.sha256(context.incarnation.encode()).hexdigest()[:16]
        self._sealer.renew()
        self._assemble()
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
        if self._partners.note_link(peer, is_direct):
            self._watch.pace.restart(now)

    def tick(self, paused_s: float, now: float) -> None:
        self._context.now, watch, pace = now, self._watch, self._watch.pace
        watch.note_pause(paused_s)
        is_report_due = self._pairing.standing.take_due_report()
        if self._phase.current is not Phase.GONE:
            self._check_deadlines(now)
        if self._phase.current is not Phase.GONE:
            watch.log_wait(self._pairing.standing.is_awaited)
            is_held_up = now >= pace.retry_at
            ask = (is_held_up and self._retry(now)) or watch.has_rival
            if ask or pace.is_beat_due(now):
                self._report(ask or watch.is_quiet)
            elif is_held_up or is_report_due or not self._pairing.standing.is_busy:
                self._reporter.send_news(self._departure)  # A busy agent reports at barriers.
        pace.plan_tick(now)
        self._context.tick_at = min(pace.tick_at, self._pairing.standing.report_at)

    def _retry(self, now: float) -> bool:
        """Ask a partner again for what is overdue, or say whether to ask the coordinator."""
        is_early = self._watch.pace.back_off(now)
        if self._phase.current is not Phase.MEMBER:
            return True
        return not self._partners.ask_again() and self._pairing.standing.is_busy and is_early

    def _check_deadlines(self, now: float) -> None:
        average, is_member = self._average, self._phase.current is Phase.MEMBER
        if self._departure:
            if now >= self._departure.go_at:
                self._fire(Event.RELEASE)
        elif not self._config.forever and (
            error := self._watch.overdue(is_member, average.number, average.round)
        ):
            self._fail(error)

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        if sender == COORDINATOR:
            self._read(sender, payload)
            return
        try:
            if self._partners.receive(sender, payload):
                self._work(now)
        except RefusedError as error:
            if not self._departure:
                self._fail(error)

    def _on_message(self, sender: int, message: Message) -> None:
        own = (self._context.incarnation, self._watch.coordinator)
        if self._phase.current is Phase.GONE:
            pass
        elif isinstance(message, State) and message.to in (None, own[0]):
            self._on_state(message)
        elif isinstance(message, Welcome) and (message.to, message.coordinator) == own:
            self._on_welcome(message)
        elif isinstance(message, Dismiss) and (message.to, message.coordinator) == own:
            self._on_dismiss(message)

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        if self._phase.current is Phase.GONE:
            return
        refusal = self._watch.note_other_version(envelope.v)
        if envelope.to == self._context.incarnation and self._phase.current is Phase.SEARCHING:
            self._fail(refusal)

    def _on_state(self, state: State) -> None:
        watch, promises = self._watch, self._promises
        is_new = state.coordinator != watch.coordinator
        if is_new and not self._turn_to(state):
            return
        epoch = self._average.epoch
        is_own = bool(promises.is_welcomed and epoch and state.epoch == epoch.welcome.epoch)
        is_latest = state.stamp > watch.echo
        watch.hear(state, is_own)
        if state.to and (self._pairing.standing.is_named or self._sensor.is_in_use):
            watch.wait_to_rejoin()  # It may be left out for long.
        has_moved = self._pairing.hear(state, promises.job)
        if state.closed:
            watch.turn_to(None)
            promises.forget_coordinator()
            self._fire(Event.CLOSE)
            return
        if state.founding and is_latest:
            promises.note_founding(state.job)
        if has_promised := bool(state.term) and promises.promise(state):
            self._fire(Event.PROMISE)
        if is_own and state.number == self._average.number:
            has_moved |= self._pairing.standing.obey(state)
        if is_latest and self._phase.current is (Phase.LEFT_OUT if is_own else Phase.MEMBER):
            self._fire(Event.OWN_EPOCH if is_own else Event.OTHER_EPOCH)
            has_moved |= is_own
        if self._departure and not is_new:
            self._departure.hear(state, self._context.now)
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
            self._pairing.enter(epoch)
        except RefusedError as error:
            self._fail(error)
            return
        if self._sensor.has_changed_since(welcome.form):
            self._become(Presence.RETURNING, self._context.now)
        self._watch.hear_welcome(welcome)
        self._partners.link(epoch, keeps_others=self._pairing.standing.is_named)
        self._fire(Event.WELCOME)
        self._work(self._context.now)
        for sender, payload in self._sealer.take_early():
            self.receive(sender, payload, self._context.now)

    def _on_dismiss(self, dismiss: Dismiss) -> None:
        self._pairing.standing.settle(dismiss.verdict)
        if dismiss.fault:
            self._fail(dismiss.fault.error(), "it was dismissed")
        elif self._departure:
            self._fire(Event.RELEASE)

    def _work(self, now: float) -> None:
        """Do what can be done, and report on reaching a barrier."""
        context, standing = self._context, self._pairing.standing
        context.now = now
        self._watch.pace.restart(now)
        if standing.work(self._phase.current is Phase.MEMBER):
            self._reporter.send_news(self._departure)
        if standing.report_at < self._watch.pace.tick_at:
            context.tick_at = standing.report_at

    def _report(self, ask: bool = False) -> None:
        self._reporter.send(self._departure, ask)
