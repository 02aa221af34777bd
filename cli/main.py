"""The entry point. It takes charge of signals before anything slow is imported."""

import os
import signal
import sys

from .signals import SIGNALS, Interrupted, raise_interrupted


def main() -> None:
    for number in SIGNALS:
        signal.signal(number, raise_interrupted)
    # A closed standard stream would otherwise hand its number to a socket.
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(fd, True)
    os.close(fd)
    try:
        from .app import run_command

        run_command(sys.argv[1:])
    except Interrupted as interrupted:
        sys.exit(interrupted.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        sys.exit(1)
