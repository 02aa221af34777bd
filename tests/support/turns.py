"""Orders the test files, and gives the whole machine to a test that is marked `alone`.

Dozens of processes that start at once would starve the test beside them, whose ring would then
rightly report a silent agent.
"""

import contextlib
import fcntl
import itertools


def long_files_first(tests):
    """Order the files so that the workers end together. A file's tests keep their order.

    Files with a test that runs alone lead, since every worker idles while such a test waits for
    a long one to end. The others follow by their share of slow tests.
    """

    def rank(file):
        is_alone = any(test.get_closest_marker("alone") for test in file)
        slow = sum(bool(test.get_closest_marker("slow")) for test in file)
        return not is_alone, -slow / len(file)

    files = [list(file) for _, file in itertools.groupby(tests, lambda test: test.path)]
    return [test for file in sorted(files, key=rank) for test in file]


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
