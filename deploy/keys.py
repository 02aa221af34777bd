"""The identities and the roster of a private deployment."""

from typing import NamedTuple

IDENTITY_FILE = "identity.pem"
ROSTER_FILE = "roster.txt"


class Keys(NamedTuple):
    """The text of each agent's identity by its id, and of the roster."""

    identities: dict[int, str]
    roster: str


def new_keys(size: int) -> Keys:
    from ..transport.identities import new_identity

    made = {id: new_identity(id) for id in range(1, size + 1)}
    roster = "".join(f"{line}\n" for _, line in made.values())
    return Keys({id: identity for id, (identity, _) in made.items()}, roster)
