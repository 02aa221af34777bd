"""Tells the coordinator where this agent stands."""

from ...protocol.addresses import COORDINATOR
from ...protocol.budget import fitted_text
from ...protocol.machine import Context
from ...protocol.messages import Report
from ...protocol.revisions import REVISION
from ...protocol.wire import Fields
from .average import Stage
from .config import AgentConfig
from .departure import Departure
from .pairing import Pairing
from .partners import Partners
from .promises import Promises
from .sealer import Sealer
from .sensor import Sensor
from .watch import CoordinatorWatch


class Reporter:
    def __init__(
        self,
        context: Context,
        config: AgentConfig,
        sealer: Sealer,
        watch: CoordinatorWatch,
        promises: Promises,
        pairing: Pairing,
        partners: Partners,
        sensor: Sensor,
    ) -> None:
        self._context, self._sealer, self._watch, self._promises = context, sealer, watch, promises
        self._pairing, self._partners, self._sensor = pairing, partners, sensor
        self._profile, self._is_forever = sealer.profile(config.profile), config.forever
        self._position: Fields | None = None

    def send_news(self, departure: Departure | None) -> None:
        if (position := self._pairing.standing.position()) != self._position:
            self.send(departure, position=position)

    def send(
        self, departure: Departure | None, ask: bool = False, position: Fields | None = None
    ) -> None:
        context, watch, standing = self._context, self._watch, self._pairing.standing
        average, sensor = self._partners.average, self._sensor
        watch.pace.reported_at, self._position = context.now, position or standing.position()
        fields = {
            "incarnation": context.incarnation,
            "stamp": context.stamp(),
            "revision": REVISION,
            "coordinator": watch.coordinator,
            "echo": watch.echo,
            "joins": watch.joins,
            "ask": ask,
            **self._position,
        }
        self._partners.describe(fields, watch.pace.beat_s)
        if self._is_forever:
            fields["forever"] = True
        if not self._promises.is_welcomed:
            spans = standing.history.spans(part_bytes=average.part_bytes)
            memory = self._promises.state(spans, watch.has_slept)
            fields.update(past=standing.last_epoch(), memory=memory, profile=self._profile)
        if sensor.read_at is not None:
            fields["age_s"] = round(float(context.now - sensor.read_at), 1)
        if sensor.form:
            fields["form"] = sensor.form
        if sensor.excuse:
            fields["excuse"] = fitted_text(sensor.excuse, average.part_bytes)
        if departure:
            reason = departure.reason and fitted_text(departure.reason, average.part_bytes)
            fields.update(leaving=True, reason=reason, excuse=None)
        is_own_fault = average.stage is Stage.OWN_FAULT
        told = self._sealer.disclose(fields, is_own_fault, bool(departure and departure.is_failure))
        context.send(COORDINATOR, Report(**told))
