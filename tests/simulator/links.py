"""Stands in for one process's direct links, as the real carrier behaves towards its machine.

A link joins two processes, and delivers in order until it is cut or either end dies. Each end
notices that for itself, some time later. Messages wait while a first link is being made.

A shortcut joins an agent to one incarnation of a coordinator, and no message waits for it. It is
usually quicker than the broker, but it stalls whenever the broker may, so each overtakes the other.
"""

from .checks import require
from .plain import COORDINATOR

# The most that the real carrier takes in one frame.
_MAX_FRAME_BYTES = 2_160_200
_MAKING_S = 3
_LOOK_EVERY_S = 0.1


class OnShortcuts(bytes):
    """A message that must go on the shortcuts to its `receivers`, or else be lost."""

    receivers = ()


class Links:
    def __init__(self, process):
        self._process = process
        self._world = process.world
        # For each partner: the process at the other end, a list of held messages, or None.
        self.routes = {}
        self._peers, self.coordinator = frozenset(), None
        self._is_looking = False
        self._since = {}
        self._due_at = {}
        self.patience_s = 3
        self.shortcut_s = 0.0

    def _is_shortcut(self, peer):
        return COORDINATOR in (peer, self._process.address)

    def keep(self, wanted):
        peers, coordinator = wanted
        if wanted == (self._peers, self.coordinator):
            return
        if not self._is_looking:
            self._is_looking = True
            self._world.after(_LOOK_EVERY_S / 2, self._look)
        if coordinator != self.coordinator:
            self.routes = {p: route for p, route in self.routes.items() if not self._is_shortcut(p)}
        self._peers, self.coordinator = wanted
        self._since.update(dict.fromkeys(peers - self.routes.keys(), self._world.now))
        self.routes = {peer: self.routes.get(peer, []) for peer in sorted(peers)}

    def _works(self, other):
        ends = (self._process, other)
        if self._is_shortcut(other.address) and not self._is_wanted_by(other):
            return False
        is_cut = frozenset(end.address for end in ends) in self._world.cut
        return not is_cut and all(end.alive and end not in self._world.cut_off for end in ends)

    def _is_wanted_by(self, other):
        is_named = other.links.coordinator == self.coordinator
        is_partner = self._process.address in other.links.routes
        return is_partner and (is_named or not self._is_shortcut(other.address))

    def send(self, peer, payload):
        """False if the message must go through the broker."""
        if isinstance(payload, OnShortcuts):
            self._send_on_shortcuts(peer, payload)
            return True
        world, route = self._world, self.routes.get(peer)
        if route is None or self._is_shortcut(peer):
            return False
        require(len(payload) <= _MAX_FRAME_BYTES, "a frame is over the limit")
        if isinstance(route, list):
            route.append(payload)
            return True
        if world.on_publish:
            world.on_publish(peer, payload, self._process)
        self._carry(peer, payload)
        return True

    def _send_on_shortcuts(self, address, payload):
        world, chance = self._world, self._world.random.random
        world.say(f"{self._process.address} to {address}, on shortcuts: {payload[:900]}")
        if world.on_publish:
            world.on_publish(address, payload, self._process)
        for peer in payload.receivers:
            require(self.routes.get(peer), f"there is no shortcut to {peer}")
            stall_s = world.max_delay_s * chance() ** 2 if chance() < world.delay else 0
            if world.broker_up:
                self._carry(peer, payload, self.shortcut_s + stall_s)

    def _carry(self, peer, payload, delay_s=0):
        world, route = self._world, self.routes[peer]
        if self._works(route) and (self._process.address, peer) not in world.dead_links:
            due_at = max(self._due_at.get(peer, 0), world.now + delay_s)
            self._due_at[peer] = due_at = due_at + 0.001 * world.random.random()
            arguments = (route.receive, self._process.address, payload)
            world.after(due_at - world.now, route.step, *arguments)

    def _look(self):
        process, world = self._process, self._world
        if not process.alive:
            return
        world.after(_LOOK_EVERY_S, self._look)
        for peer in () if process.frozen else list(self.routes):
            if peer not in self.routes:
                continue
            route = self.routes[peer]
            waited_s = world.now - self._since[peer]
            if route is not None and not isinstance(route, list) and self._works(route):
                self._since[peer] = world.now
            elif (other := self._reachable(peer)) and world.random.random() < 0.7:
                self.routes[peer], self._since[peer] = other, world.now
                for payload in route if isinstance(route, list) else ():
                    self.send(peer, payload)
                process.step(process.adapter.linked, peer, True)
            elif route is not None and waited_s >= (_MAKING_S if route == [] else self.patience_s):
                self.routes[peer] = None
                process.step(process.adapter.linked, peer, False)

    def _reachable(self, peer):
        for other in self._world.processes.get(peer, ()):
            is_willing = self._is_wanted_by(other) and not other.frozen
            if is_willing and self._world.broker_up and self._works(other):
                return other
        return None
