"""Guards every way into and out of a private agent's state machine."""

from collections import Counter, deque

from msgspec.structs import replace

from ...protocol.errors import RefusedError
from ...protocol.machine import Context
from ...protocol.messages import MAX_DIRECT_BYTES, Profile, Report, Welcome
from ...protocol.wire import in_one_piece
from ..core.epoch import Epoch, Sealer
from ..core.record import PrivateRecord
from .disclosure import told_report
from .epoch import PrivateEpoch, refusal_by
from .keys import SEALED_HEADER, SEALED_MAGIC, Keyring, PairKeys
from .policy import PrivacyPolicy

# Messages kept from partners that were welcomed to a new epoch before this agent.
_MAX_EARLY = 32
# If this many messages in a row from the awaited partner do not open, the agent gives up.
_MAX_DAMAGED = 6


class PrivateSealer(Sealer):
    is_private = True

    def __init__(self, context: Context, policy: PrivacyPolicy) -> None:
        self._context = context
        self._policy = policy
        self._early: deque[tuple[int, bytes]] = deque(maxlen=_MAX_EARLY)
        self._damaged: Counter[int] = Counter()
        self._logged_mismatch = ""

    def renew(self, profile: Profile) -> Profile:
        policy = self._policy
        self._keyring = Keyring(self._context.address, self._context.routes.ring, policy)
        self._term = 0
        self._pairs: dict[int, PairKeys] = {}
        key = self._keyring.own
        return replace(profile, key=key, colluders=policy.colluders, needs=policy.needed)

    def enter(self, welcome: Welcome, number: int, sent: PrivateRecord) -> Epoch:
        # Keys depend on the term, and masks on the number too, so neither may ever come again.
        if welcome.term <= self._term or welcome.number < max(number, 1):
            reason = "the coordinator has gone back to an earlier term or average; suspect the hub"
            raise refusal_by(self._context.address, reason)
        epoch = PrivateEpoch(self._context, welcome, self._policy, self._keyring)
        epoch.keep_group(sent)
        self._term, self._pairs = welcome.term, epoch.pairs
        self._damaged.clear()
        return epoch

    def seal(self, peer: int, payload: bytes) -> bytes:
        return self._pairs[peer].seal(in_one_piece(payload))

    def open(self, peer: int, payload: bytes) -> bytes | None:
        """Nothing from another agent is read unless it was sealed for this one, in this epoch."""
        payload = in_one_piece(payload)
        if not SEALED_HEADER.size < len(payload) <= MAX_DIRECT_BYTES:
            return None
        magic, term, _ = SEALED_HEADER.unpack_from(payload)
        if magic == SEALED_MAGIC and term > self._term:
            self._early.append((peer, payload))
        if magic != SEALED_MAGIC or term != self._term or peer not in self._pairs:
            return None
        opened = self._pairs[peer].open(payload)
        self._damaged[peer] = 0 if opened is not None else self._damaged[peer] + 1
        return opened

    def check_partner(self, peer: int, number: int) -> None:
        if self._damaged[peer] >= _MAX_DAMAGED:
            raise RefusedError(
                f"average {number}: agent {self._context.address} cannot open the sealed messages "
                f"of agent {peer}; they were changed on the way, or the two were given different "
                "keys or members, so suspect the hub",
                agents=(peer,),
                field="private",
            )

    def take_early(self) -> list[tuple[int, bytes]]:
        """One from an earlier job may have this term too. It does not open, and is no attack."""
        early = [self._early.popleft() for _ in range(len(self._early))]
        sound = [(peer, payload) for peer, payload in early if self.open(peer, payload) is not None]
        self._damaged.clear()
        return sound

    def disclose(self, report: Report, is_own_fault: bool, is_own_reason: bool) -> Report:
        fault = report.position.fault if is_own_fault else None
        if fault and fault.is_mismatch and fault.message != self._logged_mismatch:
            self._logged_mismatch = fault.message
            self._context.log(fault.message, "WARNING")
        return told_report(report, self._policy.shares_result, is_own_fault, is_own_reason)
