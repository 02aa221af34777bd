"""What a coordinator that leads says to other coordinators, and when it gives way to one."""

from typing import Any

from ...protocol.addresses import COORDINATOR
from ...protocol.errors import RefusedError
from ...protocol.machine import Failed, Stopped
from ...protocol.messages import Claim
from ...protocol.status import MAX_COORDINATORS, Coordinators
from .ring import Event, Ring


class Rivals:
    """`started` is the time of day. It ranks two coordinators that have both yet to lead."""

    def __init__(self, ring: Ring, started: float) -> None:
        self._ring, self._context, self._config = ring, ring.context, ring.config
        self._started = started
        # The name of each standby, and when it last asked whether this coordinator is alive.
        self._standbys: dict[str, tuple[str, float]] = {}

    def claim(self, to: str | None = None, **fields: Any) -> None:
        ring = self._ring
        if ring.has_ended and not ring.is_outranked:
            fields.update(role="ended", fault=ring.error and self._config.fault_of(ring.error))
        if self._has_agents():
            fields.update(job=ring.ledger.job)
        claim = Claim(
            self._context.incarnation, ring.ledger.opened_term, self._started, to, **fields
        )
        self._context.send(COORDINATOR, claim)

    def hear(self, claim: Claim) -> None:
        ring, own = self._ring, self._context.incarnation
        if claim.coordinator == own or ring.is_outranked:
            return
        if claim.role in ("standby", "leading"):
            ring.witnesses.note_rival()
        if claim.role == "standby":
            if claim.coordinator in self._standbys or len(self._standbys) < MAX_COORDINATORS:
                self._standbys[claim.coordinator] = (claim.name or "", self._context.now)
            self.claim(claim.coordinator, flags=self._config.flags, name=self._config.name)
        elif ring.has_ended or claim.role != "leading":
            pass
        elif self._is_superseded_by(claim.job):
            # It does not answer, since its term may be the higher. Its own claim gets an answer.
            if claim.to == own:
                self._give_way()
        elif claim.to is None:
            self.claim(claim.coordinator)
        elif claim.to == own:
            # Ranks only rise, so two coordinators never both give way for their ranks.
            ours = (ring.ledger.opened_term, -self._started, own)
            if (claim.term, -claim.started, claim.coordinator) > ours:
                self._give_way()

    def _has_agents(self) -> bool:
        """Whether an epoch is open, and enough agents for one have been heard lately."""
        attendance = self._ring.attendance
        heard = len(attendance.live()) - len(attendance.quiet())
        return self._ring.barrier is not None and heard >= self._config.needed

    def _is_superseded_by(self, job: str | None) -> bool:
        """Whether a rival runs another job, while this one's agents may all have restarted.

        Each job counts its terms from the start, so they do not show which of two is the later.
        """
        if job in (None, self._ring.ledger.job):
            return False
        return not self._has_agents() or self._ring.witnesses.lacking(()) is not None

    def _give_way(self) -> None:
        self._ring.close_epoch()
        self._ring.phase.fire(Event.GIVE_WAY)
        self._ring.untold.clear()
        self._ring.is_outranked = True
        if not self._config.is_standby:  # A standby goes back to waiting instead.
            error = RefusedError(
                f"ring {self._context.routes.ring!r} already has a coordinator; stop that one, or "
                "choose another --ring, or give this one --standby"
            )
            self._context.events += [Failed(error), Stopped()]

    def shown(self) -> Coordinators | None:
        """Where the coordinators run, for heartbeats. None for a lone one on a broker."""
        since = self._context.now - self._config.succession_s
        self._standbys = {id: s for id, s in self._standbys.items() if s[1] > since}
        config, names = self._config, sorted(name for name, _ in self._standbys.values())
        if not (names or config.expects_rivals):
            return None
        listed = () if config.budget.part_bytes else tuple(names)
        return Coordinators(leader=config.name, standing_by=len(names), standbys=listed)
