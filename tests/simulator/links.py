"""Stands in for one process's direct links, as the real carrier behaves towards its machine.

A link joins two processes, and delivers in order until it is cut or either end dies. Each end
notices that for itself, some time later. Messages wait while a first link is being made.
"""

from .checks import require

# The most that the real carrier takes in one frame.
_MAX_FRAME_BYTES = 2_160_200
_MAKING_S = 3
_LOOK_EVERY_S = 0.1


class Links:
    def __init__(self, process):
        self._process = process
        self._world = process.world
        # For each partner: the process at the other end, a list of held messages, or None.
        self.routes = {}
        self._peers = frozenset()
        self._is_looking = False
        self._since = {}
        self._due_at = {}
        self.patience_s = 3

    def keep(self, peers):
        if peers == self._peers:
            return
        if not self._is_looking:
            self._is_looking = True
            self._world.after(_LOOK_EVERY_S / 2, self._look)
        self._peers = peers
        self._since.update(dict.fromkeys(peers - self.routes.keys(), self._world.now))
        self.routes = {peer: self.routes.get(peer, []) for peer in sorted(peers)}

    def _works(self, other):
        ends = (self._process, other)
        is_cut = frozenset(end.address for end in ends) in self._world.cut
        return not is_cut and all(end.alive and end not in self._world.cut_off for end in ends)

    def send(self, peer, payload):
        """False if the message must go through the broker."""
        world, route = self._world, self.routes.get(peer)
        if route is None:
            return False
        require(len(payload) <= _MAX_FRAME_BYTES, "a frame is over the limit")
        if isinstance(route, list):
            route.append(payload)
            return True
        if world.on_publish:
            world.on_publish(peer, payload, self._process)
        if self._works(route) and (self._process.address, peer) not in world.dead_links:
            due_at = max(self._due_at.get(peer, 0), world.now) + 0.001 * world.random.random()
            self._due_at[peer] = due_at
            arguments = (route.receive, self._process.address, payload)
            world.after(due_at - world.now, route.step, *arguments)
        return True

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
            is_willing = self._process.address in other.links.routes and not other.frozen
            if is_willing and self._world.broker_up and self._works(other):
                return other
        return None
