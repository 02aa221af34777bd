"""A short mark of a roster, by which two agents see whether theirs differ, and in which line."""

import hashlib
from collections.abc import Mapping

from ...protocol.addresses import MAX_AGENTS

_PRIME = 2**61 - 1


def mark_of(roster: Mapping[int, bytes]) -> str:
    """In hex: a hash of it all, the sum of the lines' hashes, and that sum weighted by id."""
    lines = {
        agent: hashlib.sha256(agent.to_bytes(4) + key).digest() for agent, key in roster.items()
    }
    whole = hashlib.sha256(b"".join(line for _, line in sorted(lines.items()))).hexdigest()
    plain = sum(map(int.from_bytes, lines.values()))
    weighted = sum(agent * int.from_bytes(line) for agent, line in lines.items())
    return f"{whole[:32]}{plain % _PRIME:016x}{weighted % _PRIME:016x}"


def differing_line(ours: str, theirs: str) -> int | None:
    """If just one agent's line differs, the two sums differ in the ratio of its id."""
    plain, weighted = (
        (int(ours[at : at + 16], 16) - int(theirs[at : at + 16], 16)) % _PRIME for at in (32, 48)
    )
    agent = plain and weighted * pow(plain, -1, _PRIME) % _PRIME
    return agent if 1 <= agent <= MAX_AGENTS else None
