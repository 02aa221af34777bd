"""A piece is a run of an estimate's lanes. The sliced plans trade one piece at a time."""

from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from .arithmetic import Arithmetic, Bytes, Estimate, Exact, Floats, answers

# Stands for a piece with no lanes. It is sent all the same, so that partners compare their specs.
NO_LANES = b"\0"


def cut(estimate: Estimate, lanes: range) -> Estimate:
    part, negatives = slice(lanes.start, lanes.stop), estimate.negatives
    negatives = None if negatives is None else negatives[part]
    return Estimate(estimate.lanes[part], estimate.exponent, negatives, weight=estimate.weight)


class FinishedPieces:
    """An estimate that is put together from finished pieces.

    A piece stays where it lies until it is needed as part of a longer one, if it ever is.
    """

    def __init__(self, start: Estimate) -> None:
        self._start = start
        self._pieces: dict[range, Estimate] = {}

    @cached_property
    def lanes(self) -> NDArray[Any]:
        """Where pieces are joined. Those that were received into `room` are there already."""
        like = self._start.lanes
        return np.empty(len(like), object if isinstance(like, list) else like.dtype)

    def room(self, lanes: range, size: int) -> memoryview | None:
        """The memory of these lanes, if `size` bytes from the wire can go straight into it."""
        part = self.lanes[lanes.start : lanes.stop]
        is_as_on_wire = part.dtype.str.startswith(("<", "|V"))  # Little-endian, or plain bytes.
        return part.view(np.uint8).data if is_as_on_wire and part.nbytes == size else None

    def put(self, lanes: range, piece: Estimate) -> None:
        if lanes:
            self._pieces[lanes] = piece

    def piece(self, lanes: range) -> Estimate:
        """These lanes, which must be those of one or more whole pieces."""
        return self._pieces.get(lanes) or self._join(lanes)

    def whole(self) -> Estimate:
        return replace(self._join(range(len(self.lanes))), is_offered=True)

    def _join(self, lanes: range) -> Estimate:
        within = [at for at in self._pieces if at.start in lanes]
        exponent = min((self._pieces[at].exponent for at in within), default=0)
        negatives, weight = None, 0.0
        for at in within:
            piece = self._pieces.pop(at)
            weight = piece.weight
            if not np.may_share_memory(rescaled := Exact.rescale(piece, exponent), self.lanes):
                self.lanes[at.start : at.stop] = rescaled
            if piece.negatives is not None:
                negatives = np.zeros(len(self.lanes), np.uint8) if negatives is None else negatives
                negatives[at.start : at.stop] = piece.negatives
        joined = cut(Estimate(self.lanes, exponent, negatives, weight=weight), lanes)
        self.put(lanes, joined)
        return joined

    def answers(self, count: int) -> Floats:
        """The mean of each number that has arrived with its weight, and else the agent's input."""
        lanes, has_arrived = np.zeros_like(self.lanes), np.zeros(len(self.lanes), bool)
        exponent = min((piece.exponent for piece in self._pieces.values()), default=0)
        for at, piece in self._pieces.items():
            lanes[at.start : at.stop] = Exact.rescale(piece, exponent)
            has_arrived[at.start : at.stop] = True
        is_known = has_arrived[:count] & has_arrived[count:]
        lanes[:count][~is_known] = 0  # Without its weight, an exact number may be beyond a float.
        return np.where(is_known, answers(lanes, count), answers(self._start.lanes, count))


def copied(estimate: Estimate) -> Estimate:
    return replace(estimate, lanes=estimate.lanes.copy())


def encoded(arithmetic: Arithmetic, piece: Estimate) -> Bytes:
    return arithmetic.encode(piece) if len(piece.lanes) else NO_LANES


def decoded(arithmetic: Arithmetic, data: Bytes, like: Estimate) -> Estimate:
    """Raises ValueError unless `data` holds as many lanes as `like`."""
    return arithmetic.decode(data, len(like.lanes)) if len(like.lanes) else like


def max_piece_bytes(arithmetic: Arithmetic, lanes: int) -> int:
    return arithmetic.max_bytes(lanes) if lanes else len(NO_LANES)
