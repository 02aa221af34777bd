"""The keys of direct links. All the cryptography is the library's.

Each process has a fresh X25519 key, and partners learn each other's through the broker, which thus
vouches for who is who. Every connection mixes in a random salt from each end, so no key serves two.

Frames are sealed with AES-GCM, which current x86 and ARM processors do in hardware. Its keys have
128 bits, which is the strength of X25519.
"""

import hmac
import struct
from collections.abc import Callable

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

SEAL_BYTES = 16
_NONCE = struct.Struct("<Q4x")


class OwnKey:
    def __init__(self, ring: str, address: int) -> None:
        self._private = X25519PrivateKey.generate()
        self._ring, self._address = ring, address
        self.public = self._private.public_key().public_bytes_raw()

    def shared_with(self, peer: int, public: bytes) -> "PairSecret":
        """Raises ValueError if `public` is no usable key."""
        secret = self._private.exchange(X25519PublicKey.from_public_bytes(public))
        ends = sorted([(self._address, self.public), (peer, public)])
        names = b"".join(address.to_bytes(4) + key for address, key in ends)
        return PairSecret(_derive(secret, None, b"ringavg link" + names + self._ring.encode()))


class PairSecret:
    def __init__(self, material: bytes) -> None:
        self._for_proofs, self._for_seals = material[:32], material[32:]

    def proof(self, greeting: bytes) -> bytes:
        """Shows that a greeting was made by one of the pair, though not when."""
        return hmac.digest(self._for_proofs, greeting, "sha256")[:16]

    def seals(self, salts: bytes, is_dialler: bool) -> "Seals":
        material = _derive(self._for_seals, salts, b"ringavg frames")
        keys = material[:16], material[16:32]
        return Seals(*(keys if is_dialler else keys[::-1]))


class Seals:
    """A nonce counts what is sealed in one direction, so none can be dropped, repeated or moved."""

    def __init__(self, outward: bytes, inward: bytes) -> None:
        self._outward, self._inward = AESGCM(outward), AESGCM(inward)
        self._sent = self._received = 0

    def seal(self, content: bytes) -> bytes:
        self._sent += 1
        return self._outward.encrypt(_NONCE.pack(self._sent), content, None)

    def seal_into(self, content: memoryview, sealed: memoryview) -> None:
        self._sent += 1
        self._outward.encrypt_into(_NONCE.pack(self._sent), content, None, sealed)

    def opener(self, sealed: memoryview) -> Callable[[memoryview], bool]:
        """Takes its turn now, and opens it later into a given place. False means damage."""
        self._received += 1
        nonce = _NONCE.pack(self._received)

        def open_into(content: memoryview) -> bool:
            try:
                self._inward.decrypt_into(nonce, sealed, None, content)
            except InvalidTag:
                return False
            return True

        return open_into

    def open(self, sealed: memoryview) -> bytes | None:
        self._received += 1
        try:
            return self._inward.decrypt(_NONCE.pack(self._received), sealed, None)
        except InvalidTag:
            return None


def _derive(secret: bytes, salt: bytes | None, purpose: bytes) -> bytes:
    return HKDF(SHA256(), 64, salt, purpose).derive(secret)
