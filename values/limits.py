"""What one call may ask for."""

import itertools
import math
import numbers
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from ..algorithm.arithmetic import blocks
from ..protocol.errors import BadValueError
from ..protocol.specs import GATHERING, Precision
from ..protocol.text import printable
from .leaves import Part, bad_leaf

MAX_NUMBERS = 2**25
# With a narrow precision, and in a state outside its arrays.
MAX_NARROW_NUMBERS = 250_000_000
MAX_EXACT_NUMBERS = 1_000_000
MAX_EXACT_BY_DEFAULT = 256
# A private average with no bound sends 536 bytes for each number.
MAX_UNBOUNDED_NUMBERS = 10_000
# For a median or gather: agents times numbers, all of which each agent holds.
MAX_GATHERED_NUMBERS = 1_000_000
# Of a value with more numbers, an agent keeps no copy once its call has returned.
MAX_KEPT_NUMBERS = 250_000
MAX_STATE_BYTES = 2**40
MAX_LISTED = 100_000
MAX_DEPTH = 16
MAX_TAG_LENGTH = 200
MIN_BOUND, MAX_BOUND = 1e-250, 1e250
_PLAIN = {float, int, bool, np.float64, np.float32, np.int64}


def count_numbers(
    value: Any, seen: dict[object, tuple[int, object]], depth: int = 0, in_arrays: bool = True
) -> int:
    """Count without making an array, since a small object can stand for more than memory holds.

    A list that occurs many times is walked once. `seen` holds it, so that its id is not reused.
    Without `in_arrays`, an array counts as one, unless it holds Python's objects.
    """
    if type(value) in _PLAIN:
        return 1
    if isinstance(value, np.ndarray | np.void) and (names := value.dtype.names):
        return sum(count_numbers(value[name], seen, depth, in_arrays) for name in names)
    if isinstance(shape := getattr(value, "shape", None), tuple):
        if not (in_arrays or (isinstance(value, np.ndarray) and value.dtype.hasobject)):
            return 1
        return math.prod(length for length in shape if isinstance(length, int))
    if isinstance(value, range):  # `len` fails on a long one.
        return max(0, -((value.start - value.stop) // value.step))
    if not isinstance(value, Sequence | Mapping):
        return 1
    if (key := (id(value), depth)) not in seen:
        if id(value) in seen or depth + isinstance(value, Mapping) > MAX_DEPTH:
            raise BadValueError(f"the value is nested more than {MAX_DEPTH} deep", "; flatten it")
        items, count = value.values() if isinstance(value, Mapping) else value, len(value)
        seen[id(value)] = count, value  # Only while it is being counted, to find a cycle.
        is_flat = isinstance(value, str) or count > MAX_NUMBERS
        if not (is_flat or set(map(type, items)) <= _PLAIN):
            # Empty items hold no numbers, but there can still be too many to visit.
            counts = (count_numbers(item, seen, depth + 1, in_arrays) for item in items)
            count = max(count, sum(counts))
        seen[key] = count, seen.pop(id(value))
    return seen[key][0]


def check_count(count: int, exact: bool = False, narrow: bool = False) -> None:
    limit = MAX_NARROW_NUMBERS if narrow else MAX_EXACT_NUMBERS if exact else MAX_NUMBERS
    if count > limit:
        mode = " in exact mode" if exact else ""
        other_cure = "" if exact or narrow else ", or give a narrow precision="
        raise BadValueError(
            f"the value holds {count:,} numbers, and the limit{mode} is {limit:,}",
            f"; average it in parts{other_cure}",
        )


def exactness(exact: object, operation: str, count: int, has_bound: bool) -> bool | None:
    """Decide `exact=None`. It stays None for a large sum, whose floats are only added.

    All agents must decide alike, so the types of their numbers, which may differ, play no part.
    """
    if exact is not None or has_bound or operation not in ("average", "sum"):
        return bool(exact)
    if count <= MAX_EXACT_BY_DEFAULT:
        return True
    return None if operation == "sum" else False


def listed(items: Iterable[Any]) -> list[Any]:
    """The items of an iterator. One that never ends is refused."""
    if len(found := list(itertools.islice(items, MAX_LISTED + 1))) > MAX_LISTED:
        raise BadValueError(f"an iterator gives over {MAX_LISTED:,} items", "; make it an array")
    if not found:
        raise BadValueError("an iterator gives nothing", "; it may have been used up")
    if (count := count_numbers(found, {})) > MAX_NARROW_NUMBERS:
        check_count(count)
    return found


def checked_precision(given: object) -> str:
    if not (isinstance(given, str) and given in get_args(Precision)):
        choices = ", ".join(get_args(Precision))
        shown = printable(reprlib.repr(given))
        raise BadValueError("there is no such precision", f": {shown}; use {choices}", "precision")
    return given


def check_gathered(count: int, agents: int) -> None:
    if count * agents > MAX_GATHERED_NUMBERS:
        given = (
            f"{agents:,} agents with {count:,} each" if agents > 1 else f"{count:,} at one agent"
        )
        raise BadValueError(
            f"a median or gather takes {MAX_GATHERED_NUMBERS:,} numbers in all, not {given}",
            "; take the value in parts",
        )


def checked_tag(tag: object) -> str | None:
    if tag is None:
        return None
    text = str(tag) if isinstance(tag, str | numbers.Integral) else None
    if text is None or len(text) > MAX_TAG_LENGTH or not text.isprintable():
        raise BadValueError(
            f"a tag is an integer, or printable text of at most {MAX_TAG_LENGTH} characters",
            field="tag",
        )
    return text


def checked_bound(bound: Any) -> float:
    is_number = isinstance(bound, numbers.Real) and not isinstance(bound, bool)
    if not (is_number and MIN_BOUND <= bound <= MAX_BOUND):
        message = f"a bound is a number from {MIN_BOUND:g} to {MAX_BOUND:g}"
        raise BadValueError(message, field="bound")
    return float(bound)


def check_within(lanes: NDArray[Any], bound: float, path: str) -> None:
    if any(max(lanes[block].max(), -lanes[block].min()) > bound for block in blocks(lanes)):
        cure = (
            f" of {bound:g}: it reaches {abs(lanes).max():g}; give every agent a larger bound, "
            "since nothing is ever clipped"
        )
        raise bad_leaf(path, "is past its bound", cure, "bound")


def check_private(
    operation: str, exact: bool, bound: float | None, count: int, weights: list[Part] | None
) -> None:
    if operation in ("min", "max"):
        raise BadValueError(
            "a minimum or maximum cannot be masked", "; use a ring that is not private", "operation"
        )
    if operation in GATHERING:
        raise BadValueError(
            "a median or gather cannot be masked",
            ", since it shows every input to all members; use a ring that is not private",
            "operation",
        )
    if exact and bound is not None:
        raise BadValueError(
            "a private average with a bound is not exact", "; leave out one of the two", "bound"
        )
    if bound is None and count > MAX_UNBOUNDED_NUMBERS:
        raise BadValueError(
            f"the value holds {count:,} numbers, and a private average with no bound takes "
            f"{MAX_UNBOUNDED_NUMBERS:,}",
            "; give every agent the same bound=B or --bound B, at least the largest magnitude",
            "bound",
        )
    if any(not array.all() for _, array in weights or ()):
        raise BadValueError(
            "a private input cannot have a weight of 0, or gaps",
            ", since it would hide nobody else's; fill the gaps, or with no input, skip the turn",
            "weight",
        )
    if weights and sum(array.size for _, array in weights) > MAX_UNBOUNDED_NUMBERS:
        raise BadValueError(
            f"a private average takes at most {MAX_UNBOUNDED_NUMBERS:,} weights",
            "; give one weight",
            "weight",
        )
