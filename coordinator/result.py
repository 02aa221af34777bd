"""A committed average, as the coordinator hands it on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..protocol.fields import to_json
from ..protocol.text import pack_ids


@dataclass(frozen=True)
class Result:
    """One committed average.

    Attributes:
        number: Counts the ring's averages from 1, failed ones and syncs included.
        average: The first agent's result: a number, a list or a dict.
        members: The ids of the agents whose inputs it covers.
        agents: Each member's own result, by id. After a change of coordinator, `None` stands
            for a member that was not there to report it.
        rounds: The rounds it took.
        seconds: The time from the last agent's call until all had finished.
        operation: "average", "sum", "min", "max", "median" or "gather". The `average` of a gather
            is a dict of the inputs, by id as text.
        tag: The tag of the call, if it had one.
        summarised: True if the results were too large to collect. Each is then a dict of
            "count", "min", "max" and "mean".
        time: When the coordinator committed it, in seconds since 1970. `None` if an earlier
            coordinator did, and may not have lived to publish it.
        absent: The ids of the ring's other agents.
        names: The name of each agent that has one, by id.
        withheld: True if the ring is private and no agent shared its result. `average` is then
            `None`, as is the entry in `agents` of any agent that did not share.
        turn: The `turn=` of its calls, if they had one.
        reasons: Why each of the absent was left out, by id: "late", "skipped", "input refused",
            "different", "stranded", "stale", "silent" or "absent", and any detail after a comma.
            It is empty if an earlier coordinator committed the average.
        version: In a loop, the version of the state on which the step ran.
    """

    number: int
    average: Any
    members: tuple[int, ...]
    agents: Mapping[int, Any]
    rounds: int
    seconds: float
    operation: str = "average"
    tag: str | None = None
    summarised: bool = False
    time: float | None = None
    absent: tuple[int, ...] = ()
    names: Mapping[int, str] = field(default_factory=dict)
    withheld: bool = False
    turn: int | tuple[int, ...] | None = None
    reasons: Mapping[int, str] = field(default_factory=dict)
    version: int | None = None

    @property
    def late(self) -> tuple[int, ...]:
        """The agents that were late for a named turn."""
        late = (agent for agent, reason in self.reasons.items() if reason == "late")
        return () if self.turn is None else tuple(late)

    @property
    def size(self) -> int:
        """How many agents it covers."""
        return len(self.members)

    @property
    def spread(self) -> float:
        """The largest difference between two agents' results: rounding, and 0 in exact mode."""
        results = [result for result in self.agents.values() if result is not None]
        if set(map(type, results)) == {float}:
            return float(max(results) - min(results))
        # Sorted, since agents with labelled values each have their own order.
        rows = (sorted(_numbers(result)) for result in results)
        return float(max((max(x) - min(x) for x in zip(*rows, strict=False)), default=0))

    def as_dict(self) -> dict[str, Any]:
        """The object that `--json` prints and the result topic carries."""
        fields = {
            "number": self.number,
            "average": self.average,
            "size": self.size,
            "rounds": self.rounds,
            "spread": self.spread,
            "seconds": self.seconds,
            "agents": [{"id": agent, "result": self.agents[agent]} for agent in self.members],
            "time": self.time,
            "absent": list(self.absent),
        }
        if self.operation != "average":
            fields["operation"] = self.operation
        if self.tag is not None:
            fields["tag"] = self.tag
        if self.summarised:
            fields["summarised"] = True
        if self.names:
            fields["names"] = {str(agent): name for agent, name in self.names.items()}
        if self.withheld:
            fields["withheld"] = True
        if self.turn is not None:
            turn = list(self.turn) if isinstance(self.turn, tuple) else self.turn
            fields.update(turn=turn, late=list(self.late))
        if self.reasons:
            fields["reasons"] = {str(agent): reason for agent, reason in self.reasons.items()}
        if self.version is not None:
            fields["version"] = self.version
        return fields


def _numbers(value: Any) -> Iterator[float]:
    if isinstance(value, dict):
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list):
        for part in value:
            yield from _numbers(part)
    elif isinstance(value, int | float) and abs(value) < 2**1024:
        yield value


def has_lost_digits(result: Result) -> bool:
    """Whether the agents agree on fewer than about nine digits of some number."""
    columns = zip(*map(_numbers, result.agents.values()), strict=False)
    return any(max(column) - min(column) > 1e-9 * abs(column[0]) for column in columns)


def count_numbers(result: Result) -> int:
    each = 1 if type(result.average) is float else sum(1 for _ in _numbers(result.average))
    return len(result.members) * each


def published(result: Result, max_bytes: int) -> bytes:
    """The result as one message. Some brokers disconnect a client that sends a larger one."""
    fields = result.as_dict()
    text = to_json(fields)
    if len(text) > max_bytes:
        del fields["agents"]
        fields.pop("names", None)
        fields.update(members=pack_ids(result.members), absent=pack_ids(result.absent))
        if "late" in fields:
            fields["late"] = pack_ids(result.late)
        text = to_json(fields)
    while len(text) > max_bytes and (reasons := list(fields.get("reasons", {}).items())):
        fields["reasons"] = dict(reasons[: len(reasons) // 2])
        text = to_json(fields)
    return text
