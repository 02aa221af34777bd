"""Keeps the allocator from giving back, after each average, the memory that the next one needs."""

import functools

import numpy as np

_LARGE_COUNT = 2**16


def prepare_for(count: int) -> None:
    if count >= _LARGE_COUNT:
        _free_a_large_block()


@functools.cache
def _free_a_large_block() -> None:
    """glibc keeps up to twice the largest block under 32 MiB that it has seen freed.

    Without that, page faults take two fifths of an average's time. This block is never touched.
    """
    np.empty(31 * 2**20, np.uint8)
