"""Results on standard output, for people and for programs."""

import json
import sys
from collections.abc import Mapping
from typing import Any

from ...coordinator import Result
from ...coordinator.result import has_lost_digits
from ...protocol.status import LAPSES, kind_of
from ...protocol.text import counted, name_agents, printable

# The average is printed first, so what follows it must fit on a screen of 24 lines.
_MAX_LISTED = 16
_LISTED_OF_MANY = 10
_MAX_RESULT_CHARS = 200


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "  ".join(f"{printable(key)} = {_shown(part)}" for key, part in value.items())
    return printable(json.dumps(value, ensure_ascii=False))


def result_line(result: Result, ring_size: int, as_json: bool) -> str:
    """One line for each average, as a coordinator prints them."""
    if as_json:
        return json.dumps(result.as_dict())
    who = counted(result.size, "agent") if result.size == ring_size else name_agents(result.members)
    what = f"{result.operation} {result.number}"
    if result.tag and result.tag != str(result.number):  # As a line's number mostly is.
        what += f" ({result.tag})"
    what += f", turn {result.turn}" * (result.turn is not None)
    summary = "summarised as " if result.summarised else ""
    value = "withheld" if result.withheld else f"{summary}{_shown(result.average)}"
    names = [result.names[agent] for agent in result.absent if agent in result.names]
    labels = f" ({printable(', '.join(names), _MAX_RESULT_CHARS)})" if names else ""
    absent = f"  without {name_agents(result.absent)}{labels}" if result.absent else ""
    for kind in LAPSES if result.turn is not None else ():
        if ids := [agent for agent, reason in result.reasons.items() if kind_of(reason) == kind]:
            absent += f"; {kind}: {name_agents(ids)}"
    return f"{what}: {value}  ({who}, {counted(result.rounds, 'round')}){absent}"


def print_whole(result: Result, as_json: bool, pids: Mapping[int, int] | None = None) -> None:
    """The one average of `run` or `simulate`, with each agent's result."""
    if has_lost_digits(result):
        print(
            f"ringavg: the values nearly cancel, so rounding shows: agents differ by "
            f"{result.spread:.3g}; --exact gives the true mean",
            file=sys.stderr,
        )
    if as_json:
        fields = result.as_dict()
        # Nobody is ever absent here, and without a time, two runs can be compared.
        del fields["time"], fields["absent"]
        if pids:
            fields["agents"] = [{"id": 0, "pid": pids[a["id"]]} | a for a in fields["agents"]]
        print(json.dumps(fields), flush=True)
        return
    lines = [
        f"{result.operation:<9}{_shown(result.average)}",
        f"rounds   {result.rounds}",
        f"spread   {result.spread:.3g}",
        "",
        "agent  " + ("    pid  " if pids else "") + "result",
    ]
    # A ring of real processes is listed whole, with its pids.
    is_whole = pids or result.size <= _MAX_LISTED
    listed = result.members if is_whole else result.members[:_LISTED_OF_MANY]
    for agent in listed:
        pid = f"{pids[agent]:>7}  " if pids else ""
        shown = printable(_shown(result.agents[agent]), _MAX_RESULT_CHARS)
        lines.append(f"{agent:>5}  {pid}{shown}")
    if len(listed) < result.size:
        lines.append(f"  ...  and {result.size - len(listed):,} more; --json lists them all")
    print("\n".join(lines), flush=True)
