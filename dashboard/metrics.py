"""The ring as Prometheus metrics. What is not known now has no sample, rather than an old one."""

from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.registry import Collector

from .history import History
from .monitor import RingMonitor
from .results import TYPICAL

Sample = tuple[Mapping[str, str], float]


class RingCollector(Collector):
    def __init__(self, monitor: RingMonitor, history: History) -> None:
        self._monitor, self._history = monitor, history

    def collect(self) -> Iterator[Metric]:
        yield from self._of_ring()
        yield from self._of_agents()
        yield from self._of_results()

    def _metric(
        self, name: str, help: str, samples: Iterable[Sample] | float, kind: str = "gauge"
    ) -> Metric:
        metric = Metric(f"ringavg_{name}", help, kind)
        sample_name = metric.name + "_total" * (kind == "counter")
        for labels, value in samples if isinstance(samples, Iterable) else [({}, samples)]:
            metric.add_sample(sample_name, {"ring": self._monitor.ring, **labels}, float(value))
        return metric

    def _of_ring(self) -> Iterator[Metric]:
        monitor, metric = self._monitor, self._metric
        help = "Whether the ring is whole, and has a current average of all its agents."
        yield metric("healthy", help, not monitor.problems())
        yield metric(
            "broker_up", "Whether the dashboard reaches the broker or mesh.", monitor.is_connected
        )
        yield metric("coordinator_up", "Whether heartbeats arrive.", monitor.contact == "live")
        yield metric("ring_whole", "Whether every agent is known to be up.", monitor.is_whole)
        yield metric("averages", "Results seen by the dashboard.", monitor.results.count, "counter")
        yield metric(
            "failures", "Failed averages seen by the dashboard.", monitor.failed, "counter"
        )
        if file := self._history.file:
            yield metric("history_up", "Whether the history is written.", not file.problem)
        if monitor.contact == "live" and (status := monitor.beats.status):
            yield metric("ring_size", "The agents of the whole ring.", status.size)
            if mesh := monitor.mesh_links():
                down = sum(not link.up for link in mesh)
                yield metric("mesh_links_down", "The links of a mesh that are down.", down)
            if known := status.coordinators:
                yield metric("standbys", "The coordinators that stand by.", known.standing_by)
            if links := status.links:
                counts = [({"via": "direct"}, links.direct), ({"via": "broker"}, links.relayed)]
                yield metric("links", "Pairs of partners, by how they trade.", counts)

    def _of_agents(self) -> Iterator[Metric]:
        agents, holders = self._monitor.agents(), set(self._monitor.holders())
        labels = [{"id": str(agent.id), "name": agent.name or ""} for agent in agents]
        for name, help, values in (
            ("up", "Whether it takes part.", [a.state == "up" for a in agents]),
            ("stale", "Whether it lacks a fresh reading.", [a.state == "stale" for a in agents]),
            ("holding_up", "Whether the ring waits for it.", [a.id in holders for a in agents]),
            ("silence_seconds", "Time since its last word.", [a.heard_s for a in agents]),
            ("reading_age_seconds", "Age of its reading.", [a.age_s for a in agents]),
        ):
            samples = [(own, v) for own, v in zip(labels, values, strict=True) if v is not None]
            yield self._metric(f"agent_{name}", help, samples)

    def _of_results(self) -> Iterator[Metric]:
        metric, results, current = self._metric, self._monitor.results, self._monitor.current
        if (latest := results.latest) is None:
            return
        for operation in TYPICAL:
            values = current.typical if current and current.operation == operation else {}
            samples = [({"field": field}, value) for field, value in values.items()]
            yield metric(operation, f"The latest {operation}, while it is current.", samples)
        yield metric("average_members", "The agents in the latest average.", latest.size)
        yield metric("average_duration_seconds", "How long the latest one took.", latest.seconds)
        if results.age_s is not None:
            yield metric("average_timestamp_seconds", "When the latest one was made.", latest.time)
