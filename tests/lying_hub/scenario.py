"""One seed's ring: its owners, their settings, and how its roster may change."""

import functools
import itertools
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ringavg.agent.core import Write
from ringavg.agent.private.policy import PrivacyPolicy


@functools.cache
def _public_key(identity):
    return Ed25519PrivateKey.from_private_bytes(identity).public_key().public_bytes_raw()


@dataclass(eq=False)
class Owner:
    """Whoever runs an agent, through all its restarts. Another owner may take over its id."""

    id: int
    identity: bytes
    is_colluder: bool
    # How many agents of the ring it can do without.
    spares: int
    group_size: int
    # What its state folder holds, if it has one.
    folder: Write | None
    # The inputs that its agent must remember having sent, by turn, and by job and number.
    named: dict = field(default_factory=dict)
    counted: dict = field(default_factory=dict)


class Scenario:
    """It keeps within the promise: wherever groups could be changed, all agents have folders."""

    def __init__(self, draw, group_size):
        self._draw, self._serials = draw, itertools.count(1)
        self.colluders = draw.choice([1, 1, 1, 2])
        least = self.colluders + 2
        self.has_roster = draw.random() < 0.75
        self.has_folders = draw.random() < 0.6
        self.is_named = draw.random() < 0.5
        self.is_forever = draw.random() < 0.25
        # Otherwise its agents are sensors, whose calls meet whichever are next.
        self.has_steps = draw.random() < 0.3
        self.group_size = group_size or draw.choice([1, least, least, least, least, least + 1])
        size = draw.choice([4, 5, 6])
        if self.group_size > 1 and draw.random() < 0.85:
            size = min(10, self.group_size * draw.choice([2, 2, 3]) + draw.choice([0, 0, 1]))
        self._spares = draw.choice([0, self.group_size + 1, size, size, size])
        self.may_change = self.has_folders and draw.random() < 0.5
        # Where the ring changes, a colluder may be among those that come later.
        self._colluders_to_come = int(self.may_change and draw.random() < 0.4)
        first = draw.sample(range(1, size + 1), self.colluders - self._colluders_to_come)
        # The ring as it is now. A process keeps the roster with which it started.
        self.owners = {id: self._owner(id, id in first) for id in range(1, size + 1)}
        for owner in draw.sample(list(self.owners.values()), draw.choice([0] * 8 + [1, 2])):
            owner.spares = draw.choice([0, 0, 1])
        if not (group_size or self.may_change) and draw.random() < 0.25:
            other_size = draw.choice([1, least + 1])
            for id in range(draw.randint(2, size), size + 1):
                self.owners[id].group_size = other_size

    def _owner(self, id, is_colluder):
        identity, folder = next(self._serials).to_bytes(32), Write() if self.has_folders else None
        return Owner(id, identity, is_colluder, self._spares, self.group_size, folder)

    def policy_of(self, owner):
        size = len(self.owners)
        minimum = max(self.colluders + 2, size - owner.spares)
        keys = (None, None)
        if self.has_roster:
            keys = owner.identity, {id: _public_key(o.identity) for id, o in self.owners.items()}
            minimum = minimum if minimum < size else None
        return PrivacyPolicy(self.colluders, *keys, minimum, owner.is_colluder, owner.group_size)

    def change(self):
        """Add or remove one agent or a group's worth, or give an id to another owner."""
        draw, ids = self._draw, sorted(self.owners)
        count = draw.choice([1, self.group_size, self.group_size])
        kind = draw.choice(["add", "remove", "replace"] if self.has_roster else ["add", "remove"])
        if kind == "remove" and len(ids) - count >= self.colluders + 2:
            for id in ids[-count:] if draw.random() < 0.7 else draw.sample(ids, count):
                del self.owners[id]
        elif kind == "replace":
            self._admit(draw.choice(ids))
        elif kind == "add" and len(ids) + count <= 12:
            # With no roster, nothing would show that an id has had another owner before.
            first = ids[-1] + 1 if self.has_roster else 100 + next(self._serials)
            for id in range(first, first + count):
                self._admit(id)

    def _admit(self, id):
        self.owners[id] = self._owner(id, self._colluders_to_come > 0)
        self._colluders_to_come = 0
