"""A coordinator that waits while another is alive, leads when none is, and may go back to waiting.

Standing by decides nothing. To lead is to run a new `CoordinatorMachine`, which to the agents is a
coordinator that has restarted. So a takeover by mistake costs time, and never an outcome.
"""

import hashlib
from collections.abc import Callable

from ...protocol.addresses import COORDINATOR
from ...protocol.machine import Context, Failed, LinksWanted, Machine, Stopped
from ...protocol.messages import Claim, Message
from ...protocol.wire import Envelope, other_version
from ..progress import Progress
from .config import RingConfig
from .floor import Floor
from .machine import CoordinatorMachine
from .rivals import Outranked

_ASKS_IN_SILENCE = 8
_MAX_HEARD = 64


class StandbyMachine(Machine):
    def __init__(
        self,
        context: Context,
        config: RingConfig,
        time_of_day: Callable[[], float],
        floor: Floor | None = None,
    ) -> None:
        super().__init__(context)
        self._config, self._time_of_day, self._floor = config, time_of_day, floor
        self._started = time_of_day()
        self._ask_s = config.succession_s / _ASKS_IN_SILENCE
        # Set while it leads.
        self._leading: CoordinatorMachine | None = None
        self._times_led = 0
        # When each leader, and each standby that started before this one, was last heard. The
        # leader "" stands for one that may be alive, but has not answered yet.
        self._leaders: dict[str, float] = {"": context.now}
        self._seniors: dict[str, float] = {}
        # The leader whose flags it has last compared with its own.
        self._compared: str | None = None
        self._has_ended = False

    def progress(self) -> Progress:
        if self._leading:
            return self._leading.progress()
        return Progress((), False, (), 0, 0, 0, None, None)

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        if self._leading:
            self._leading.receive(sender, payload, now)
            self._pass_on(self._leading)
        elif sender == COORDINATOR and not self._has_ended:
            self._read(sender, payload)

    def connected(self, now: float) -> None:
        self._context.now = now
        if self._leading:
            self._leading.connected(now)
            self._pass_on(self._leading)
        else:
            self._ask()

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        if self._leading:
            self._leading.linked(peer, is_direct, now)

    def abort(self, reason: str, now: float) -> None:
        self._has_ended = True
        if self._leading:
            self._leading.abort(reason, now)
            self._pass_on(self._leading)

    def tick(self, paused_s: float, now: float) -> None:
        self._context.now, self._context.tick_at = now, now + self._ask_s
        if not (self._leading or self._has_ended or self._has_reason_to_wait()):
            self._take_over()
        if self._leading:
            self._leading.tick(paused_s, now)
            self._pass_on(self._leading)
        else:
            self._ask()

    def _has_reason_to_wait(self) -> bool:
        """Seniors are given up sooner, so one that died with the leader adds no delay."""
        now, silence_s = self._context.now, self._config.succession_s
        self._leaders = {id: at for id, at in self._leaders.items() if now - at < silence_s}
        self._seniors = {id: at for id, at in self._seniors.items() if now - at < 0.75 * silence_s}
        return bool(self._leaders or self._seniors)

    def _ask(self) -> None:
        if not self._has_ended:
            context, name = self._context, self._config.name
            claim = Claim(context.incarnation, 0, self._started, role="standby", name=name)
            context.send(COORDINATOR, claim)

    def _take_over(self) -> None:
        context = self._context
        context.log(
            "no other coordinator is alive, so this one leads",
            "WARNING" if self._compared else "INFO",
        )
        self._times_led, self._compared = self._times_led + 1, None
        # Epochs are named after the incarnation, so each time in the lead needs its own.
        life = hashlib.sha256(f"{context.incarnation}{self._times_led}".encode()).hexdigest()[:16]
        own = Context(COORDINATOR, life, context.routes, context.now)
        self._leading = CoordinatorMachine(own, self._config, self._time_of_day, self._floor)

    def _pass_on(self, leading: CoordinatorMachine) -> None:
        context = self._context
        output = leading.take_output()
        messages, events, context.tick_at = output.messages, output.events, output.tick_at
        if any(isinstance(event, Outranked) for event in events):
            events = [e for e in events if not isinstance(e, Outranked | Failed | Stopped)]
            events.append(LinksWanted(frozenset()))
            leading.abort("it was outranked", context.now)
            messages += leading.take_output().messages
            self._leading, self._leaders, context.tick_at = None, {"": context.now}, context.now
        context.messages += messages
        context.events += events

    def _on_message(self, sender: int, message: Message) -> None:
        context = self._context
        if not isinstance(message, Claim) or message.coordinator == context.incarnation:
            return
        if message.role == "standby":
            if (message.started, message.coordinator) < (self._started, context.incarnation):
                _note(self._seniors, message.coordinator, context.now)
        elif message.role == "leading":
            self._leaders.pop("", None)
            _note(self._leaders, message.coordinator, context.now)
            if message.to == context.incarnation and message.coordinator != self._compared:
                self._compare(message)
        elif self._leaders.pop(message.coordinator, None) is not None and not self._leaders:
            context.tick_at = context.now
            if message.role == "ended" and not self._config.forever:
                self._end_with(message)

    def _compare(self, leader: Claim) -> None:
        self._compared, own = leader.coordinator, self._config.flags
        self._context.log(
            f"standing by for the coordinator{f' on {leader.name}' * bool(leader.name)}"
        )
        if differing := [
            f"{flag} is {own[flag]} here and {leader.flags.get(flag)} there"
            for flag in own
            if leader.flags.get(flag) != own[flag]
        ]:
            if differing[0].startswith("--size"):  # The members then differ too.
                differing = [text for text in differing if not text.startswith("--members")]
            self._context.warn_once(
                f"this standby differs from the running coordinator: {'; '.join(differing)}. The "
                "ring will change when it takes over"
            )

    def _end_with(self, leader: Claim) -> None:
        self._has_ended = True
        if leader.fault:
            self._context.tell(Failed(leader.fault.error()))
        self._context.tell(Stopped())

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        self._context.warn_once(other_version("another coordinator", envelope.v, "this one"))


def _note(heard: dict[str, float], coordinator: str, now: float) -> None:
    if coordinator in heard or len(heard) < _MAX_HEARD:
        heard[coordinator] = now
