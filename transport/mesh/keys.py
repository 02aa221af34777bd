"""Zenoh's keys for one ring: `ringavg/RING/GROUP/RECEIVER/SENDER`.

Each process has one subscription, so that what one sender says arrives in order. A broadcast is
put on a key whose receiver is `*`, which every agent's and viewer's subscription matches.
"""

from ...protocol.addresses import ALL, COORDINATOR, RESULTS
from .config import VIEWER

# In a sender's place on a viewer's key, these name what is sent.
RESULT, LINKS = "result", "links"
# On any key: a link has come or gone, so all should declare their subscriptions again.
ROUTES = "routes"


class Keys:
    def __init__(self, ring: str) -> None:
        # In hexadecimal, since `*`, `$`, `?` and `@` mean something in a key.
        self._prefix = f"ringavg/{ring.encode().hex()}"

    def between(self, sender: int | str, receiver: int) -> str:
        if receiver == COORDINATOR:
            return f"{self._prefix}/coordinators/all/{sender}"
        if receiver == RESULTS:
            return self.between(RESULT, VIEWER)
        name = {ALL: "*", VIEWER: "viewers"}.get(receiver, receiver)
        return f"{self._prefix}/members/{name}/{sender}"

    def heard_by(self, member: int) -> str:
        return self.between("*", member)
