"""Notes each input as it is masked, in any version. Nothing that a machine does is changed."""

import contextlib
import importlib
from typing import NamedTuple
from unittest import mock

from ringavg.protocol.text import unpack_ids
from simulator import releases


class Mask(NamedTuple):
    peer: int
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
def watching(version, sends):
    """Appends a `Send` to `sends` whenever an agent of this version masks a plain number."""
    package = "ringavg" if version == "today" else releases.load(version)
    keys = importlib.import_module(f"{package}.agent.private.keys")
    seats = importlib.import_module(f"{package}.algorithm.masks").WideSeats
    real_pair, real_mask, real_seats = keys.Keyring.pair_keys, keys.PairKeys.mask, seats.__init__
    drawn = []

    def pair_keys(keyring, other, term, context):
        pair = real_pair(keyring, other, term, context)
        pair.made_for = other.id, term, unpack_ids(context[1])
        return pair

    def mask(pair, number, purpose):
        is_added, read = real_mask(pair, number, purpose)
        peer, term, members = pair.made_for

        def noted(size):
            stream = read(size)
            drawn.append(((term, number, members), Mask(peer, 1 if is_added else -1, stream[:16])))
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
        mock.patch.object(seats, "__init__", new_seats),
    ):
        yield
