"""The ring as Prometheus metrics. What is not known now has no sample, rather than an old one."""

from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import Metric
from prometheus_client.registry import Collector

from .history import History
from .monitor import RingMonitor

Sample = tuple[Mapping[str, str], float]

# These operations have metrics of their own.
_TYPICAL = ("average", "median")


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
        help = (
            "Whether the job has finished, or nothing fails and current results cover all agents."
        )
        yield metric("healthy", help, not monitor.problems())
        yield metric(
            "broker_up", "Whether the dashboard reaches the broker or mesh.", monitor.is_connected
        )
        yield metric("coordinator_up", "Whether heartbeats arrive.", monitor.contact == "live")
        yield metric("ring_whole", "Whether every agent is known to be up.", monitor.is_whole)
        yield metric("averages", "Results seen by the dashboard.", monitor.results.count, "counter")
        help = "Averages, turns, steps and jobs that have failed while the dashboard listened."
        yield metric("failures", help, monitor.beats.failures, "counter")
        if file := self._history.file:
            yield metric("history_up", "Whether the history is written.", not file.problem)
        if status := monitor.status:
            yield metric("finished", "Whether the job has come to its end.", status.finished)
            if loop := status.loop:
                yield metric("loop_version", "The steps that the loop has made.", loop.version)
            if loop and loop.steps_per_s is not None:
                yield metric("loop_steps_per_second", "The loop's recent rate.", loop.steps_per_s)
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
        pairs = zip(labels, agents, strict=True)
        samples = [(own | {"reason": a.left_out}, 1) for own, a in pairs if a.left_out]
        yield self._metric("agent_left_out", "It is up, but a recent turn lacks it.", samples)

    def _of_results(self) -> Iterator[Metric]:
        metric, results, current = self._metric, self._monitor.results, self._monitor.current
        if (latest := results.latest) is None:
            return
        values: dict[str, list[Sample]] = {name: [] for name in (*_TYPICAL, "result")}
        for result in current:
            name = result.kind if result.kind in _TYPICAL else "result"
            own = {"call": result.call} | ({"operation": result.kind} if name == "result" else {})
            values[name] += [(own | {"field": f}, value) for f, value in result.fields.items()]
        for name in _TYPICAL:
            yield metric(name, f"The latest {name} of each call, while current.", values[name])
        yield metric("result", "The current results of other operations.", values["result"])
        sizes = [({"call": r.call, "operation": r.kind}, r.size) for r in current]
        yield metric("result_members", "The agents in each call's current result.", sizes)
        yield metric("average_members", "The agents in the latest average.", latest.size)
        yield metric("average_duration_seconds", "How long the latest one took.", latest.seconds)
        if results.age_s is not None:
            yield metric("average_timestamp_seconds", "When the latest one was made.", latest.time)
