"""Real processes whose output can be waited for, and which no test leaves behind."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from . import until

RINGAVG = str(Path(sys.executable).with_name("ringavg"))


class Process:
    def __init__(self, command, folder, env=None, cwd=None, stdin=subprocess.PIPE):
        folder = Path(tempfile.mkdtemp(dir=folder))
        self._paths = folder / "stdout", folder / "stderr"
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("RINGAVG_")}
        with self._paths[0].open("wb") as out, self._paths[1].open("wb") as err:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                stdin=stdin,
                stdout=out,
                stderr=err,
                env=inherited | (env or {}),
                cwd=cwd or folder,
                start_new_session=True,
            )
        self.pid = self.popen.pid

    @property
    def out(self):
        return self._paths[0].read_text(errors="replace")

    @property
    def err(self):
        return self._paths[1].read_text(errors="replace")

    @property
    def lines(self):
        """Each whole line of standard output, as JSON."""
        return [json.loads(line) for line in self.out.split("\n")[:-1]]

    @property
    def is_running(self):
        return self.popen.poll() is None

    def feed(self, *lines):
        self.popen.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self.popen.stdin.flush()

    def end_input(self):
        with contextlib.suppress(BrokenPipeError):
            if self.popen.stdin:
                self.popen.stdin.close()

    async def says(self, text):
        await until(lambda: text in self.out + self.err or not self.is_running, repr(text))
        assert text in self.out + self.err, self.err

    async def exits(self, code=0):
        await until(lambda: not self.is_running, f"the end of {self.popen.args}")
        assert self.popen.returncode == code, f"exit {self.popen.returncode}: {self.err}"
        return self

    async def fails(self, code, *names):
        """It ends with one clear message that has all of `names`."""
        await self.exits(code)
        errors = [line for line in self.err.splitlines() if "error:" in line.lower()]
        assert len(errors) == 1 and "Traceback" not in self.err, self.err
        assert all(str(name) in errors[0] for name in names), self.err
        return self

    def signal(self, number):
        self.popen.send_signal(number)

    def descendants(self):
        return psutil.Process(self.pid).children(recursive=True)

    def listening(self):
        """Each (host, port) at which it, or a descendant, accepts TCP connections."""
        found = set()
        for process in (psutil.Process(self.pid), *self.descendants()):
            with contextlib.suppress(psutil.NoSuchProcess):
                links = process.net_connections("tcp")
                found |= {tuple(link.laddr) for link in links if link.status == psutil.CONN_LISTEN}
        return found

    def kill(self):
        # Its group may outlive it, as when a shell fails after starting a broker.
        if self.is_running or not psutil.pid_exists(self.pid):
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
        self.popen.wait()
        self.end_input()


class Processes:
    def __init__(self, folder):
        self._folder = folder
        self._started = []

    def start(self, *command, **options):
        self._started.append(Process(command, self._folder, **options))
        return self._started[-1]

    def __call__(self, *arguments, **options):
        """Start `ringavg` with these arguments."""
        return self.start(RINGAVG, *arguments, **options)

    def close(self):
        for process in reversed(self._started):
            process.kill()

    def last_words(self):
        ends = ((p.popen.args, p.err[-600:]) for p in self._started)
        return "\n".join(f"$ {' '.join(command)[:200]}\n{end}" for command, end in ends if end)


async def all_gone(processes):
    def is_gone(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    await until(lambda: all(map(is_gone, processes)), "every process to end")
