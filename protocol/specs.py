"""What is being averaged, and how. Neighbours compare digests, and specs only once those differ."""

import hashlib
import json
from functools import lru_cache
from typing import Literal, NamedTuple, get_args

from .errors import MismatchError
from .text import printable

# The first kind combines inputs on their way. The second brings every input to every member.
Reduction = Literal["average", "sum", "min", "max"]
GatheringOperation = Literal["median", "gather"]
Operation = Literal[Reduction, GatheringOperation]
ScheduleName = Literal["paper", "fastest", "sliced", "auto"]
Precision = Literal["float64", "float32", "bfloat16", "int8"]
Topology = Literal["ring", "grid"]
# Of a link, in the paper's schedule for an odd ring.
Color = Literal[1, 2, 3]
BarrierMode = Literal["round", "final"]

GATHERING: tuple[Operation, ...] = get_args(GatheringOperation)

# In a spec, this mark ends an array's path if a JSON object of its labels follows.
LABELS_FOLLOW = "\t"

_MAX_SHOWN_BYTES = 60_000
_MAX_NAMED = 6


class Spec(NamedTuple):
    operation: Operation
    # None for a large sum that was left to the default, whose floats are only added.
    exact: bool | None
    tag: str | None
    weights: int
    shapes: tuple[tuple[str, tuple[int, ...]], ...]


class Side(NamedTuple):
    """What one agent averages. The spec is shortened, and the bound is a private average's."""

    spec: Spec
    bound: float | None = None
    precision: str = "float64"


def _text(part: object) -> str:
    return json.dumps(part, separators=(",", ":"))


@lru_cache(maxsize=8)
def digest(spec: Spec, bound: float | None = None) -> bytes:
    """`bound` is that of a private average."""
    return hashlib.sha256(_text(spec if bound is None else [*spec, bound]).encode()).digest()[:8]


def shortened(spec: Spec, max_bytes: int = _MAX_SHOWN_BYTES) -> Spec:
    """As much of a spec as fits in one message."""
    size = 0
    for index, entry in enumerate(spec.shapes):
        size += len(_text(entry)) + 1
        if size > max_bytes:
            return spec._replace(shapes=spec.shapes[:index])
    return spec


def mismatch(sides: dict[int, Side], number: int) -> MismatchError:
    """Name the first difference between two agents."""
    (first, ours), (second, theirs) = sorted(sides.items())
    field, left, right = _difference(ours.spec, theirs.spec)
    for name, one, other in zip(Side._fields[1:], ours[1:], theirs[1:], strict=True):
        if one != other:
            field, left, right = name, f"{name}={one!r}", f"{name}={other!r}"
    return MismatchError(
        printable(f"average {number}: agent {first} has {left}, but agent {second} has {right}"),
        agents=(first, second),
        number=number,
        field=field,
    )


def _difference(ours: Spec, theirs: Spec) -> tuple[str, str, str]:
    for field in ("operation", "tag"):
        left, right = getattr(ours, field), getattr(theirs, field)
        if left != right:
            return field, f"{field}={left!r}", f"{field}={right!r}"
    sides = _leaves(ours), _leaves(theirs)
    paths = sorted(sides[0].keys() | sides[1].keys(), key=lambda path: (not path, path))
    for path in paths:
        left, right = (side.get(path) for side in sides)
        if left is None or right is None:
            return "key", _lone_keys(*sides), _lone_keys(*sides[::-1])
        at = f" at {printable(path, 200)}" if path else ""
        names = left.labels.keys() | right.labels.keys()
        for name in sorted(names, key=lambda name: (name != "dimensions", name)):
            one, other = left.labels.get(name), right.labels.get(name)
            if one != other:
                field = name if name in ("unit", "type", "value", "infinities") else "labels"
                return field, _labels(name, one, other) + at, _labels(name, other, one) + at
        if left.shape != right.shape:
            return "shape", f"shape {left.shape}{at}", f"shape {right.shape}{at}"
    if ours.exact != theirs.exact:  # After the shapes, since its default depends on them.
        cure = "; give all agents the same exact, bound and precision"
        return "exact", f"exact={ours.exact}", f"exact={theirs.exact}{cure}"
    if ours.weights != theirs.weights:
        return "weight", f"{ours.weights} weight(s)", f"{theirs.weights}"
    return "key", "some keys and shapes", f"others, beyond the first {len(paths)}"


class _Leaf(NamedTuple):
    shape: tuple[int, ...]
    labels: dict[str, list[str]]


def _leaves(spec: Spec) -> dict[str, _Leaf]:
    leaves = {}
    for described, shape in spec.shapes:
        path, _, text = described.partition(LABELS_FOLLOW)
        try:
            labels = {
                name: list(map(str, found)) for name, found in json.loads(text or "{}").items()
            }
        except (ValueError, TypeError, AttributeError, RecursionError):
            labels = {"labels": [text]}
        leaves[path] = _Leaf(shape, labels)
    return leaves


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MAX_NAMED} more" if len(names) > _MAX_NAMED else ""
    return ", ".join(printable(name, 80) for name in names[:_MAX_NAMED]) + more


def _lone_keys(own: dict[str, _Leaf], other: dict[str, _Leaf]) -> str:
    """The keys that only this side has, or else those that it lacks."""
    lone = sorted(own.keys() - other.keys())
    if lone == [""]:
        return "one array or number, with no keys"
    keys = lone or sorted(other.keys() - own.keys())
    return f"{'no ' * (not lone)}key{'s' * (len(keys) > 1)} {_some(keys)}"


def _labels(name: str, own: list[str] | None, other: list[str] | None) -> str:
    """The labels that only this side has, or else those that it lacks."""
    if own is None:
        return {"labels": "no labels, only positions", "value": "numbers"}.get(name, f"no {name}")
    others, owns = set(other or ()), set(own)
    if lone := [label for label in own if label not in others]:
        return f"{name} {_some(lone)}"
    if lacking := [label for label in other or () if label not in owns]:
        return f"{name} without {_some(lacking)}"
    return f"{name} in the order {_some(own)}"
