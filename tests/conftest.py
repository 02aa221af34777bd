import functools
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from ringavg.transport.identities import new_identity
from support import brokers
from support.processes import Processes
from support.turns import long_files_first, turn
from support.wiretap import Wiretap

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that CI alone runs")


def pytest_collection_modifyitems(config, items):
    if not (config.getoption("--slow") or os.environ.get("CI")):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    items[:] = long_files_first(items)


@pytest.hookimpl(wrapper=True, tryfirst=True)  # First, so that the wait is outside the timeout.
def pytest_runtest_protocol(item):
    if not hasattr(item.config, "workerinput"):
        return (yield)
    with turn(Path(item.config.option.basetemp).parent, bool(item.get_closest_marker("alone"))):
        return (yield)


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RINGAVG_")]:
        monkeypatch.delenv(name)


@pytest.fixture(autouse=True)
def _usual_signals():
    """The processes of a test would inherit an ignored signal, whereas a handler is not inherited.

    A shell script's background job ignores Ctrl-C, and so does a command that has done its work.
    """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@pytest.fixture
def ringavg(tmp_path):
    """`ringavg("run", 1, 2)` starts the command; `ringavg.start(...)` starts any other."""
    processes = Processes(tmp_path)
    yield processes
    processes.close()
    print(processes.last_words())  # pytest shows it if the test has failed.


@pytest.fixture
async def embedded(ringavg):
    return await brokers.embedded(ringavg).start()


@pytest.fixture
async def mosquitto(ringavg, tmp_path):
    return await brokers.mosquitto(ringavg, tmp_path).start()


@pytest.fixture(params=["embedded", "mosquitto"])
def each_broker(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
async def wiretap(mosquitto):
    async with Wiretap(mosquitto) as tap:
        yield tap


@pytest.fixture
def keys(tmp_path):
    """`keys(id)` gives the keywords of a private agent on a roster of five, or of `size`."""

    @functools.cache
    def roster(size):
        with (tmp_path / "roster.txt").open("w") as file:
            for id in range(1, size + 1):
                identity, line = new_identity(id)
                (tmp_path / f"{id}.pem").write_text(identity)
                (tmp_path / f"{id}.pem").chmod(0o600)
                print(line, file=file)
        return tmp_path / "roster.txt"

    return lambda id, size=5: {
        "private": True,
        "roster": roster(size),
        "identity": tmp_path / f"{id}.pem",
    }
