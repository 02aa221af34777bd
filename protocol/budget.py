"""How a limit on the size of a message is shared among the parts that can grow.

A chunk is cut to fit. The largest other message is the report of an agent between epochs: fixed
fields, lists of ids, and seven parts. Those are two for its history, and one each for its present
result or fault, its last result, its last verdict's fault, a proposal's fault and its reason for
leaving. No message has more than five lists of ids. A part is made to fit where it is first made,
since faults and verdicts are later compared for equality.
"""

import hashlib
import json
from typing import NamedTuple

from msgspec.structs import replace

from .errors import InputError
from .faults import Fault
from .fields import to_json
from .messages import CHUNK_BYTES, MAX_MESSAGE_BYTES
from .specs import LABELS_FOLLOW, Spec, shortened
from .wire import HEADER_BYTES

HISTORY_PARTS = 2

_PARTS = 7
_ID_LISTS = 5
_FIXED_BYTES = 1_116
_MIN_PART_BYTES = 392
# What a summary takes besides its value and its tag.
_SUMMARY_BYTES = 130
_FLOAT_BYTES = len("-1.2345678901234567e-100")


class Budget(NamedTuple):
    """With no limit, `part_bytes` is 0."""

    message_bytes: int = CHUNK_BYTES
    chunk_bytes: int = CHUNK_BYTES
    part_bytes: int = 0


def budget_for(limit: int | None, size: int, envelope_bytes: int) -> Budget:
    """`limit` is on whole packets, in which the carrier adds `envelope_bytes` to a message."""
    if limit is None or (room := limit - envelope_bytes) >= MAX_MESSAGE_BYTES:
        return Budget()
    # A list is longest when it lacks every third id: "1-2,4-5,7-8".
    reserved = _FIXED_BYTES + _ID_LISTS * (2 * size // 3 + 1) * (len(str(size)) + 1)
    least = min(reserved + _PARTS * _MIN_PART_BYTES, MAX_MESSAGE_BYTES)
    if room < least:
        raise InputError(
            f"--max-message-bytes {limit} is too small for a ring of {size:,}; give at least "
            f"{least + envelope_bytes}, and raise the broker's limit if need be",
            field="max_message_bytes",
        )
    chunk_bytes = min(CHUNK_BYTES, room - HEADER_BYTES)
    return Budget(min(CHUNK_BYTES, room), chunk_bytes, (room - reserved) // _PARTS)


def fitted_text(text: str, max_bytes: int) -> str:
    """As much as fits in `max_bytes` of JSON. Here and below, 0 is no limit."""
    kept, shown = len(text), text
    while max_bytes and kept and len(json.dumps(shown)) > max_bytes:
        kept = kept * 15 // 16
        shown = text[:kept] + "..."
    return shown


def fitted_fault(fault: Fault, part_bytes: int) -> Fault:
    if not part_bytes or len(to_json(fault)) <= part_bytes:
        return fault
    bare = replace(fault, message="", agents=fault.agents[: part_bytes // 24])
    room = max(1, part_bytes - len(to_json(bare)))
    return replace(bare, message=fitted_text(fault.message, room))


def fitted_tag(tag: str | None, part_bytes: int) -> str | None:
    return tag and fitted_text(tag, part_bytes // 4)


def fitted_spec(spec: Spec, part_bytes: int) -> Spec:
    """As many paths of a spec as fit. Two agents whose first paths agree cut at the same one."""
    if not part_bytes:
        return spec
    tag = spec.tag and fitted_text(spec.tag, 2 * part_bytes)
    room = _PARTS * part_bytes - len(json.dumps(spec._replace(tag=tag, shapes=())))
    shapes = tuple((_with_few_labels(path, part_bytes), shape) for path, shape in spec.shapes)
    return shortened(spec._replace(tag=tag, shapes=shapes), room)


def _with_few_labels(described: str, part_bytes: int) -> str:
    """Replaces a list of labels that is over one part by its hash, so a difference still shows."""
    path, _, text = described.partition(LABELS_FOLLOW)
    if len(text) <= part_bytes:
        return described
    labels = json.loads(text)
    for name, listed in labels.items():
        if len(whole := json.dumps(listed).encode()) > part_bytes:
            labels[name] = [f"(too many to send; hash {hashlib.sha256(whole).hexdigest()[:8]})"]
    return path + LABELS_FOLLOW + json.dumps(labels)


def fits_summary(value: object, tag: str | None, part_bytes: int) -> bool:
    """Each number counts at its greatest width, so that every agent comes to the same answer."""
    return _SUMMARY_BYTES + _widest([value, tag]) <= part_bytes


def _widest(value: object) -> int:
    if isinstance(value, dict):
        return 2 + sum(len(json.dumps(key)) + 4 + _widest(part) for key, part in value.items())
    if isinstance(value, list):
        return 2 + sum(2 + _widest(part) for part in value)
    return max(_FLOAT_BYTES, len(json.dumps(value)))
