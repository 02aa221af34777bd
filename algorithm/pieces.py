"""Runs of lanes, for the plans that trade only part of an estimate at a time."""

import numpy as np

from .arithmetic import Arithmetic, Bytes, Estimate, Exact, Floats, answers

# Stands for a piece with no lanes. It is sent all the same, so that partners compare their specs.
_NOTHING = b"\0"


def cut(estimate: Estimate, lanes: range) -> Estimate:
    part, negatives = slice(lanes.start, lanes.stop), estimate.negatives
    return Estimate(
        estimate.lanes[part], estimate.exponent, None if negatives is None else negatives[part]
    )


def join(pieces: list[Estimate]) -> Estimate:
    """The pieces end to end, in a new array. The list is emptied, to free each as it goes."""
    size = sum(len(piece.lanes) for piece in pieces)
    exponent = min(piece.exponent for piece in pieces)
    lanes = np.empty(size, pieces[0].lanes.dtype)
    has_negatives = any(piece.negatives is not None for piece in pieces)
    negatives = np.zeros(size, np.uint8) if has_negatives else None
    while pieces:
        piece = pieces.pop()
        part = slice(size - len(piece.lanes), size)
        lanes[part], size = Exact.rescale(piece, exponent), part.start
        if negatives is not None and piece.negatives is not None:
            negatives[part] = piece.negatives
    return Estimate(lanes, exponent, negatives)


def encoded(arithmetic: Arithmetic, piece: Estimate) -> Bytes:
    return arithmetic.encode(piece) if len(piece.lanes) else _NOTHING


def decoded(arithmetic: Arithmetic, data: Bytes, like: Estimate) -> Estimate:
    """Raises ValueError unless `data` holds as many lanes as `like`."""
    return arithmetic.decode(data, len(like.lanes)) if len(like.lanes) else like


def most_bytes(arithmetic: Arithmetic, lanes: int) -> int:
    return arithmetic.max_bytes(lanes) if lanes else len(_NOTHING)


def answers_so_far(start: Estimate, finished: dict[int, Estimate], count: int) -> Floats:
    """An agent's own input, but the mean where that has come. Pieces are keyed by first lane."""
    pieces, at = [], 0
    is_finished = np.zeros(len(start.lanes), bool)
    for first, piece in sorted(finished.items()):
        pieces += [cut(start, range(at, first)), piece]
        at = first + len(piece.lanes)
        is_finished[first:at] = True
    lanes = join([*pieces, cut(start, range(at, len(start.lanes)))]).lanes
    is_known = is_finished[:count] & is_finished[count:]
    # A finished lane over an unfinished weight means nothing, and could overflow.
    lanes[:count][~is_known] = 0
    return np.where(is_known, answers(lanes, count), answers(start.lanes, count))
