"""What one call may ask for."""

import numbers
from typing import cast

from ..algorithm.arithmetic import Floats, blocks
from ..protocol.errors import BadValueError
from .leaves import Part

MAX_NUMBERS = 2**25
MAX_EXACT_NUMBERS = 1_000_000
# A private average with no bound sends 536 bytes for each.
MAX_UNBOUNDED_NUMBERS = 10_000
MAX_TAG_LENGTH = 200
MIN_BOUND, MAX_BOUND = 1e-250, 1e250


def check_count(count: int, exact: bool) -> None:
    limit = MAX_EXACT_NUMBERS if exact else MAX_NUMBERS
    if count > limit:
        raise BadValueError(
            f"the value holds {count:,} numbers, and the limit{' in exact mode' * exact} is "
            f"{limit:,}",
            "; average it in parts",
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


def checked_bound(bound: object) -> float:
    is_number = isinstance(bound, numbers.Real) and not isinstance(bound, bool)
    if not (is_number and MIN_BOUND <= cast(float, bound) <= MAX_BOUND):
        message = f"a bound is a number from {MIN_BOUND:g} to {MAX_BOUND:g}"
        raise BadValueError(message, field="bound")
    return float(cast(float, bound))


def check_within(lanes: Floats, bound: float) -> None:
    if any(max(lanes[block].max(), -lanes[block].min()) > bound for block in blocks(lanes)):
        raise BadValueError(
            "the value is past its bound",
            f" of {bound:g}: it reaches {abs(lanes).max():g}; give every agent a larger bound, "
            "since nothing is ever clipped",
            "bound",
        )


def check_private(
    operation: str, exact: bool, bound: float | None, count: int, weights: list[Part] | None
) -> None:
    if operation in ("min", "max"):
        raise BadValueError(
            "a minimum or maximum cannot be masked", "; use a ring that is not private", "operation"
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
    if weights and sum(array.size for _, array in weights) > MAX_UNBOUNDED_NUMBERS:
        raise BadValueError(
            f"a private average takes at most {MAX_UNBOUNDED_NUMBERS:,} weights",
            "; give one weight, or fill the table's gaps",
            "weight",
        )
