"""A piece is a run of an estimate's lanes. The sliced plans trade one piece at a time."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Exact, Exponents, Floats, answers

# Stands for a piece with no lanes. It is sent all the same, so that partners compare their specs.
NO_LANES = b"\0"


def cut(estimate: Estimate, lanes: range) -> Estimate:
    part, negatives = slice(lanes.start, lanes.stop), estimate.negatives
    return Estimate(
        estimate.lanes[part], estimate.exponent, None if negatives is None else negatives[part]
    )


class FinishedPieces:
    """An estimate that is put together from finished pieces, which do not change once in place."""

    def __init__(self, like: Estimate) -> None:
        self._length, self._type = len(like.lanes), like.lanes.dtype
        self._exponent = 0
        self._negatives: Exponents | None = None
        self._placed: dict[int, slice] = {}
        # The pieces that have yet to be copied into place.
        self._loose: dict[range, Estimate] = {}

    @cached_property
    def _lanes(self) -> NDArray[Any]:
        return np.empty(self._length, self._type)

    def room(self, lanes: range, size: int) -> memoryview | None:
        """The memory of these lanes, if `size` bytes from the wire can go straight into it."""
        part = self._lanes[lanes.start : lanes.stop]
        is_as_on_wire = part.dtype.str in ("<f8", "<i8") or part.dtype.kind == "V"
        return part.view(np.uint8).data if is_as_on_wire and part.nbytes == size else None

    def put(self, lanes: range, piece: Estimate) -> None:
        if not lanes or lanes.start in self._placed:
            return
        part = slice(lanes.start, lanes.stop)
        if piece.exponent < self._exponent:
            for placed in self._placed.values():
                self._lanes[placed] <<= self._exponent - piece.exponent
            self._exponent = piece.exponent
        if not np.may_share_memory(piece.lanes, self._lanes):
            self._lanes[part] = Exact.rescale(piece, self._exponent)
        if piece.negatives is not None:
            if self._negatives is None:
                self._negatives = np.zeros(len(self._lanes), np.uint8)
            self._negatives[part] = piece.negatives
        self._placed[lanes.start] = part

    def put_later(self, lanes: range, piece: Estimate) -> None:
        """The piece stays where it is until it is needed as part of a longer one, if it ever is."""
        if lanes:
            self._loose[lanes] = piece

    def piece(self, lanes: range) -> Estimate:
        """These lanes, which must be those of one or more whole pieces."""
        if lanes in self._loose:
            return self._loose[lanes]
        self._put_loose(lanes)
        return cut(Estimate(self._lanes, self._exponent, self._negatives), lanes)

    def _put_loose(self, within: range) -> None:
        for lanes in [lanes for lanes in self._loose if lanes.start in within]:
            self.put(lanes, self._loose.pop(lanes))

    def view_of(self, lanes: range, piece: Estimate) -> Estimate:
        """A piece that was `put`, as a view of these lanes, so that its own can be freed."""
        if self._lanes.dtype.kind == "O":  # A later piece may rescale exact lanes.
            return piece
        return piece._replace(lanes=self._lanes[lanes.start : lanes.stop])

    def whole(self) -> Estimate:
        self._put_loose(range(self._length))
        return Estimate(self._lanes, self._exponent, self._negatives, is_offered=True)

    def answers(self, start: Estimate, count: int) -> Floats:
        """The mean of each number that has arrived with its weight, and else the agent's input."""
        self._put_loose(range(self._length))
        is_placed = np.zeros(len(self._lanes), bool)
        for placed in self._placed.values():
            is_placed[placed] = True
        is_known = is_placed[:count] & is_placed[count:]
        lanes = np.where(np.append(is_known, is_placed[count:]), self._lanes, 0)
        return np.where(is_known, answers(lanes, count), answers(start.lanes, count))


def copied(estimate: Estimate) -> Estimate:
    return Estimate(estimate.lanes.copy(), estimate.exponent, estimate.negatives)


def encoded(arithmetic: Arithmetic, piece: Estimate) -> Bytes:
    return arithmetic.encode(piece) if len(piece.lanes) else NO_LANES


def decoded(arithmetic: Arithmetic, data: Bytes, like: Estimate) -> Estimate:
    """Raises ValueError unless `data` holds as many lanes as `like`."""
    return arithmetic.decode(data, len(like.lanes)) if len(like.lanes) else like


def max_piece_bytes(arithmetic: Arithmetic, lanes: int) -> int:
    return arithmetic.max_bytes(lanes) if lanes else len(NO_LANES)
