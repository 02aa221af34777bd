"""Notes each input as it is masked. Nothing that a machine does is changed."""

import contextlib
from typing import NamedTuple
from unittest import mock

from ringavg.agent.private import keys
from ringavg.algorithm.masks import WideSeats
from ringavg.protocol.text import unpack_ids


class Mask(NamedTuple):
    # The public key of the other end.
    key: bytes
    sign: int
    # The start of its stream, which is the same at both ends only if they share it.
    stream: bytes


class Send(NamedTuple):
    value: int
    term: int
    number: int
    members: tuple
    masks: list


@contextlib.contextmanager
def watching(sends):
    """Appends a `Send` to `sends` whenever an agent masks a plain number."""
    real_pair, real_mask = keys.Keyring.pair_keys, keys.PairKeys.mask
    real_seats = WideSeats.__init__
    drawn = []

    def pair_keys(keyring, other, term, context):
        pair = real_pair(keyring, other, term, context)
        pair.made_for = other.key, term, unpack_ids(context[1])
        return pair

    def mask(pair, number, purpose):
        is_added, read = real_mask(pair, number, purpose)
        key, term, members = pair.made_for

        def noted(size):
            stream = read(size)
            drawn.append(((term, number, members), Mask(key, 1 if is_added else -1, stream[:16])))
            return stream

        return is_added, noted

    def new_seats(self, plan, place, start, masks):
        drawn.clear()
        real_seats(self, plan, place, start, masks)
        weighted, weight = start
        sends.append(Send(weighted // weight, *drawn[0][0], [mask for _, mask in drawn]))

    with (
        mock.patch.object(keys.Keyring, "pair_keys", pair_keys),
        mock.patch.object(keys.PairKeys, "mask", mask),
        mock.patch.object(WideSeats, "__init__", new_seats),
    ):
        yield
