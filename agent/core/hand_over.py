"""A state on its way to this agent, through as many syncs as that takes.

Each sync that brings the state is one try, and all its members wait for it. What has come is kept,
so the next try at the same state goes on from there. But a try is in vain if the ring has another
state by the next one, or if this agent gets the state and is then late again. After two such tries
the agent sits out: the coordinator lets it into a sync only if the others cannot do without it.
"""

import hashlib
import math

import numpy as np

from ...algorithm.arithmetic import Bytes
from ...protocol.errors import WithdrawnError
from ...protocol.machine import Context
from ...protocol.messages import Chunk, Rules
from ...protocol.pacing import LARGE_BYTES
from ...protocol.turns import NO_TURN, Turn
from ...protocol.wire import opened

# It first sits out this many times as long as its try took. That doubles with each further try.
_FIRST_WAIT, _MAX_DOUBLINGS = 20, 6

# An epoch, a number and an exchange.
ExchangeKey = tuple[str, int, int]


class Arrival:
    """The first `count` bytes of one state.

    They are hashed as they come, since hashing a large state at once would block the driver.
    """

    def __init__(self, digest: bytes = b"", size: int = 0) -> None:
        self.digest, self.size, self.count = digest, size, 0
        self.data: Bytes = b""
        self._hash = hashlib.sha256()

    def room(self, start: int) -> memoryview:
        self.data = self.data or np.empty(self.size, np.uint8).data
        return memoryview(self.data)[start:]

    def extend_to(self, count: int) -> None:
        self._hash.update(self.data[self.count : count])
        self.count = count

    @property
    def is_sound(self) -> bool:
        return self._hash.digest() == self.digest


class HandOver:
    def __init__(self, context: Context) -> None:
        self._context = context
        # The state, and what the syncs that bring it have in common.
        self._arrival, self._meeting = Arrival(), NO_TURN
        # Whether a try is under way, and how many bytes had come before the latest one.
        self._is_trying, self._start = False, 0
        # The exchange of the latest try, for as long as its late chunks are kept.
        self.exchange: ExchangeKey | None = None
        # How long the whole state takes. Until some of it has come, that is only a lower bound.
        self._needed_s, self._is_measured = 0.0, False
        self._vain_tries = 0
        # A try that brings the state resets that count. It is kept here until the agent's next
        # result, since the try was in vain after all if the agent falls behind again before that.
        self._vain_before: int | None = None
        self._sits_out_until = -math.inf
        self._timeout_s = math.inf

    # A try, as the rounds of a sync see it

    def resume_at(self, digest: bytes) -> int:
        """How many bytes of this state need not be sent again.

        The partner is told this count, so no late chunk may add to it from now on.
        """
        self.exchange = None
        return self._arrival.count if digest == self._arrival.digest else 0

    def begin(self, digest: bytes, size: int, turn: Turn, rules: Rules, key: ExchangeKey) -> None:
        if not self.resume_at(digest):
            self._arrival, self._is_measured = Arrival(digest, size), False
        self._meeting, self._rules, self.exchange = turn.meeting, rules, key
        self._is_trying, self._start = True, self._arrival.count
        self._began_at = self._moved_at = self._context.now

    def room(self, size: int) -> memoryview | None:
        is_rest = self._start + size == self._arrival.size
        return self._arrival.room(self._start) if is_rest else None

    def note_progress(self, count: int) -> None:
        """This try has filled so much of its room."""
        if self._arrival.data and self._start + count > self._arrival.count:
            self._arrival.extend_to(self._start + count)
            self._moved_at = self._context.now
            self._needed_s = (self._moved_at - self._began_at) * self._arrival.size / count
            self._is_measured = True

    def keep_late(self, chunk: Chunk) -> None:
        """Keep a chunk that comes after its try was cut. A slow link may hold seconds of them."""
        if self._is_trying or (chunk.epoch, chunk.number, chunk.exchange) != self.exchange:
            return
        at, room = chunk.position * self._rules.chunk_bytes, self.room(chunk.total_bytes)
        # The receiver would open it over bytes that are hashed already, before any damage showed.
        data = chunk.data = opened(chunk.data)
        is_next = len(data) > 0 and self._start + at == self._arrival.count
        if room and is_next and at + len(data) <= len(room):
            room[at : at + len(data)] = data
            self.note_progress(at + len(data))

    def finish(self, rest: Bytes) -> Bytes:
        """The whole state. Raises ValueError if `rest` must be sent again."""
        arrival, start = self._arrival, self._start
        if arrival.count < arrival.size:
            if start + len(rest) != arrival.size:
                raise ValueError("not the rest of the state")
            if not start:
                arrival.data = rest
            elif arrival.count == start:  # It has come as one chunk, which needs no room.
                arrival.room(start)[:] = rest
            self.note_progress(len(rest))
        if not arrival.is_sound:
            self._arrival, self._vain_tries = Arrival(arrival.digest, arrival.size), 0
            if start:  # The damage may lie in what the partner is not going to send.
                self._is_trying, agent = False, self._context.address
                raise WithdrawnError(f"agent {agent} got a damaged state", agents=(agent,))
            raise ValueError("not the chosen state")
        self._is_trying, self.exchange = False, None
        return arrival.data

    # What becomes of a try, as the program's calls see it

    def cut(self) -> None:
        """The agent's part in any sync has ended before the verdict."""
        was_trying, self._is_trying, arrival = self._is_trying, False, self._arrival
        if not was_trying or arrival.size < LARGE_BYTES:
            return
        # A longer standstill comes from a fault, and not from a slow link.
        ended_at = min(self._context.now, self._moved_at + self._rules.beat_s)
        took_s = ended_at - self._began_at
        if not self._is_measured:
            self._needed_s = took_s * max(1, arrival.size / self._rules.chunk_bytes)
        # Any try that is cut counts as one vain try, until the next has added to the same state.
        if 0 < self._start < arrival.count:
            self._vain_tries = 1
        else:
            self._note_vain_try(self._vain_tries, took_s)

    def note_result(self, turn: Turn) -> None:
        """The program has got the result of this turn."""
        self._vain_before = None
        if self._arrival.size and turn.meeting == self._meeting:
            # To miss a turn after a quick hand-over has cost the others too little to matter.
            if self._arrival.size >= LARGE_BYTES and self._needed_s > self._rules.beat_s:
                self._vain_before = self._vain_tries
            self._arrival, self.exchange = Arrival(), None
            self._vain_tries, self._sits_out_until = 0, -math.inf

    def note_behind(self) -> None:
        """The ring has gone on without this agent since its last result."""
        if self._vain_before is not None:
            self._note_vain_try(self._vain_before, self._needed_s)
            self._vain_before = None

    def note_timeout(self, timeout_s: float | None) -> None:
        """A program that has raised its timeout to what the state needs may try again at once."""
        before_s, self._timeout_s = self._timeout_s, timeout_s or math.inf
        if self._is_measured and before_s < self._needed_s <= self._timeout_s:
            self._sits_out_until = -math.inf

    def _note_vain_try(self, earlier: int, took_s: float) -> None:
        self._vain_tries = earlier + 1
        if earlier:
            wait_s = took_s * _FIRST_WAIT * 2 ** min(earlier - 1, _MAX_DOUBLINGS)
            self._sits_out_until = self._context.now + wait_s
            self._context.log(f"agent {self._context.address} is behind: {self.why()}", "WARNING")

    @property
    def sits_out(self) -> bool:
        return self._context.now < self._sits_out_until

    def why(self) -> str | None:
        """What the state needs, if the agent lacks it for want of time."""
        arrival, how = self._arrival, "about" if self._is_measured else "more than"
        if not self.sits_out and (arrival.size < LARGE_BYTES or arrival.count == arrival.size):
            return None
        need = f"the ring's state needs {how} {_shown(self._needed_s)} s to come over this link"
        if not self.sits_out:
            return f"{need}; {arrival.count / arrival.size:.0%} has come, and is kept"
        wait_s = self._sits_out_until - self._context.now
        cure = "allow every sync that long" if arrival.size else "raise the grace"
        return (
            f"{need}, and has moved on by then, so the others do not wait for this agent for "
            f"{_shown(wait_s)} s; {cure}, or use a faster link"
        )


def _shown(seconds: float) -> str:
    return f"{seconds:.0f}" if seconds >= 10 else f"{seconds:.2g}"
