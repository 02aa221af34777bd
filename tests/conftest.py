import os

import pytest
from hypothesis import settings

from support import brokers, installs
from support.processes import Processes
from support.wiretap import Wiretap

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("RINGAVG_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def ringavg(tmp_path):
    """`ringavg("run", 1, 2)` starts the command; `ringavg.start(...)` starts any other."""
    processes = Processes(tmp_path)
    yield processes
    processes.close()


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


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    return installs.install_released(tmp_path_factory.mktemp("released"))
