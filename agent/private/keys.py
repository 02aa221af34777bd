"""The keys of a private agent. All the cryptography is the library's.

Each incarnation has a fresh X25519 key, which its identity signs together with its minimum, its
group size and its roster. From that, each pair derives three keys for each epoch: one for masks,
and one to seal each direction. The epoch's `context` goes into them, so two agents that were told
different things share no key.
"""

import hashlib
import struct
from collections.abc import Mapping

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ...algorithm.masks import Mask
from ...protocol.addresses import MAX_AGENTS
from ...protocol.fields import to_json
from ...protocol.messages import SignedKey
from .policy import PrivacyPolicy

SEALED_MAGIC = b"RS\x01"
# The magic, the epoch's term, and a count of the messages sealed with this key.
SEALED_HEADER = struct.Struct("<3sQQ")
_NONCE_BYTES = 12
_PRIME = 2**61 - 1
_MARK = struct.Struct(">16sQQ")


class Keyring:
    def __init__(self, agent: int, ring: str, policy: PrivacyPolicy) -> None:
        self._agent, self._ring = agent, ring
        self._private = X25519PrivateKey.generate()
        key = self._private.public_key().public_bytes_raw()
        roster = _mark_of(policy.roster) if policy.roster else None
        self.own = SignedKey(agent, key, policy.minimum or policy.needed, policy.group_size, roster)
        if policy.identity:
            identity = Ed25519PrivateKey.from_private_bytes(policy.identity)
            self.own.signature = identity.sign(self._statement(self.own))

    def _statement(self, key: SignedKey) -> bytes:
        demands = [key.needs, key.group_size, key.roster]
        return to_json(["ringavg key", self._ring, key.id, key.key, *demands])

    def is_signed_by(self, other: SignedKey, identity: bytes) -> bool:
        verify = Ed25519PublicKey.from_public_bytes(identity).verify
        try:
            verify(other.signature or b"", self._statement(other))
        except InvalidSignature:
            return False
        return True

    def pair_keys(self, other: SignedKey, term: int, context: list[object]) -> "PairKeys":
        """Raises ValueError if `other` is no usable key."""
        secret = self._private.exchange(X25519PublicKey.from_public_bytes(other.key))
        ends = sorted([(self._agent, self.own.key), (other.id, other.key)])
        purpose = to_json(["ringavg epoch", self._ring, ends, term, context])
        material = HKDF(SHA256(), 96, None, hashlib.sha256(purpose).digest()).derive(secret)
        return PairKeys(material, term, is_lower=self._agent < other.id)


class PairKeys:
    """Make one for a pair and a term only once, or a nonce would serve twice."""

    def __init__(self, material: bytes, term: int, is_lower: bool) -> None:
        self._term, self._is_lower = term, is_lower
        self._masks = Cipher(algorithms.AES256(material[:32]), modes.CTR(bytes(16))).encryptor()
        upward, downward = AESGCM(material[32:64]), AESGCM(material[64:])
        self._outward, self._inward = (upward, downward) if is_lower else (downward, upward)
        self._sealed = 0

    def mask(self, number: int, purpose: bytes) -> Mask:
        """The stream for one purpose in one average. It ends the stream before.

        The counter starts at a hash, so two streams overlap with a chance under 2**-100.
        """
        self._masks.reset_nonce(hashlib.sha256(number.to_bytes(8) + purpose).digest()[:16])
        return Mask(self._is_lower, lambda size: self._masks.update(bytes(size)))

    def seal(self, payload: bytes) -> bytes:
        self._sealed += 1
        header = SEALED_HEADER.pack(SEALED_MAGIC, self._term, self._sealed)
        return header + self._outward.encrypt(header[-_NONCE_BYTES:], payload, header)

    def open(self, sealed: bytes) -> bytes | None:
        """A repeat opens again. That is harmless, since each message names its own exchange."""
        header, body = sealed[: SEALED_HEADER.size], memoryview(sealed)[SEALED_HEADER.size :]
        try:
            return self._inward.decrypt(header[-_NONCE_BYTES:], body, header)
        except InvalidTag:
            return None


def _mark_of(roster: Mapping[int, bytes]) -> bytes:
    """By this, two agents see whether their rosters differ, and in which line.

    It is a hash of the whole, the sum of the lines' hashes, and that sum weighted by id.
    """
    lines = {
        agent: hashlib.sha256(agent.to_bytes(4) + key).digest() for agent, key in roster.items()
    }
    whole = hashlib.sha256(b"".join(line for _, line in sorted(lines.items()))).digest()
    plain = sum(map(int.from_bytes, lines.values()))
    weighted = sum(agent * int.from_bytes(line) for agent, line in lines.items())
    return _MARK.pack(whole[:16], plain % _PRIME, weighted % _PRIME)


def differing_line(ours: bytes, theirs: bytes) -> int | None:
    """If just one agent's line differs, the two sums differ in the ratio of its id."""
    sums = zip(_MARK.unpack(ours)[1:], _MARK.unpack(theirs)[1:], strict=True)
    plain, weighted = ((own - other) % _PRIME for own, other in sums)
    agent = plain and weighted * pow(plain, -1, _PRIME) % _PRIME
    return agent if 1 <= agent <= MAX_AGENTS else None
