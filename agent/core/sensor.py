"""What the program has said of its readings, and whether they let the agent take part."""

from enum import Enum, auto

from ...protocol.messages import Reading


class Presence(Enum):
    TAKING_PART = auto()
    # It has no fresh reading. The ring goes on without it if it may, and else waits.
    ASIDE = auto()
    # It has a reading again, but waits for a new epoch, since the others' inputs may be old.
    RETURNING = auto()


class Sensor:
    """It outlasts a job. In an agent that takes no readings, it never changes."""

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
        """True if it must wait for a new epoch: it stood aside, or its form has changed."""
        has_new_form = has_epoch and self.form not in (0, form)
        self.form, self.read_at, self.excuse = form, read_at, ""
        return has_new_form or self.presence is Presence.ASIDE

    def describe(self, now: float) -> Reading:
        age_s = None if self.read_at is None else round(float(now - self.read_at), 1)
        presence = self.presence
        return Reading(presence is Presence.ASIDE, presence is Presence.RETURNING, age_s, self.form)

    def enter(self, welcomed_form: int) -> bool:
        """A new epoch begins. True if it must wait for another, since its form has changed."""
        if self.presence is Presence.RETURNING:
            self.presence = Presence.TAKING_PART
        return self.presence is Presence.TAKING_PART and welcomed_form not in (0, self.form)
