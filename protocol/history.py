"""Which epoch decided which averages, so that a returning agent learns whether its call counted.

The coordinator hands its history to every member, and a successor collects it from them.
"""

from collections.abc import Iterable
from typing import Self

from msgspec import Struct

from .budget import HISTORY_PARTS
from .fields import to_json
from .messages import Accepted, Span, Verdict, recency
from .turns import Turn

MAX_SPANS = 32
_MAX_BYTES = 30_000
# What a span takes besides its verdict.
_SPAN_BYTES = 40


class History(Struct):
    """An epoch decides a run of numbers. Only its first number and its last verdict are kept."""

    firsts: dict[str, int] = {}
    last_verdicts: dict[str, Verdict] = {}
    latest: Verdict | None = None
    # The newest turn that is committed. None unless turns are named.
    turn: Turn | None = None
    # The newest state of a loop that may be committed. No later sync may choose an older one.
    accepted: Accepted | None = None

    def merge(self, spans: Iterable[Span]) -> Self:
        for span in spans:
            self.record(span.last, span.first)
        return self

    def record(self, verdict: Verdict, first: int | None = None) -> None:
        epoch, number = verdict.epoch, verdict.number
        self.firsts[epoch] = min(first or number, self.firsts.get(epoch, number))
        if number >= self.last_verdicts.get(epoch, verdict).number:
            self.last_verdicts[epoch] = verdict
        if self.latest is None or number > self.latest.number:
            self.latest = verdict
        if verdict.turn and (self.turn is None or verdict.turn > self.turn):
            self.turn = verdict.turn
        if len(self.firsts) > MAX_SPANS:
            oldest = min(self.firsts, key=self.firsts.__getitem__)
            del self.firsts[oldest], self.last_verdicts[oldest]

    def note_accepted(self, accepted: Accepted | None, job: str | None) -> None:
        if recency(accepted, job) > recency(self.accepted, job):
            self.accepted = accepted

    def find(self, number: int) -> Verdict | None:
        """The last verdict of the epoch that decided `number`, if that is still known."""
        lasts = (verdict for verdict in self.last_verdicts.values() if not verdict.is_gap)
        return next((v for v in lasts if self.firsts[v.epoch] <= number <= v.number), None)

    def spans(self, since: int = 0, part_bytes: int = 0) -> list[Span]:
        """The newest spans that reach number `since`, as many as fit in a message."""
        spans: list[Span] = []
        parts = HISTORY_PARTS - bool(self.turn)  # Named turns need one part themselves.
        size, max_bytes = 0, min(_MAX_BYTES, parts * part_bytes or _MAX_BYTES)
        for last in sorted(self.last_verdicts.values(), key=lambda verdict: -verdict.number):
            size += _SPAN_BYTES + len(to_json(last))
            if last.number < since or size > max_bytes:
                break
            spans.append(Span(first=self.firsts[last.epoch], last=last))
        return spans
