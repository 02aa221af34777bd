"""The soak of loops with state folders. Nothing that it does may lose a state, or end the loop.

The agents with odd ids have small disks, and so have the coordinators. The other agents' folders
are on a real one, where a flush takes long enough for a kill to fall into it.
"""

import asyncio
import signal
import time
from pathlib import Path

from support import until

from . import disks, loop_audit
from .mesh import MeshSoak
from .run import NEEDED, SIZE, TIMEOUT_S, Soak, latest_lines

_PRIVATE_GROUPS = ((1, 2, 3), (4, 5, 6))
_FULL = "No space left on device"


class LoopSoak(Soak):
    """Each public method is a fault. The pauses in them are part of the faults."""

    member = Path(__file__).with_name("loop_member.py")
    graces_s = (None, None, 0.1)

    def __init__(self, processes, folder, seed, fast=False, private=False):
        self._groups = _PRIVATE_GROUPS if private else ()
        size = sum(map(len, self._groups)) or SIZE
        super().__init__(processes, folder, seed, fast, private, size)
        self._folder, self._small = folder, {}

    def _state_dir(self, target):
        if isinstance(target, int):
            return self._small.get(target, self._folder) / f"agent-{target}"
        return self._small["hub"] / f"coordinator-{self._targets().index(target)}"

    def _own_settings(self, target):
        settings = {"RINGAVG_STATE_DIR": str(self._state_dir(target))}
        if self._is_private and isinstance(target, int):
            settings["RINGAVG_PRIVATE"] = "1"
        return settings

    async def run_through(self, faults):
        self._small = await disks.small_disks(
            self._processes, self._folder, ["hub", *self._ids[::2]]
        )
        return await super().run_through(faults)

    def _faults(self):
        faults = [self.cut_power, self.kill_some, self.fill_disks, self.damage_folder]
        faults += [self.cut_power, self.strike_some]
        while True:
            yield from self._random.sample(faults, len(faults))

    def _audit(self):
        return loop_audit.audit([process.lines for process in self._agents], NEEDED, self._groups)

    def _ended(self):
        return [target for target, process in self._running.items() if not process.is_running]

    async def _await_step(self, agents, members=0):
        """Wait until each of these agents gets a new state, which has so many members."""
        since = time.monotonic()

        def has_state(id):
            fresh = (line for line in latest_lines(self._running[id]) if line["asked_at"] > since)
            return any(len(line["state"]["members"]) >= members for line in fresh)

        async def have_states():
            for target in self._ended():
                # Only a coordinator may end, and only for a full disk.
                process = self._running[target]
                assert target not in self._ids, f"agent {target} has ended: {process.err}"
                await process.fails(2, _FULL, self._state_dir(target))
                await self._start(target)
            return all(map(has_state, agents))

        await until(have_states, f"a step at agents {agents}")

    async def _heal(self):
        await self._await_step(self._ids, len(self._ids))

    def _signal(self, targets, number):
        for target in targets:
            self._running[target].signal(number)

    def _kill(self, targets):
        self._signal(targets, signal.SIGSTOP)  # First, so that none can act on another's death.
        for target in targets:
            self._running.pop(target).kill()

    async def _bring_back(self, hosts):
        """In a random order. A host that has only been asleep wakes."""
        for host in self._random.sample(hosts, len(hosts)):
            for target in host:
                if target in self._running:
                    self._signal([target], signal.SIGCONT)
                else:
                    await self._start(target)
            await asyncio.sleep(self._random.choice([0, 0, 0.3, 1.5]) * self._random.random())

    async def cut_power(self):
        """One host falls asleep, and the rest go on until they all lose power."""
        chance, hosts = self._random, self._hosts()
        sleeper = chance.choice(self._ids)
        awake = [id for id in self._ids if id != sleeper]
        (asleep,) = [host for host in hosts if sleeper in host]
        hosts.remove(asleep)
        self.totals["power cuts"] += 1
        await asyncio.sleep(chance.uniform(0, 0.1))
        self._signal(asleep, signal.SIGSTOP)
        await self._await_step(awake)
        await asyncio.sleep(chance.uniform(0, 0.3))
        self._kill([target for host in hosts for target in host] + asleep * chance.randrange(2))
        if chance.random() < 0.5:
            await self._bring_back([*hosts, asleep])
        else:
            await self._bring_back(hosts)
            await self._await_step(awake)
            await self._bring_back([asleep])

    async def kill_some(self):
        """Any processes, or all the agents, die at once. They may stay away past the timeout."""
        chance, targets = self._random, self._targets()
        some = chance.sample(targets, chance.randint(1, len(targets)))
        chosen = chance.choice([some, some, self._ids])
        self.totals["kills of several processes"] += 1
        await asyncio.sleep(chance.uniform(0, 0.3))
        self._kill(chosen)
        await asyncio.sleep(chance.choice([0, 0, 2 * TIMEOUT_S]) * chance.random())
        await self._bring_back([[target] for target in chosen])

    async def fill_disks(self):
        """One disk is full, or those of several agents are. One of these agents may restart."""
        chance, small = self._random, self._ids[::2]
        full = chance.choice([[chance.choice(small)], [chance.choice(small)], small, ["hub"]])
        self.totals["full disks"] += len(full)
        if full == ["hub"]:
            await self._fill_disk_of_coordinators()
            return
        said = {id: self._running[id].err.count(_FULL) for id in full}

        def has_complaint():
            for id in full:
                disks.fill(self._small[id])
            return any(self._running[id].err.count(_FULL) > said[id] for id in full)

        await until(has_complaint, "an agent to say that its disk is full")
        if chance.random() < 0.5:
            self._kill(full[:1])
            await self._start(full[0])
        if len(full) == 1:
            await self._await_step([id for id in self._ids if id not in full])
        await asyncio.sleep(chance.uniform(0, 1))
        for id in full:
            disks.make_room(self._small[id])

    async def _fill_disk_of_coordinators(self):
        def has_one_ended():
            disks.fill(self._small["hub"])
            return self._ended()

        await until(has_one_ended, "a coordinator to find its disk full")
        disks.make_room(self._small["hub"])

    async def damage_folder(self):
        """An agent's card fails, maybe as all lose power. Its owner does what the error says."""
        chance = self._random
        id = chance.choice(self._ids)
        folder = self._state_dir(id)
        others = [target for target in self._targets() if target != id] * chance.randrange(2)
        self.totals["damaged folders"] += 1
        await asyncio.sleep(chance.uniform(0, 0.1))
        self._kill([id, *others])
        disks.damage(folder / chance.choice(["record.ringavg", "state.ringavg"]), chance)
        found = {path: path.read_bytes() for path in folder.iterdir()}
        await self._start(id)
        refused = await self._running.pop(id).exits(1)
        assert f"InputError: the state folder {folder} is damaged" in refused.err, refused.err
        assert {path: path.read_bytes() for path in found} == found
        for path in folder.iterdir():
            path.unlink()
        await self._bring_back([[target] for target in (id, *others)])


class MeshLoopSoak(LoopSoak, MeshSoak):
    pass
