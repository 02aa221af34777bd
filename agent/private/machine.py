"""The state machine of a private agent: the ordinary one, with every way in and out guarded."""

from collections import Counter, deque

from ...protocol.addresses import COORDINATOR, Routes
from ...protocol.errors import MismatchError, RefusedError
from ...protocol.faults import Fault
from ...protocol.messages import MAX_DIRECT_BYTES, Profile, Welcome
from ...protocol.wire import Fields
from ..epoch import Epoch
from ..machine import AgentMachine
from .disclosure import told_fault, told_reason, told_summary
from .epoch import PrivateEpoch
from .keys import SEALED_HEADER, SEALED_MAGIC, Keyring, PairKeys
from .terms import Terms

# Messages kept from partners that were welcomed to a new epoch before this agent.
_MAX_UNOPENED = 32
# So many in a row from the awaited partner that do not open are no accident.
_MAX_DAMAGED = 6


class PrivateMachine(AgentMachine):
    def __init__(
        self,
        agent: int,
        incarnation: str,
        routes: Routes,
        timeout_s: float,
        join_timeout_s: float,
        now: float,
        terms: Terms,
        profile: Profile,
    ) -> None:
        self._terms = terms
        self._keyring = Keyring(agent, routes.ring, terms.identity)
        profile = profile.model_copy(
            update={"key": self._keyring.own, "colluders": terms.colluders, "needs": terms.needed}
        )
        super().__init__(agent, incarnation, routes, timeout_s, join_timeout_s, now, None, profile)
        self.links.post = self._post_sealed
        self._term = 0
        self._pairs: dict[int, PairKeys] = {}
        self._unopened: deque[tuple[int, bytes]] = deque(maxlen=_MAX_UNOPENED)
        self._damaged: Counter[int] = Counter()
        self._logged_mismatch = ""

    def _post_sealed(self, message: tuple[int, bytes]) -> None:
        peer, payload = message
        if keys := self._pairs.get(peer):
            self.outbox.append((peer, keys.seal(payload)))

    def receive(self, sender: int, payload: bytes, now: float) -> None:
        """Nothing from another agent is read unless it was sealed for this one, in this epoch."""
        self.now = now
        if sender == COORDINATOR:
            super().receive(sender, payload, now)
        elif SEALED_HEADER.size < len(payload) <= MAX_DIRECT_BYTES:
            magic, term, _ = SEALED_HEADER.unpack_from(payload)
            if magic == SEALED_MAGIC and term > self._term:
                self._unopened.append((sender, payload))
            elif magic == SEALED_MAGIC and term == self._term and sender in self._pairs:
                self._open(sender, payload)

    def _open(self, sender: int, sealed: bytes) -> None:
        if (payload := self._pairs[sender].open(sealed)) is not None:
            self._damaged[sender] = 0
            super().receive(sender, payload, self.now)
        elif (
            not self.is_leaving
            and (attempt := self.standing.running)
            and attempt.awaited
            and attempt.awaited[0] == sender
        ):
            self._damaged[sender] += 1
            if self._damaged[sender] >= _MAX_DAMAGED:
                message = (
                    f"average {self.standing.number}: agent {self.address} cannot open the sealed "
                    f"messages of agent {sender}; they were changed on the way, or the two were "
                    "given different keys or members, so suspect the hub"
                )
                self._fail(RefusedError(message, agents=(sender,), field="private"))

    def _epoch_of(self, welcome: Welcome) -> Epoch:
        # Keys depend on the term, and masks on the number too, so neither may ever come again.
        if welcome.term <= self._term or welcome.number < self.standing.number:
            raise RefusedError(
                f"agent {self.address} is private, and will not take part: the coordinator has "
                "gone back to an earlier term or average; suspect the hub",
                agents=(self.address,),
                field="private",
            )
        epoch = PrivateEpoch(welcome, self._terms, self._keyring)
        self._term, self._pairs = welcome.term, epoch.pairs
        self._damaged.clear()
        self.links.forget_early()
        return epoch

    def _on_welcome(self, welcome: Welcome) -> None:
        super()._on_welcome(welcome)
        calls = self.standing.calls.queue
        if self._term == welcome.term and calls and {*calls[0].epochs.values()} - {welcome.members}:
            self.log(
                f"average {welcome.number} starts over among other members; whoever learns both "
                "totals learns the share of the agents by which they differ",
                "WARNING",
            )
        for _ in range(len(self._unopened)):
            self.receive(*self._unopened.popleft(), self.now)

    def _send_report(self, fields: Fields) -> None:
        if fields.get("fault") and not self.standing.ring_fault:
            fault: Fault = fields["fault"]
            fields["fault"] = told_fault(fault)
            if fault.code == MismatchError._code and fault.message != self._logged_mismatch:
                self._logged_mismatch = fault.message
                self.log(fault.message, "WARNING")
        if reason := fields.get("reason"):
            fields["reason"] = told_reason(reason, self.error)
        if not self._terms.shares_result:
            if summary := fields.get("summary"):
                fields["summary"] = told_summary(summary)
            if (past := fields.get("past")) and "summary" in past:
                fields["past"] = past | {"summary": told_summary(past["summary"])}
        super()._send_report(fields)
