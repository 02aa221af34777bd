"""The keys of a private agent. All the cryptography is the library's.

Each incarnation has a fresh X25519 key, which its identity signs. From that, each pair derives
three keys for each epoch: one for masks, and one to seal each direction. The epoch's `context` goes
into them, so two agents that were told different things share no key.

A hub could strip the signed policy from a key, and so pass it off as one of version 0.2. So a
signed key has its top bit set, which X25519 ignores and version 0.2 never sets. Two such keys also
put their policy into what they derive, and share nothing unless it is the same.
"""

import hashlib
import json
import struct

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ...algorithm.masks import Mask
from ...protocol.messages import SignedKey
from .policy import PrivacyPolicy
from .rosters import mark_of

SEALED_MAGIC = b"RS\x01"
# The magic, the epoch's term, and a count of the messages sealed with this key.
SEALED_HEADER = struct.Struct("<3sQQ")
_NONCE_BYTES = 12
_TOP_BIT = 0x80


def binds_policy(key: SignedKey) -> bool:
    return bool(bytes.fromhex(key.key)[-1] & _TOP_BIT)


class Keyring:
    def __init__(self, agent: int, ring: str, policy: PrivacyPolicy) -> None:
        self._agent, self._ring = agent, ring
        self._private = X25519PrivateKey.generate()
        key = bytearray(self._private.public_key().public_bytes_raw())
        key[-1] |= _TOP_BIT if policy.identity else 0
        needs = policy.minimum or policy.needed
        roster = mark_of(policy.roster) if policy.roster else None
        self.own = SignedKey(id=agent, key=key.hex(), needs=needs, roster=roster)
        if policy.identity:
            sign = Ed25519PrivateKey.from_private_bytes(policy.identity).sign
            signatures = (sign(statement).hex() for statement in self._statements(self.own))
            self.own.signature, self.own.policy_signature = signatures

    def _statements(self, key: SignedKey) -> tuple[bytes, bytes]:
        whose = [self._ring, key.id, key.key]
        policy = ["ringavg policy", *whose, key.needs, key.roster]
        return json.dumps(["ringavg key", *whose]).encode(), json.dumps(policy).encode()

    def is_signed_by(self, other: SignedKey, identity: bytes) -> bool:
        """The key, and its policy if it states any."""
        verify = Ed25519PublicKey.from_public_bytes(identity).verify
        of_key, of_policy = self._statements(other)
        try:
            verify(bytes.fromhex(other.signature or ""), of_key)
            if other.needs or other.roster:
                verify(bytes.fromhex(other.policy_signature or ""), of_policy)
        except InvalidSignature:
            return False
        return True

    def pair_keys(self, other: SignedKey, term: int, context: list[object]) -> "PairKeys":
        """Raises ValueError if `other` is no usable key."""
        secret = self._private.exchange(X25519PublicKey.from_public_bytes(bytes.fromhex(other.key)))
        ends = sorted([(self._agent, self.own.key), (other.id, other.key)])
        if binds_policy(self.own) and binds_policy(other):
            context = [*context, self.own.needs, self.own.roster]
        purpose = json.dumps(["ringavg epoch", self._ring, ends, term, context]).encode()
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
