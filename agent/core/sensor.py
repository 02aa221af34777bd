"""What the program has said of its readings, and whether they let the agent take part."""

from enum import Enum, auto

from ...protocol.text import spelled_out


class Presence(Enum):
    TAKING_PART = auto()
    # It has no fresh reading. The ring goes on without it if it may, and else waits.
    ASIDE = auto()
    # It has one again, but does no more work in an epoch in which it stood aside.
    RETURNING = auto()


class Sensor:
    """An agent that takes no readings stays as it is made. This outlasts a job."""

    def __init__(self) -> None:
        self.presence = Presence.TAKING_PART
        self.read_at: float | None = None
        self.form = 0
        # Why it stands aside.
        self.excuse = ""

    @property
    def is_in_use(self) -> bool:
        return bool(self.form) or self.presence is Presence.ASIDE

    def note_reading(self, form: int, read_at: float | None, has_epoch: bool) -> bool:
        """Whether it must now wait for a new epoch, for which the coordinator compares forms."""
        has_new_form = has_epoch and self.form not in (0, form)
        self.form, self.read_at, self.excuse = form, read_at, ""
        return has_new_form or self.presence is Presence.ASIDE

    def note_excuse(self, reason: str) -> None:
        self.excuse = spelled_out(reason, 200)

    def has_changed_since(self, welcomed_form: int) -> bool:
        return self.presence is Presence.TAKING_PART and welcomed_form not in (0, self.form)
