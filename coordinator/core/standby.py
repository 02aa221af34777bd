"""A coordinator that waits while another is alive, leads when none is, and may go back to waiting.

Standing by decides nothing. To lead is to run a new `CoordinatorMachine`, which to the agents is a
coordinator that has restarted. So a takeover by mistake costs time, and never an outcome.
"""

import hashlib
import math
from collections.abc import Callable

from ...protocol.addresses import COORDINATOR
from ...protocol.machine import Context, Failed, Level, LinksWanted, Machine, Output, Stopped
from ...protocol.messages import Claim, Message
from ...protocol.wire import Envelope, other_version
from ..progress import Progress
from .config import RingConfig
from .jobs import Floor
from .machine import CoordinatorMachine

_ASKS_IN_SILENCE = 8
_MAX_LEADERS = 64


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
        # When each leader was last heard. "" stands for one that may yet answer.
        self._leaders: dict[str, float] = {"": context.now}
        # When a standby that started before this one was last heard.
        self._senior_heard_at = -math.inf
        # The leader whose flags it has last compared with its own.
        self._compared: str | None = None
        self._has_ended = False

    def take_output(self) -> Output:
        if not (leading := self._leading):
            return super().take_output()
        if not leading.is_outranked:
            return leading.take_output()
        now = self._context.now
        self._leading, self._leaders, self._context.tick_at = None, {"": now}, now
        leading.abort("it was outranked", now)
        last = leading.take_output()
        return Output(last.messages, [*last.events, LinksWanted(frozenset())], tick_at=now)

    def progress(self) -> Progress:
        if self._leading:
            return self._leading.progress()
        return Progress((), False, (), 0, 0, 0, None, None)

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        self._context.now = now
        if self._leading:
            self._leading.receive(sender, payload, now)
        elif sender == COORDINATOR and not self._has_ended:
            self._read(sender, payload)

    def connected(self, now: float) -> None:
        self._context.now = now
        if self._leading:
            self._leading.connected(now)
        else:
            self._ask()

    def linked(self, peer: int, is_direct: bool, now: float) -> None:
        if self._leading:
            self._leading.linked(peer, is_direct, now)

    def abort(self, reason: str, now: float) -> None:
        self._has_ended = True
        if self._leading:
            self._leading.abort(reason, now)

    def tick(self, paused_s: float, now: float) -> None:
        self._context.now, self._context.tick_at = now, now + self._ask_s
        if not (self._leading or self._has_ended or self._has_reason_to_wait()):
            self._take_over()
        if self._leading:
            self._leading.tick(paused_s, now)
        else:
            self._ask()

    def _has_reason_to_wait(self) -> bool:
        """An earlier standby is given up sooner, so that it adds no delay if it died too."""
        now, silence_s = self._context.now, self._config.succession_s
        self._leaders = {id: at for id, at in self._leaders.items() if now - at < silence_s}
        return bool(self._leaders) or now - self._senior_heard_at < 0.75 * silence_s

    def _ask(self) -> None:
        if not self._has_ended:
            context, name = self._context, self._config.name
            claim = Claim(context.incarnation, 0, self._started, role="standby", name=name)
            context.send(COORDINATOR, claim)

    def _take_over(self) -> None:
        context = self._context
        # Epochs are named after the incarnation, so each time in the lead needs its own.
        self._times_led += 1
        life = hashlib.sha256(f"{context.incarnation}{self._times_led}".encode()).hexdigest()[:16]
        own = Context(COORDINATOR, life, context.routes, context.now)
        level: Level = "WARNING" if self._compared else "INFO"
        own.log("no other coordinator is alive, so this one leads", level)
        self._leading = CoordinatorMachine(own, self._config, self._time_of_day, self._floor)
        self._compared = None

    def _on_message(self, sender: int, message: Message) -> None:
        context = self._context
        if not isinstance(message, Claim) or message.coordinator == context.incarnation:
            return
        if message.role == "standby":
            if (message.started, message.coordinator) < (self._started, context.incarnation):
                self._senior_heard_at = context.now
        elif message.role == "leading":
            self._leaders.pop("", None)
            if message.coordinator in self._leaders or len(self._leaders) < _MAX_LEADERS:
                self._leaders[message.coordinator] = context.now
            if message.to == context.incarnation and message.coordinator != self._compared:
                self._compare(message)
        elif self._leaders.pop(message.coordinator, None) is not None and not self._leaders:
            context.tick_at = context.now
            if message.role == "ended" and not self._config.forever:
                self._has_ended = True
                if message.fault:
                    context.tell(Failed(message.fault.error()))
                context.tell(Stopped())

    def _compare(self, leader: Claim) -> None:
        self._compared, own = leader.coordinator, self._config.flags
        where = f" on {leader.name}" if leader.name else ""
        self._context.log(f"standing by for the coordinator{where}")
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

    def _on_other_version(self, sender: int, envelope: Envelope) -> None:
        self._context.warn_once(other_version("another coordinator", envelope.v, "this one"))
