"""Gives the whole machine to a test that is marked `alone`.

Dozens of processes that start at once would starve the test beside them, whose ring would then
rightly report a silent agent.
"""

import contextlib
import fcntl


@contextlib.contextmanager
def turn(folder, is_alone):
    """Wait for a turn among all that use this folder. One that waits lets nobody pass it."""
    with (folder / "queue.lock").open("w") as queue, (folder / "machine.lock").open("w") as machine:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(machine, fcntl.LOCK_EX if is_alone else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        try:
            yield
        finally:
            fcntl.flock(machine, fcntl.LOCK_UN)  # Closing is not enough if the test has forked.
