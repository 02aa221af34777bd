"""The topics of one ring. A message's sender is whoever its topic names."""

from ...protocol.addresses import ALL, COORDINATOR, RESULTS

_NAMES: dict[int | str, str] = {COORDINATOR: "coordinator", ALL: "all"}


class Topics:
    def __init__(self, ring: str) -> None:
        self.ring = ring
        self.result = f"ringavg/{ring}/result"
        # No broker carries this one. A viewer of a mesh gets each process's links under it.
        self.links = f"ringavg/{ring}/links"
        self._prefix = f"ringavg/{ring}/from/"
        # RabbitMQ delivers a dot as a slash. No ring has a slash in its name, so none is mistaken.
        self._prefixes = (self._prefix, self._prefix.replace(".", "/"))
        # The most that a packet adds to a message: its topic, and MQTT's and WebSocket's headers.
        self.envelope_bytes = len(self.between(COORDINATOR, COORDINATOR).encode()) + 20

    def between(self, sender: int | str, receiver: int | str) -> str:
        """The topic from one address to another; either may be the wildcard "+"."""
        if receiver == RESULTS:
            return self.result
        return f"{self._prefix}{_NAMES.get(sender, sender)}/to/{_NAMES.get(receiver, receiver)}"

    def heard_by(self, address: int) -> list[str]:
        """What an agent, or the coordinator, subscribes to."""
        own = self.between("+", address)
        return [own] if address == COORDINATOR else [own, self.between(COORDINATOR, ALL)]

    def sender(self, topic: str, receiver: int) -> int | None:
        """Who sent on `topic`, or None unless it is meant for `receiver` on this ring."""
        if not topic.startswith(self._prefixes):
            return None
        sender, _, to = topic[len(self._prefix) :].partition("/to/")
        is_ours = to == _NAMES.get(receiver, str(receiver))
        if sender == "coordinator":
            return COORDINATOR if is_ours or to == "all" else None
        is_id = sender.isascii() and sender.isdigit() and len(sender) < 8 and sender[0] != "0"
        return int(sender) if is_id and is_ours else None
