"""Tells the coordinator where this agent stands."""

from dataclasses import dataclass

from ...protocol.addresses import COORDINATOR
from ...protocol.budget import fitted_text
from ...protocol.machine import Context
from ...protocol.messages import Profile, Report
from ...protocol.revisions import REVISION
from ...protocol.wire import Fields
from ..exchange.links import DirectLinks
from ..exchange.receiver import Receiver
from .average import CurrentAverage, Stage
from .promises import Promises
from .sealer import Sealer
from .standing import Standing
from .watch import CoordinatorWatch


@dataclass
class Departure:
    # None if the agent leaves in good order.
    reason: str | None
    is_failure: bool
    # The stamp from just before it said so, and when it goes even if nobody answers.
    stamp: int
    go_at: float
    # While the coordinator answers, it stays a little longer each time, but never past this.
    latest: float = 0.0


@dataclass
class Sensor:
    """What the program has said of its readings, if it takes any."""

    read_at: float | None = None
    form: int = 0
    # Why it stands aside.
    excuse: str = ""


@dataclass
class Reporter:
    _context: Context
    _profile: Profile
    _is_forever: bool
    _sealer: Sealer
    _watch: CoordinatorWatch
    _promises: Promises
    standing: Standing
    _average: CurrentAverage
    _receiver: Receiver
    _links: DirectLinks
    sensor: Sensor
    _position: Fields | None = None

    def send_news(self, departure: Departure | None) -> None:
        if (position := self.standing.position()) != self._position:
            self.send(departure, position=position)

    def send(
        self, departure: Departure | None, ask: bool = False, position: Fields | None = None
    ) -> None:
        context, watch, standing = self._context, self._watch, self.standing
        watch.pace.reported_at, self._position = context.now, position or standing.position()
        fields = self._position | {
            "incarnation": context.incarnation,
            "stamp": context.stamp(),
            "revision": REVISION,
            "coordinator": watch.coordinator,
            "echo": watch.echo,
            "joins": watch.joins,
            "ask": ask,
            "forever": self._is_forever,
            "direct": self._links.news(watch.pace.beat_s),
        }
        if incoming := self._receiver.incoming:
            fields["waiting_for"] = incoming.key[0]
            fields.update(chunks=len(incoming.have), unanswered=incoming.unanswered)
        if not self._promises.is_welcomed:
            spans = standing.history.spans(part_bytes=self._average.part_bytes)
            memory = self._promises.state(spans, watch.has_slept)
            fields.update(past=standing.last_epoch(), memory=memory, profile=self._profile)
        if (sensor := self.sensor).read_at is not None:
            fields["age_s"] = round(float(context.now - sensor.read_at), 1)
        if sensor.form:
            fields["form"] = sensor.form
        if sensor.excuse:
            fields["excuse"] = fitted_text(sensor.excuse, self._average.part_bytes)
        if departure:
            reason = departure.reason and fitted_text(departure.reason, self._average.part_bytes)
            fields.update(leaving=True, reason=reason, excuse=None)
        is_own_fault = self._average.stage is Stage.OWN_FAULT
        told = self._sealer.disclose(fields, is_own_fault, bool(departure and departure.is_failure))
        context.send(COORDINATOR, Report(**told))
