"""What the tests share."""

import asyncio
import inspect
import os
import shutil
import time
from pathlib import Path

import pytest

from ringavg.values import states

ROOT = Path(__file__).resolve().parents[2]
PATIENCE_S = 60


def lacking(what):
    """Skip for want of a broker, an engine or a privilege. CI provides them all, so it fails."""
    if os.environ.get("CI"):
        pytest.fail(f"CI must provide {what}")
    pytest.skip(f"needs {what}")


def program(name):
    path = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    return path or lacking(f"{name}, which is not installed")


def pack(state):
    return states.pack(state).data


def nist(name):
    path = ROOT.parent / "shared" / "data" / "nist" / name
    if not path.exists():
        pytest.skip(f"needs NIST's reference set {name}, which is not part of the project")
    return path


async def until(condition, what="the condition"):
    """Wait for `condition()`, plain or async, to be true, and return its value."""
    deadline = time.monotonic() + PATIENCE_S
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)
