"""A short mark of a roster, by which two agents see whether theirs differ, and in which line."""

import hashlib
import struct
from collections.abc import Mapping

from ...protocol.addresses import MAX_AGENTS

_PRIME = 2**61 - 1
_MARK = struct.Struct(">16sQQ")


def mark_of(roster: Mapping[int, bytes]) -> bytes:
    """A hash of it all, the sum of the lines' hashes, and that sum weighted by id."""
    lines = {
        agent: hashlib.sha256(agent.to_bytes(4) + key).digest() for agent, key in roster.items()
    }
    whole = hashlib.sha256(b"".join(line for _, line in sorted(lines.items()))).digest()
    plain = sum(map(int.from_bytes, lines.values()))
    weighted = sum(agent * int.from_bytes(line) for agent, line in lines.items())
    return _MARK.pack(whole[:16], plain % _PRIME, weighted % _PRIME)


def differing_line(ours: bytes, theirs: bytes) -> int | None:
    """If just one agent's line differs, the two sums differ in the ratio of its id."""
    sums = zip(_MARK.unpack(ours)[1:], _MARK.unpack(theirs)[1:], strict=True)
    plain, weighted = ((own - other) % _PRIME for own, other in sums)
    agent = plain and weighted * pow(plain, -1, _PRIME) % _PRIME
    return agent if 1 <= agent <= MAX_AGENTS else None
