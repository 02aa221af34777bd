"""Tells the coordinator where this agent stands."""

from ...protocol.addresses import COORDINATOR
from ...protocol.budget import fitted_text
from ...protocol.machine import Context
from ...protocol.messages import Report
from ...protocol.wire import Fields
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
        report = Report(
            context.incarnation,
            context.stamp(),
            watch.coordinator,
            watch.echo,
            watch.joins,
            ask,
            **self._position,
        )
        self._partners.describe(report, watch.pace.beat_s)
        if self._is_forever:
            report.forever = True
        if not self._promises.is_welcomed:
            spans = standing.history.spans(part_bytes=average.part_bytes)
            report.memory = self._promises.state(spans, watch.has_slept)
            report.past, report.profile = standing.last_epoch(), self._profile
            report.steps = self._pairing.steps.count
        if sensor.read_at is not None:
            report.age_s = round(float(context.now - sensor.read_at), 1)
        if sensor.form:
            report.form = sensor.form
        if sensor.excuse:
            report.excuse = fitted_text(sensor.excuse, average.part_bytes)
        if departure:
            report.leaving, report.excuse = True, None
            report.reason = departure.reason and fitted_text(departure.reason, average.part_bytes)
        context.send(COORDINATOR, self._sealer.disclose(report, average, departure))
