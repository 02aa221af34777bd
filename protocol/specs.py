"""What is being averaged, and how. Neighbours compare digests, and specs only once those differ."""

import hashlib
import json
from functools import lru_cache
from typing import Literal, NamedTuple

from .errors import MismatchError
from .text import printable

Operation = Literal["average", "sum", "min", "max"]
ScheduleName = Literal["paper", "fastest"]
BarrierMode = Literal["round", "final"]

_MAX_SHOWN_BYTES = 60_000


class Spec(NamedTuple):
    operation: Operation
    exact: bool
    tag: str | None
    weights: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]


def _text(part: object) -> str:
    return json.dumps(part, separators=(",", ":"))


@lru_cache(maxsize=8)
def digest(spec: Spec) -> bytes:
    return hashlib.sha256(_text(spec).encode()).digest()[:8]


def shortened(spec: Spec) -> Spec:
    """As much of a spec as fits in one message."""
    size = 0
    for index, entry in enumerate(spec.shapes):
        size += len(_text(entry)) + 1
        if size > _MAX_SHOWN_BYTES:
            return spec._replace(shapes=spec.shapes[:index])
    return spec


def mismatch(sides: dict[int, Spec], number: int) -> MismatchError:
    """Name the first difference between two agents' shortened specs."""
    (first, ours), (second, theirs) = sorted(sides.items())
    field, left, right = _difference(ours, theirs)
    return MismatchError(
        printable(f"average {number}: agent {first} has {left}, but agent {second} has {right}"),
        agents=(first, second),
        number=number,
        field=field,
    )


def _difference(ours: Spec, theirs: Spec) -> tuple[str, str, str]:
    for field in ("operation", "exact", "tag"):
        left, right = getattr(ours, field), getattr(theirs, field)
        if left != right:
            return field, f"{field}={left!r}", f"{field}={right!r}"
    shapes = dict(ours.shapes), dict(theirs.shapes)
    paths = sorted(shapes[0].keys() | shapes[1].keys(), key=lambda path: (not path, path))
    for path in paths:
        left, right = (side.get(path) for side in shapes)
        name = printable(path, 200)
        if left is None or right is None:
            has, lacks = f"key {name}", f"no key {name}"
            return ("key", lacks, has) if left is None else ("key", has, lacks)
        if left != right:
            at = f" at {name}" if name else ""
            return "shape", f"shape {left}{at}", f"shape {right}{at}"
    if ours.weights != theirs.weights:
        return "weight", f"{ours.weights} weight(s)", f"{theirs.weights}"
    return "key", "some keys and shapes", f"others, beyond the first {len(paths)}"
