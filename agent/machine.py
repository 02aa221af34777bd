"""The agent's state machine: joining, reporting, asking again, and leaving.

`phases` has its transitions. An agent works only as a MEMBER. When it turns to another coordinator
or promises a new term, it stops where it stands, so what it then reports stays true.
"""

import math

from ..protocol.addresses import COORDINATOR, Routes
from ..protocol.budget import fitted_text
from ..protocol.errors import RefusedError, RingError
from ..protocol.faults import Fault
from ..protocol.machine import Machine, Phases
from ..protocol.messages import (
    REVISION,
    Chunk,
    Dismiss,
    Message,
    Probe,
    Profile,
    State,
    Want,
    Welcome,
)
from ..protocol.pacing import LINGER_S, MIN_BEATS_IN_TIMEOUT, WaitLog, backlog_interval
from ..protocol.text import printable, unpack_ids
from ..protocol.wire import Envelope, Fields, encode_report
from ..values.contribution import Contribution
from .attempt import Attempt, Observer
from .calls import Call
from .direct import DirectLinks
from .epoch import Epoch
from .following import Following, other_version
from .links import Links
from .pace import Pace
from .phases import TRANSITIONS, Event, Phase
from .promises import Promises
from .standing import Standing
from .window import Window

# A wait is logged once it has lasted this long, which is no less than any heartbeat.
_PATIENCE_S = 3.0
_NO_DIRECT_LINKS = (
    "the coordinator runs version 0.1, so all trade through the broker; upgrade it for direct links"
)

_NO_STANDING_ASIDE = "the coordinator runs version 0.1, which cannot obey --max-age; upgrade it"


class AgentMachine(Machine):
    def __init__(
        self,
        agent: int,
        incarnation: str,
        routes: Routes,
        timeout_s: float,
        join_timeout_s: float,
        now: float,
        observer: Observer | None = None,
        profile: Profile | None = None,
    ) -> None:
        super().__init__(agent, incarnation, routes, now)
        self._timeout_s = timeout_s
        self._join_timeout_s = join_timeout_s
        self.phase = Phases(TRANSITIONS, self)
        # These follow from the phase. They are asked at every message, where an enum is slow.
        self._is_member = self.is_leaving = self.is_gone = False
        self.links = Links(self.outbox.append, Window(lambda: self.now))
        self.standing = Standing(agent, self.links, observer, self.log)
        self.following = Following(agent, routes, now)
        self._promises = Promises()
        self._direct = DirectLinks(self.links.direct)
        self._profile = profile
        # When the latest reading was taken, if the program says.
        self._read_at: float | None = None
        self._wait_log = WaitLog(self, timeout_s)
        # When to give up joining or, while LEAVING, when to go. A MEMBER has no such deadline.
        self._deadline = now + join_timeout_s
        # When this process last woke from a pause in which the ring may have gone on without it.
        self._woke_at: float | None = None
        self._withdrew_since = ""
        self._leaving_since: str | None = None
        self._leaving_stamp = 0
        self._reported_at = now
        self._reported: Fields = {}
        self._set_pace(1, timeout_s)

    @property
    def _epoch(self) -> str | None:
        return self.standing.epoch.welcome.epoch if self.standing.epoch else None

    @property
    def has_withdrawn(self) -> bool:
        return self.standing.calls.has_withdrawn

    def submit(self, call: Call, now: float) -> None:
        """Make a call. It is over when its `outcome` is set, or this machine's `error`."""
        self.now = now
        self.standing.calls.submit(call)
        self._work()

    def cancel(self, call: Call, reason: str, now: float) -> None:
        self.now, self._withdrew_since = now, reason
        self.standing.calls.cancel(call, Fault.withdrawn(self.address, reason))
        self._work()

    def skip(self, reason: str, now: float) -> None:
        """Take a turn with no input, which fails that average for all."""
        self.standing.calls.submit(call := Call(None))
        self.cancel(call, reason, now)

    def expire(self, call: Call, now: float) -> None:
        """The call's timeout has run out."""
        self.now = now
        if call is self.standing.calls.awaited:
            self._withdrew_since = "its call timed out"
            self.standing.expire(call, self.following.yet_to_join)
            self._work()

    def note_reading(self, contribution: Contribution, age_s: float | None, now: float) -> None:
        """A waiting call takes this newer input if its average starts over."""
        self.now, self._read_at = now, None if age_s is None else now - age_s
        if call := self.standing.calls.awaited:
            call.contribution = contribution
        self.stand_aside(False, now)

    def stand_aside(self, is_aside: bool, now: float) -> None:
        """While it stands aside the ring goes on without this agent if it may, and else waits."""
        self.now = now
        if is_aside != self.standing.is_aside and not self.is_leaving:
            self.standing.is_aside, self.standing.has_stood_aside = is_aside, True
            self._report()

    def leave(self, reason: str | None, now: float) -> None:
        """Leave in good order, or at once for a `reason`. The agent may go once it is GONE."""
        self.now = now
        if self.is_gone:
            return
        if reason is None and self.has_withdrawn:
            reason = self._withdrew_since
        self._leaving_since = reason and printable(printable(reason), 500)
        self._leaving_stamp = self.stamp()
        self._fire(Event.LEAVE)
        self._report(ask=True)
        self._pace.restart(self.now)
        if self.following.coordinator:
            # If the coordinator died half-way through a commit, its successor needs this agent.
            is_witness = reason is None and self.standing.history.latest is not None
            self._deadline = now + (self._timeout_s if is_witness else LINGER_S)
        elif self._epoch:  # Its coordinator has closed.
            self._fire(Event.RELEASE)
        else:
            self._deadline = now + LINGER_S / 2

    def connected(self, now: float) -> None:
        self.now = now
        if not self.is_gone:
            self._report(ask=True)
            self._pace.restart(self.now)

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        self.now = now
        self._direct.note(peer, is_direct)
        attempt = self.standing.running
        if not is_direct and attempt and attempt.incoming and attempt.incoming.key[0] == peer:
            attempt.incoming.forget_requests()
            self._pace.restart(self.now)

    def tick(self, paused_s: float, now: float) -> None:
        self.now = now
        if paused_s > MIN_BEATS_IN_TIMEOUT * self._pace.beat_s:
            self._woke_at = now
        self._check_deadlines()
        if self.is_gone:
            return
        self._log_wait()
        # A busy agent reports at barriers only; one that is idle or held up says where it stands.
        is_resting = not self.standing.entered or now >= self._pace.retry_at
        ask = self._retry() if now >= self._pace.retry_at else False
        ask |= bool(self.following.takeover.undecided(now))
        if ask or self._pace.is_beat_due(self._reported_at, now):
            self._report(ask or now - self.following.heard_at > 2 * self._pace.beat_s)
        elif is_resting and self._reported != self.standing.position():
            self._report()
        self.tick_s = self._pace.until_tick(self._reported_at, now)

    def _fire(self, event: Event) -> None:
        self.phase.fire(event)
        was_member, self._is_member = self._is_member, self.phase.current is Phase.MEMBER
        self.is_gone = self.phase.current is Phase.GONE
        self.is_leaving = self.is_gone or self.phase.current is Phase.LEAVING
        if self._is_member:
            self._deadline = math.inf
        elif was_member:
            # The coordinator may first have to wait a whole timeout for a silent agent.
            self._deadline = self.now + self._timeout_s + self._join_timeout_s
            self._pace.restart(self.now)

    def _set_pace(self, size: int, beat_s: float) -> None:
        self._pace = pace = Pace(size, beat_s, self._timeout_s, self.now)
        self.tick_s = pace.tick_s
        self.links.window.span_s = backlog_interval(self._timeout_s, pace.beat_s)

    def _retry(self) -> bool:
        """Ask a neighbour again for what is overdue, or say whether to ask the coordinator."""
        is_early = self._pace.back_off(self.now)
        if not self._is_member:
            return True
        if (attempt := self.standing.running) and attempt.awaited:
            attempt.ask_again()
            return False
        return self.standing.entered and is_early

    def _check_deadlines(self) -> None:
        if self.is_leaving:
            if self.now >= self._deadline and not self.is_gone:
                self._fire(Event.RELEASE)
        elif self._epoch and self.now - self.following.heard_at > self._timeout_s:
            attempt = self.standing.attempt
            round = attempt.done + (attempt.awaited is not None) if attempt else None
            self._fail(self.following.lost(self._timeout_s, self.standing.number, round))
        elif (
            self.standing.has_stood_aside
            and (epoch := self.standing.epoch)
            and not epoch.welcome.job
        ):
            self._fail(RefusedError(_NO_STANDING_ASIDE))
        elif self.now > self._deadline:
            self._fail(self.following.never_formed(self._join_timeout_s))

    def _fail(self, error: RingError, reason: str | None = None) -> None:
        self.error = error
        self.leave(reason or f"it gave up: {error}", self.now)
        if not self.is_gone:
            self._fire(Event.RELEASE)

    def _log_wait(self) -> None:
        following, line = self.following, None
        if self.now - following.heard_at > 2 * self._pace.beat_s:
            line = f"waiting for the coordinator of ring {self.routes.ring!r}"
        elif following.status and self.standing.calls.awaited:
            line = following.status.holdup(following.status_number)
        self._wait_log.update(line, _PATIENCE_S)

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self.now, attempt = now, self.standing.running
        if attempt is None or attempt.awaited is None or attempt.awaited[0] != sender:
            if self.links.keep_ahead(sender, payload):
                return
        elif not self.is_gone and attempt.take_like_own(sender, payload):
            self._go_on(attempt)
            return
        super().receive(sender, payload, now)

    def _on_message(self, sender: int, message: Message) -> None:
        if self.is_gone:
            return
        if sender != COORDINATOR:
            if isinstance(message, Chunk):
                self._on_chunk(sender, message)
            else:
                self._on_partner(sender, message)
        elif isinstance(message, State):
            if message.to in (None, self.incarnation):
                self._on_state(message)
        elif isinstance(message, Welcome | Dismiss):
            if (message.to, message.coordinator) != (self.incarnation, self.following.coordinator):
                return
            if isinstance(message, Welcome):
                self._on_welcome(message)
            else:
                self._on_dismiss(message)

    def _on_chunk(self, sender: int, chunk: Chunk) -> None:
        standing = self.standing
        if (attempt := standing.running) and attempt.take_chunk(sender, chunk):
            self._go_on(attempt)
            return
        step = attempt.awaited[3] if attempt and attempt.awaited else 0
        if (chunk.number, chunk.step) >= (standing.number, step) or chunk.epoch != self._epoch:
            self.links.keep_early(sender, chunk)
        elif attempt:
            attempt.take(sender, chunk)

    def _go_on(self, attempt: Attempt) -> None:
        """Most chunks only open the next exchange, which needs less than `_work` does."""
        if self._is_member and not self.standing.has_stood_aside:
            attempt.advance()
        if attempt.awaited:
            self._pace.restart(self.now)
        else:
            self._work()

    def _on_partner(self, sender: int, message: Message) -> None:
        if (attempt := self.standing.running) and attempt.take(sender, message):
            self._work()
        elif isinstance(message, Want | Probe):
            self.links.serve(sender, message)

    def _on_foreign(self, sender: int, envelope: Envelope) -> None:
        if sender == COORDINATOR and self.phase.current is Phase.SEARCHING:
            self.following.foreign_version = envelope.v
            if envelope.to == self.incarnation:
                self._fail(RefusedError(other_version(envelope.v)))

    def _on_state(self, state: State) -> None:
        following, standing, promises = self.following, self.standing, self._promises
        is_new = state.coordinator != following.coordinator
        if is_new and not self._turn_to(state):
            return
        is_member = promises.is_welcomed and state.epoch == self._epoch
        is_latest = state.stamp > following.echo
        following.hear(state, is_member, self.now)
        if standing.is_aside and state.to and not self.is_leaving:
            self._deadline = max(self._deadline, self.now + self._join_timeout_s)
        has_moved = state.verdict is not None and standing.settle(state.verdict)
        if state.closed:
            following.turn_to(None)
            promises.forget_coordinator()
            self._fire(Event.CLOSE)
            return
        must_answer = is_new or state.ask
        if state.term:
            must_answer |= self._agree(state)
        if is_member and state.number == standing.number:
            has_moved |= standing.obey(state)
        if is_latest:
            has_moved |= self._note_membership(is_member)
        if state.echo > self._leaving_stamp and self.is_leaving and not is_new:
            self._deadline = min(self._deadline, self.now + 2 * LINGER_S)
        if must_answer:
            self._report(ask=is_new)
        if has_moved:
            self._work()

    def _turn_to(self, state: State) -> bool:
        """Whether the agent now follows the other coordinator that sent `state`."""
        if not self.following.consider(state, self.stamp()):
            if not state.closed and self.now - self._reported_at >= self._pace.tick_s:
                self._report(ask=True)
            return False
        self.following.turn_to(state.coordinator)
        self._promises.forget_coordinator()
        self._fire(Event.FOLLOW)
        if state.status:
            self._set_pace(state.status.size, state.status.beat_s)
        return True

    def _agree(self, state: State) -> bool:
        """Promise the state's term and store its proposal; true if either is new."""
        if has_promised := self._promises.promise(state):
            self._fire(Event.PROMISE)
        return self._promises.store(state) or has_promised

    def _note_membership(self, is_member: bool) -> bool:
        """True if an agent that seemed left out may work again."""
        if is_member and self._woke_at is not None and self.now - self._woke_at > self._timeout_s:
            self._woke_at = None
        if is_member == self._is_member or (is_member and self.phase.current is not Phase.LEFT_OUT):
            return False
        self._fire(Event.OWN_EPOCH if is_member else Event.OTHER_EPOCH)
        return is_member

    def _on_welcome(self, welcome: Welcome) -> None:
        if welcome.joins != self.following.joins or not self._promises.accept(welcome):
            return
        try:
            self.standing.enter(self._epoch_of(welcome))
        except RefusedError as error:
            self._fail(error)
            return
        self._woke_at = None
        self.following.heard_at, self.following.status = self.now, None
        self.wanted_links = self._direct.want(unpack_ids(welcome.direct))
        if self._profile and self._profile.listens and not welcome.job:
            self.standing.warn_once(_NO_DIRECT_LINKS)
        self._fire(Event.WELCOME)
        self._set_pace(welcome.size, welcome.beat_s)
        self._work()

    def _epoch_of(self, welcome: Welcome) -> Epoch:
        """Raises RefusedError if this agent will not take part in it."""
        return Epoch(welcome)

    def _on_dismiss(self, dismiss: Dismiss) -> None:
        self.standing.settle(dismiss.verdict)
        if dismiss.fault:
            self._fail(dismiss.fault.error(), "it was dismissed")
        elif self.is_leaving:
            self._fire(Event.RELEASE)

    def _work(self) -> None:
        """Do what can be done, and report on reaching a barrier."""
        standing = self.standing
        self._pace.restart(self.now)
        is_at_barrier = self._is_member and standing.work(self.now)
        if standing.ring_fault or standing.has_expired:
            standing.end_late_call()
        if is_at_barrier and self._reported != (position := standing.position()):
            self._report(position=position)

    def _report(self, ask: bool = False, position: Fields | None = None) -> None:
        following, standing = self.following, self.standing
        self._reported_at, self._reported = self.now, position or standing.position()
        fields = self._reported | {
            "incarnation": self.incarnation,
            "stamp": self.stamp(),
            "revision": REVISION,
            "coordinator": following.coordinator,
            "echo": following.echo,
            "joins": following.joins,
            "ask": ask,
        }
        if (attempt := standing.running) and (incoming := attempt.incoming):
            fields["waiting_for"] = incoming.key[0]
            fields.update(chunks=incoming.count, unanswered=incoming.unanswered)
        if not self._promises.is_welcomed:
            spans = standing.history.spans(part_bytes=standing.part_bytes)
            memory = self._promises.memory(spans, self._woke_at is not None)
            fields.update(past=standing.past(), memory=memory, profile=self._profile)
        if self.wanted_links:
            fields["direct"] = self._direct.news(self.now, self._pace.beat_s)
        if self._read_at is not None:
            fields["age_s"] = round(self.now - self._read_at, 1)
        if self.is_leaving and not self.is_gone:
            reason = self._leaving_since and fitted_text(self._leaving_since, standing.part_bytes)
            fields.update(leaving=True, reason=reason)
        self._send_report(fields)

    def _send_report(self, fields: Fields) -> None:
        self.outbox.append((COORDINATOR, encode_report(fields)))
