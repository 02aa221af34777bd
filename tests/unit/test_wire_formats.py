"""The bytes of private rings, syncs and named turns, built here with none of the product's code.

An agent in another language depends on each of them. To change one, raise the protocol's version.
"""

import hashlib
import struct
from fractions import Fraction
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from msgspec.structs import asdict

from ringavg.agent.core import Outcome, SyncState
from ringavg.agent.private.epoch import PrivateEpoch
from ringavg.agent.private.keys import Keyring
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.protocol.messages import SignedKey
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import decode
from ringavg.values.contribution import Contribution
from ringavg.values.narrowing import Narrowing
from support import pack
from support.written_out import (
    EPOCH,
    NUMBER,
    TERM,
    as_json,
    chunk,
    control,
    to_partners,
    welcome,
    welcomed_agent,
)

RING, DIGEST = "café", b"a digest"
IDENTITIES = {id: Ed25519PrivateKey.generate() for id in (1, 2, 3, 4)}
ROSTER = {id: key.public_key().public_bytes_raw() for id, key in IDENTITIES.items()}


def sha256(data):
    return hashlib.sha256(data).digest()


def signed_key(id, key):
    lines = {id: sha256(id.to_bytes(4, "big") + identity) for id, identity in ROSTER.items()}
    plain = sum(int.from_bytes(line, "big") for line in lines.values())
    weighted = sum(id * int.from_bytes(line, "big") for id, line in lines.items())
    sums = struct.pack(">QQ", plain % (2**61 - 1), weighted % (2**61 - 1))
    mark = sha256(b"".join(lines.values()))[:16] + sums
    signature = IDENTITIES[id].sign(as_json(["ringavg key", RING, id, key, 4, 3, mark]))
    return SignedKey(id=id, key=key, needs=4, group_size=3, roster=mark, signature=signature)


class Ring:
    """Agent 2 is the product. Its partners, 1 and 3, are written out here."""

    def __init__(self):
        policy = PrivacyPolicy(identity=IDENTITIES[2].private_bytes_raw(), roster=ROSTER)
        keyring = Keyring(2, RING, policy)
        self.own, self.keys, signed = keyring.own, {}, []
        public = X25519PublicKey.from_public_bytes(self.own.key)
        for id in (1, 3):
            private = X25519PrivateKey.generate()
            signed.append(key := signed_key(id, private.public_key().public_bytes_raw()))
            ends = sorted([[id, key.key], [2, self.own.key]])
            settings = [EPOCH, "1-4", 1, "paper", "ring", 120_000, NUMBER, 0, "1-4"]
            info = sha256(as_json(["ringavg epoch", RING, ends, TERM, settings]))
            material = HKDF(SHA256(), 96, None, info).derive(private.exchange(public))
            self.keys[id] = material[:32], material[32:64], material[64:]
        told = decode(welcome(colluders=1, keys=list(map(asdict, signed))))
        self.epoch = PrivateEpoch(Mock(), told, policy, keyring)

    def unmasked(self, offer, purpose, width):
        counter = sha256(NUMBER.to_bytes(8, "big") + DIGEST + purpose)[:16]
        ciphers = (Cipher(algorithms.AES(self.keys[id][0]), modes.CTR(counter)) for id in (1, 3))
        streams = [cipher.encryptor().update(bytes(len(offer))) for cipher in ciphers]
        lanes = (
            [int.from_bytes(data[at : at + width], "little") for at in range(0, len(data), width)]
            for data in (offer, *streams)
        )
        half = 2 ** (8 * width - 1)
        return [
            (sent + subtracted - added + half) % (2 * half) - half
            for sent, subtracted, added in zip(*lanes, strict=True)
        ]


@pytest.fixture
def ring():
    return Ring()


def test_a_signed_key(ring):
    assert ring.own == signed_key(2, ring.own.key)


def test_a_sealed_message(ring):
    header = b"RS\1" + struct.pack("<QQ", TERM, 1)
    lower, higher = (
        header + AESGCM(k).encrypt(header[-12:], b"hi", header) for k in ring.keys[1][1:]
    )
    assert ring.epoch.pairs[1].open(lower) == b"hi"
    assert ring.epoch.pairs[1].seal(b"hi") == higher


def test_masks_with_no_bound(ring):
    plan, seats = ring.epoch.begin(Contribution(-1.5, weight=2, private=True), NUMBER, DIGEST)
    offer = bytes(seats.offer(plan.move(2, 1)))
    assert ring.unmasked(offer, b"wide", 536) == [-3 * 2**2200, 2 * 2**2200, 0]


def test_masks_of_a_bounded_sum(ring):
    given = Contribution([-1.5, 4], "sum", bound=4, private=True)
    plan, seats = ring.epoch.begin(given, NUMBER, DIGEST)
    unit = 8 * 8 / 2**62
    offer = bytes(seats.offer(plan.move(2, 1)))
    assert ring.unmasked(offer, b"sum", 8) == [-1.5 / unit, 4 / unit, 0]


def test_masks_of_a_bounded_mean(ring):
    given = Contribution(-1.5, weight=3, bound=10, private=True)
    plan, seats = ring.epoch.begin(given, NUMBER, DIGEST)
    first = bytes(seats.offer(plan.move(2, 1)))
    assert ring.unmasked(first, b"wide", 536) == [3 * 2**2200, 0]
    # The others' masked weights, which cancel its masks and bring the total to 20.
    total = 20 * 2**2200
    lanes = (int.from_bytes(first[at : at + 536], "little") for at in (0, 536))
    rest = ((goal - lane) % 2**4288 for goal, lane in zip((total, 0), lanes, strict=True))
    seats.absorb(plan.move(2, 1), bytes(len(first)))
    seats.absorb(plan.move(2, 2), b"".join(lane.to_bytes(536, "little") for lane in rest))
    assert plan.move(2, 3).step == 2 + 1
    number, zero = ring.unmasked(bytes(seats.offer(plan.move(2, 3))), b"mean%x" % total, 8)
    assert zero == 0 and abs(number - int(-1.5 * 3 * 2**62 / (16 * 32))) < 20  # 10 deviations.


def test_the_exchanges_of_a_sync():
    def tally(rank, state, holders, **flags):
        return as_json({"rank": rank, "candidates": [[sha256(state), 0, holders]]} | flags)

    own = {"has_state": True, "seen": [[7], False], "claimed": True}
    newer = {"has_state": True, "holds_newest": True}
    digest = hashlib.blake2b(b"[[7],false]", digest_size=8).digest()
    agent = welcomed_agent(SyncState(b"stale"), Turn((7,), False), go=[[7], False])
    # The partner, what the agent must send it, and the answer.
    trades = [
        (1, tally(own, b"stale", "2"), tally(newer, b"fresh", "1")),
        (3, tally(newer, b"fresh", "1", unequal=True), tally(own, b"stale", "3-4")),
        (1, bytes(9), b"\1\5" + bytes(7)),
        (1, b"\0", b"fresh"),
        (3, b"\1\5" + bytes(7), b"\0\2" + bytes(7)),
        (3, b"esh", b"\0"),
    ]
    for exchange, (partner, sent, answer) in enumerate(trades, 1):
        assert to_partners(agent) == [(partner, chunk(exchange, digest, sent))]
        agent.receive(partner, chunk(exchange, digest, answer), 0)
    verdict = {"epoch": EPOCH, "number": NUMBER, "members": "1-4", "turn": [[7], False]}
    agent.receive(0, control("state", stamp=2, verdict=verdict), 0)
    (outcome,) = [event for event in agent.take_output().events if type(event) is Outcome]
    assert outcome.result.state.data == b"fresh"


def test_a_state():
    def string(letter, data):
        return letter + struct.pack("<I", len(data)) + data

    def items(letter, *parts):
        return letter + struct.pack("<I", len(parts)) + b"".join(parts)

    one, two = string(b"i", b"\1"), string(b"i", b"\2")
    state = [None, True, False, 0.5, -128, "é", b"x", {1: 2}, Fraction(1, 2)]
    state += [np.array([[1, 2]], "<i2"), np.float32(0.5)]
    assert pack(state) == items(
        b"l",
        *(b"N", b"T", b"F"),
        b"f" + struct.pack("<d", 0.5),
        string(b"i", b"\x80\xff"),
        string(b"s", "é".encode()),
        string(b"b", b"x"),
        items(b"d", one + two),
        string(b"k", b"fractions.Fraction") + items(b"t", one, two),
        string(b"a", b"<i2") + items(b"t", one, two) + struct.pack("<2h", 1, 2),
        string(b"g", b"<f4") + items(b"t") + struct.pack("<f", 0.5),
    )


def test_what_follows_a_path():
    many = np.arange(1, 402)
    value = {
        "a": None,
        "b": np.array([1.0, -np.inf]),
        "c": pd.Series([1.0, 2.0], index=["y", "x"]),
        "d": pd.Series(1.0, index=many),
    }
    given = Contribution(value, passes_through=True)
    signs, labels = sha256(b"\0\xff").hex()[:16], sha256(many.astype("<i8").tobytes()).hex()[:16]
    ends = '"1", "2", "3", "399", "400", "401"'
    assert given.spec.shapes == (
        ("""['a']\t{"value": ["None"]}""", (0,)),
        (f"""['b']\t{{"infinities": ["(1, hash {signs})"]}}""", (2,)),
        ("""['c']\t{"labels": ["'x'", "'y'"]}""", (2,)),
        (f"""['d']\t{{"labels": [{ends}, "401 in all, with hash {labels}"]}}""", (401,)),
    )
    assert given.start.lanes[:4].tolist() == [1, 0, 2, 1]


def test_the_digest_of_a_named_turn():
    agent = welcomed_agent(Contribution(1.0), Turn((7, 2), True), go=[[7, 2], True])
    spec = sha256(b'["average",false,null,1,[["",[]]]]')[:8]
    digest = hashlib.blake2b(spec + b"[[7,2],true]", digest_size=8).digest()
    assert to_partners(agent) == [(1, chunk(1, digest, struct.pack("<2d", 1, 1)))]


def test_float32_travels_as_it_is_with_its_weight_in_the_header():
    given = Narrowing([3.0, 4.0, 1.0, 2.0], "average", 5, None, None, "float32")
    agent = welcomed_agent(given)
    assert to_partners(agent) == [(1, chunk(1, given.digest, struct.pack("<2f", 3, 4), 5))]
    agent.receive(1, chunk(1, given.digest, struct.pack("<2f", 5, 10), 15), 0)
    assert to_partners(agent) == [(3, chunk(2, given.digest, struct.pack("<2f", 4, 8), 20))]


def test_on_a_ring_an_agent_trades_with_the_pre_and_post_of_its_welcome():
    agent = welcomed_agent(Contribution(1.0), pre=71, post=73)
    ((pre, payload),) = to_partners(agent)
    agent.receive(pre, payload, 0)
    ((post, _),) = to_partners(agent)
    assert (pre, post) == (71, 73)
