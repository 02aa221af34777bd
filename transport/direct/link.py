"""One TCP connection between partners: a greeting, and then sealed frames.

The dialler sends its id, a salt and a proof; the other end answers with a salt. Each then sends an
empty frame, and trusts the connection once it has opened the other's. Until then it reads a few
dozen bytes at most. A frame is a 4-byte length and that many sealed bytes. A message that
is too long for a broker is sealed in two parts, its header and its body, so that the body is
sealed from where it lies. It is handed on unopened, since only the agent knows where it belongs.

A path may pass small packets and drop large ones. So each link after a pair's first is on trial: an
end fills the packet of its empty frame with pings, and uses the link only once they are answered.
"""

import asyncio
import functools
import hmac
import secrets
import struct
from collections.abc import Callable
from typing import Protocol, cast

import numpy as np

from ...protocol.messages import MAX_DIRECT_BYTES, MAX_MESSAGE_BYTES, Unopened
from ...protocol.wire import HEADER_BYTES, LongMessage
from ..sockets import adopt
from .keys import SEAL_BYTES, PairSecret, Seals

_MAGIC = b"RD\x01"
_SALT_BYTES = 16
_GREETING = struct.Struct(f"<3sI{_SALT_BYTES}s")
_PROOF_BYTES = 16
_LENGTH = struct.Struct("<I")
_FIRST_BUFFER_BYTES = 2048
_SEALED_HEADER_BYTES = HEADER_BYTES + SEAL_BYTES
# Frames that are no messages. A ping is answered, as a message is; an acknowledgement is not.
_ACKNOWLEDGEMENT, _PING, _GOODBYE = b"", b"?", b"."
_EMPTY_FRAME_BYTES = _LENGTH.size + SEAL_BYTES
_PING_FRAME_BYTES = _EMPTY_FRAME_BYTES + len(_PING)
# They take more bytes than a jumbo packet of 9,000 holds.
_TRIAL_PINGS = 450
# An idle link is tried this often, which also keeps its place in a NAT router.
_PING_AFTER_S = 15.0
NO_PEER = -1


class Owner(Protocol):
    def secret_of(self, peer: int) -> PairSecret | None: ...

    def is_first_link(self, peer: int) -> bool: ...

    def on_proven(self, link: "Link") -> None: ...

    def on_message(self, peer: int, payload: bytes) -> None: ...

    def on_closed(self, link: "Link", cause: str | None) -> None:
        """`cause` is None if either end closed it on purpose."""


class Link(asyncio.BufferedProtocol):
    """`peer` is given if this end dials. Otherwise it is NO_PEER until a greeting names one."""

    def __init__(self, owner: Owner, address: int, peer: int = NO_PEER) -> None:
        self._owner = owner
        self._address = address
        self.peer = peer
        self._is_dialler = peer != NO_PEER
        # Trusted once a frame has been opened, and proven once it may be used.
        self._is_trusted = self._is_on_trial = self.is_proven = self._is_closed = False
        self._transport: asyncio.Transport | None = None
        self._salt = secrets.token_bytes(_SALT_BYTES)
        self._seals: Seals | None = None
        # A frame that is too long for the usual buffer gets one of its own.
        self._buffer = self._usual_buffer = _new_buffer(_FIRST_BUFFER_BYTES)
        self._filled = 0
        # Any message serves as an answer. An acknowledgement goes only at the second tick after one
        # is owed, so a busy link carries none.
        self._owes_answer = self._is_answer_due = self._awaits_answer = False
        self._silent_s = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        adopt(self, transport.get_extra_info("socket"))
        if self._is_closed:
            self._transport.abort()
        elif self._is_dialler and (secret := self._owner.secret_of(self.peer)):
            greeting = _GREETING.pack(_MAGIC, self._address, self._salt)
            self._transport.write(greeting + secret.proof(greeting))

    def connection_lost(self, exc: Exception | None) -> None:
        self.drop("the connection was closed" if self.is_proven else "it hung up")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[self._filled :] if self._filled else self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self.is_proven and self._seals is not None:
            self._silent_s, self._awaits_answer = 0.0, False
            # For small values nearly every read is one whole message, so this saves the search.
            size = _LENGTH.size + _LENGTH.unpack_from(self._buffer)[0]
            if not self._filled and nbytes == size > _PING_FRAME_BYTES:
                if message := self._seals.open(self._buffer[_LENGTH.size : size]):
                    self._owes_answer = True
                    self._owner.on_message(self.peer, message)
                else:
                    self.drop("a frame was damaged")
                return
        self._filled += nbytes
        used = self._read_greeting() if self._seals is None else 0
        while used < self._filled and (size := self._read_frame(used)):
            used += size
        self._filled -= used
        if self._filled and not self._is_closed:
            self._keep_rest(used)
        else:
            self._buffer = self._usual_buffer

    def _read_greeting(self) -> int:
        """How many bytes it took, or 0."""
        size = _SALT_BYTES if self._is_dialler else _GREETING.size + _PROOF_BYTES
        if self._filled < size or not self._transport:
            return 0
        heard = bytes(self._buffer[:size])
        if self._is_dialler:
            secret, salts = self._owner.secret_of(self.peer), self._salt + heard
        else:
            magic, peer, salt = _GREETING.unpack_from(heard)
            secret, salts = self._owner.secret_of(peer), salt + self._salt
            proof = secret.proof(heard[: _GREETING.size]) if secret and magic == _MAGIC else b""
            if hmac.compare_digest(proof, heard[_GREETING.size :]):
                self.peer = peer
                self._transport.write(self._salt)
        if not secret or self.peer == NO_PEER:
            self.drop("it is no partner")
            return 0
        self._seals = secret.seals(salts, self._is_dialler)
        self._is_on_trial = not self._owner.is_first_link(self.peer)
        opening = [_ACKNOWLEDGEMENT, *[_PING] * (_TRIAL_PINGS if self._is_on_trial else 0)]
        frames = (_LENGTH.pack(len(sealed)) + sealed for sealed in map(self._seals.seal, opening))
        self._transport.write(b"".join(frames))
        return size

    def _read_frame(self, at: int) -> int:
        """How many bytes the frame took, or 0 if it has not all come."""
        start = at + _LENGTH.size
        if self._filled < start or self._seals is None or self._is_closed:
            return 0
        end: int = start + _LENGTH.unpack_from(self._buffer, at)[0]
        if end - start <= (2 * SEAL_BYTES + MAX_DIRECT_BYTES if self._is_trusted else SEAL_BYTES):
            if self._filled < end:
                return 0
            if (content := self._opened(self._seals, self._buffer[start:end])) is not None:
                self._take_frame(content)
                return end - at
        self.drop("a frame was damaged" if self._is_trusted else "something else answered there")
        return 0

    def _opened(self, seals: Seals, sealed: memoryview) -> bytes | None:
        """None if it was damaged. A long frame keeps its buffer, which serves no other."""
        if len(sealed) <= MAX_MESSAGE_BYTES + SEAL_BYTES:
            return seals.open(sealed)
        header, body = seals.open(sealed[:_SEALED_HEADER_BYTES]), sealed[_SEALED_HEADER_BYTES:]
        open_into = functools.partial(self._open_body, seals.opener(body))
        return header and LongMessage.of(header, Unopened(len(body) - SEAL_BYTES, open_into))

    def _open_body(self, opener: Callable[[memoryview], bool], room: memoryview) -> bool:
        if not (is_sound := opener(room)):
            # Not at once, since the machine that would hear of it is in the middle of an event.
            asyncio.get_running_loop().call_soon(self.drop, "a frame was damaged")
        return is_sound

    def _take_frame(self, content: bytes) -> None:
        if content == _GOODBYE:
            self.drop(None)
            return
        self._owes_answer |= content != _ACKNOWLEDGEMENT
        if not self.is_proven:
            # The other end's first frame and its own pings come whether or not ours have arrived.
            is_answer, self._is_trusted = self._is_trusted and content != _PING, True
            if is_answer or not self._is_on_trial:
                self.is_proven, self._silent_s = True, 0.0
                self._owner.on_proven(self)
        if len(content) > 1:
            self._owner.on_message(self.peer, content)

    def _keep_rest(self, used: int) -> None:
        """Move the start of a frame to the front of a buffer that will hold all of it."""
        rest, size = self._buffer[used : used + self._filled], 0
        if self._is_trusted and self._filled >= _LENGTH.size:
            size = _LENGTH.size + _LENGTH.unpack_from(rest)[0]
            # On a slow link, one frame may take longer than the sender would wait in silence.
            self._owes_answer |= size > _EMPTY_FRAME_BYTES
        if size > len(self._buffer):
            self._buffer = _new_buffer(size)
            if size <= MAX_MESSAGE_BYTES:
                self._usual_buffer = self._buffer
        elif not used:
            return
        self._buffer[: self._filled] = rest

    def send(self, content: bytes, wants_answer: bool = True) -> None:
        if wants_answer and not self._awaits_answer:
            self._awaits_answer, self._silent_s = True, 0.0
        seals, transport = self._seals, self._transport
        if seals is None or transport is None or transport.is_closing():
            return
        self._owes_answer = self._is_answer_due = False
        if type(content) is bytes and len(content) <= MAX_MESSAGE_BYTES:
            transport.write(_LENGTH.pack(len(content) + SEAL_BYTES) + seals.seal(content))
        else:
            transport.write(_long_frame(seals, content))

    def tick(self, elapsed_s: float, patience_s: float) -> None:
        """Time is counted in ticks, so that a pause of this process is no silence of the other."""
        self._silent_s += elapsed_s
        if not self.is_proven and self._silent_s > 3 * patience_s:
            self.drop("no answer")
        elif self._awaits_answer and self._silent_s > patience_s:
            self.drop(f"it has been silent for {patience_s:g} s")
        elif self._is_answer_due:
            self.send(_ACKNOWLEDGEMENT, wants_answer=False)
        elif self._owes_answer:
            self._is_answer_due = True
        elif self._silent_s > _PING_AFTER_S and not self._awaits_answer:
            self.send(_PING)

    def close(self) -> None:
        """Say so first, or the other end would report a fault."""
        if self._is_trusted and self._transport and not self._is_closed:
            is_backed_up = self._transport.get_write_buffer_size() > _FIRST_BUFFER_BYTES
            if not is_backed_up:
                self.send(_GOODBYE, wants_answer=False)
                self._transport.close()
        self.drop(None)

    def drop(self, cause: str | None) -> None:
        if self._is_closed:
            return
        self._is_closed = True
        if self._transport and not self._transport.is_closing():
            self._transport.abort()
        self._owner.on_closed(self, cause)


def _new_buffer(size: int) -> memoryview:
    """Unlike a bytearray, it takes no time to fill with zeros."""
    return np.empty(size, np.uint8).data


def _long_frame(seals: Seals, content: bytes) -> memoryview:
    header = content[:HEADER_BYTES]
    body = content.body if isinstance(content, LongMessage) else memoryview(content)[HEADER_BYTES:]
    assert isinstance(body, memoryview)
    size = _SEALED_HEADER_BYTES + len(body) + SEAL_BYTES
    opening, frame = _LENGTH.pack(size) + seals.seal(header), _new_buffer(_LENGTH.size + size)
    frame[: len(opening)] = opening
    seals.seal_into(body, frame[len(opening) :])
    return frame
