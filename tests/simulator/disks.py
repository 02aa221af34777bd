"""A disk with one state folder on it. A write takes time, and a kill loses it or keeps it whole."""

from collections import deque

_FULL = "its disk is full"


class Disk:
    def __init__(self, world, write_s):
        self._world, self.write_s = world, write_s
        # Every write that has been kept, the oldest first.
        self.folder = []
        self.is_full = False
        # The writes that have yet to end, each with its process. Only the first has begun.
        self._waiting = deque()

    def write_now(self, write):
        """False if it has failed."""
        if not self.is_full:
            self.folder.append(write)
        return not self.is_full

    def begin_write(self, write, process):
        self._waiting.append((write, process))
        if len(self._waiting) == 1:
            self._work()

    def _work(self):
        duration_s = self.write_s * self._world.random.uniform(0.5, 1)
        self._world.after(duration_s, self._end_write, self._waiting[0])

    def _end_write(self, entry):
        if not (self._waiting and self._waiting[0] is entry):
            return
        write, process = self._waiting.popleft()
        problem = None if self.write_now(write) else _FULL
        if self._waiting:
            self._work()
        process.step(process.adapter.note_written, problem)

    def flush(self):
        while self._waiting:
            self.write_now(self._waiting.popleft()[0])

    def interrupt(self):
        if self._waiting and self._world.random.random() < 0.5:
            self.write_now(self._waiting[0][0])
        self._waiting.clear()

    def lose_folder(self):
        self.folder = []
