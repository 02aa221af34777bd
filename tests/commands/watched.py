"""Runs an example as one agent of a story with faults: `python watched.py EXAMPLE STORY`.

Each state that its loop yields is saved in the working folder, for `yielded` to read. The example
runs in a forked child, so that a story can restart it without importing its libraries again.
"""

import importlib
import math
import os
import pickle
import signal
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import ringavg

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


class Yielded(NamedTuple):
    members: tuple[int, ...]
    state: Any


def command(example, story):
    return sys.executable, __file__, example, story.__name__


def versions(folder, id="*"):
    return sorted({int(path.name.split("-")[0]) for path in folder.glob(f"*-{id}-*.state")})


def yielded(folder):
    """By version. Fails unless every process that got a version got the same bits."""
    from support import pack

    found = {}
    for version in versions(folder):
        copies = [pickle.loads(path.read_bytes()) for path in folder.glob(f"{version}-*.state")]
        assert len({pack(copy) for copy in copies}) == 1, f"version {version} has two states"
        found[version] = Yielded(*copies[0])
    return found


def wait_for(condition, at_most_s=math.inf):
    until = time.monotonic() + at_most_s
    while not condition() and time.monotonic() < until:
        time.sleep(0.02)


def die():
    os.kill(os.getpid(), signal.SIGKILL)


class Story:
    """One with no faults."""

    # The agent that is killed and started again, and the version at whose step it is killed.
    restart = (None, None)

    def __init__(self, example):
        self.example, self.is_restarted = example, False

    def strike(self, ring, step):
        """Called before each attempt at a step."""

    def agent_class(story):
        class Watched(ringavg.BlockingAgent):
            def loop(self, step, start, **keywords):
                def watched(ring, record):
                    story.kill_or_await_restart(ring)
                    story.strike(ring, step)
                    state = step(ring, record[2])
                    return ring.version + 1, ring.members, state

                Path(f"{self.id}.back" if story.is_restarted else f"{self.id}.began").touch()
                for version, members, state in super().loop(watched, (0, (), start), **keywords):
                    draft = Path(f"{version}-{self.id}-{os.getpid()}.draft")
                    draft.write_bytes(pickle.dumps((members, state)))
                    draft.rename(draft.with_suffix(".state"))
                    yield state

        return Watched

    def kill_or_await_restart(self, ring):
        """The others take one step alone, and then go slowly until it is back.

        They cannot stand still until then, since it gets its state from one of their steps.
        """
        id, version = self.restart
        if (ring.id, ring.version) == (id, version) and not self.is_restarted:
            die()
        if id and ring.version > version and not self.is_restarted:
            wait_for(Path(f"{id}.back").exists)
            wait_for(lambda: max(versions(Path(), id)) > version, at_most_s=1)

    def run(self):
        self.example.BlockingAgent = self.agent_class()
        id, version = self.restart
        if os.environ["RINGAVG_ID"] == str(id):
            if not (child := os.fork()):
                return self.example.main()
            assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
            wait_for(lambda: version + 1 in versions(Path()))
            self.is_restarted = True
        return self.example.main()


class LosesGenerator(Story):
    def strike(self, ring, step):
        if ring.id == 3 and ring.version >= 30:
            die()


class BrokenWorkers(Story):
    """Agent 1 gives NaN once, agent 2 is restarted, and agent 6 dies for good."""

    restart = (2, 10)

    def strike(self, ring, step):
        if (ring.id, ring.version) == (1, 5):
            ring.average(math.nan)
        if ring.id == 6 and ring.version >= 40:
            die()


class Overflows(Story):
    """Worker 1's weights go infinite at the first of its inner steps, and later at the last."""

    restart = (2, 6)

    def strike(self, ring, step):
        worker, inner_steps = step.__self__, self.example.INNER_STEPS
        left = {(1, 2): 1, (1, 4): inner_steps}.get((ring.id, ring.version))

        def overflow(*_):
            nonlocal left
            if (left := left - 1) == 0:
                worker.model[0].weight.data.fill_(math.inf)

        if left:
            worker.inner.register_step_post_hook(overflow)


class FreezesWithAGrant(Story):
    """Given the file ID.freeze, a home stops just before it commands its charger."""

    def run(self):
        class Wallbox(self.example.Wallbox):
            def set(self, kw, until):
                if (order := Path(os.environ["RINGAVG_ID"] + ".freeze")).exists():
                    order.unlink()
                    os.kill(os.getpid(), signal.SIGSTOP)
                super().set(kw, until)

        self.example.Wallbox = Wallbox
        self.example.main()


class NoReserve(Story):
    def run(self):
        self.example.available_kw = lambda ring: self.example.LIMIT_KW
        self.example.main()


class NoLease(Story):
    def run(self):
        self.example.LEASE_S = math.inf
        self.example.main()


class NoHandover(Story):
    def run(self):
        self.example.HANDOVER_S, self.example.LEASE_S = 0.0, 30.0
        self.example.main()


if __name__ == "__main__":
    sys.path[:0] = [str(EXAMPLES), str(EXAMPLES / "chargers")]
    globals()[sys.argv[2]](importlib.import_module(sys.argv[1])).run()
