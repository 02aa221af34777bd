"""The soak with no hub: hosts in a ring, of which three also have a standby coordinator."""

import asyncio
import contextlib
import signal

import psutil

from support.ports import free_port

from .run import TIMEOUT_S, NamedSoak, Soak

_STANDBYS = (1, 3, 4)


class MeshSoak(Soak):
    """A second fault could split the ring, so it strikes one host or one coordinator at a time."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._at = {id: f"127.0.0.1:{free_port()}" for id in self._ids}

    def _connection(self, target):
        host = target if isinstance(target, int) else target[1]
        size = len(self._ids)
        beside = [self._at[host % size + 1], self._at[(host - 2) % size + 1]]
        if host is target:
            return {"RINGAVG_MESH": self._at[host], "RINGAVG_PEERS": beside[0]}
        return {"RINGAVG_PEERS": ",".join([self._at[host], *beside]), "RINGAVG_STANDBY": "1"}

    def _hosts(self):
        return [[("coordinator", id), id] if id in _STANDBYS else [id] for id in self._ids]

    async def strike_some(self):
        chance = self._random
        host = chance.choice([*_STANDBYS, *self._at])
        targets = [target for target in (("coordinator", host), host) if target in self._running]
        if targets[1:] and chance.random() < 0.3:
            return await self._strike(targets[0])
        await asyncio.sleep(chance.uniform(0, 1))
        if chance.random() < 0.4:
            self.totals["host freezes"] += 1
            routers = {target: self._running[target].descendants() for target in targets}
            for number in (signal.SIGSTOP, signal.SIGCONT):
                for target in targets:
                    self._running[target].signal(number)
                    for router in routers[target]:
                        with contextlib.suppress(psutil.NoSuchProcess):
                            router.send_signal(number)
                await asyncio.sleep(chance.uniform(0, 2 * TIMEOUT_S) * (number == signal.SIGSTOP))
            return None
        self.totals["host kills"] += 1
        for target in targets:
            self._running.pop(target).kill()
        await asyncio.sleep(chance.uniform(0, 2 * TIMEOUT_S) * chance.random())
        for target in targets:
            await self._start(target)
        return None


class MeshNamedSoak(NamedSoak, MeshSoak):
    pass
