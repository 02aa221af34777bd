"""How ids and other people's text appear in messages."""

import functools
from collections.abc import Iterable


def printable(text: str, limit: int | None = None) -> str:
    """Spell out control characters, so that text cannot drive a terminal or forge a log line."""
    if limit is not None and len(text) > limit:
        text = text[: limit - 3] + "..."
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def spelled_out(text: str, limit: int) -> str:
    """Printable, and within `limit` after that, so that it fits a message and comes back equal."""
    return printable(printable(text), limit)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def pack_ids(ids: Iterable[int]) -> str:
    """Write ids as ranges, "1-3,7", which stay short however large a whole ring is."""
    runs: list[list[int]] = []
    for agent in sorted(ids):
        if runs and runs[-1][1] == agent - 1:
            runs[-1][1] = agent
        else:
            runs.append([agent, agent])
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in runs)


def id_ranges(packed: str) -> list[range]:
    """Read what `pack_ids` wrote, without expanding it."""
    ends = (run.split("-") for run in packed.split(",") if run)
    return [range(int(run[0]), int(run[-1]) + 1) for run in ends]


@functools.lru_cache(maxsize=16)
def unpack_ids(packed: str) -> tuple[int, ...]:
    return tuple(agent for run in id_ranges(packed) for agent in run)


def name_agents(ids: Iterable[int]) -> str:
    """Say "agent 3", "agents 1, 2" or "agents 1-5, 9"."""
    ordered = sorted(ids)
    if len(ordered) == 1:
        return f"agent {ordered[0]}"
    if len(ordered) <= 4:
        return "agents " + ", ".join(map(str, ordered))
    return "agents " + printable(pack_ids(ordered).replace(",", ", "), 300)
