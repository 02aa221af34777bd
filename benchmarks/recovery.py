"""How long after a fault ends the interrupted average is done, process start included."""

import contextlib
import signal
import time

from .commands import CommandRing
from .report import target
from .rig import free_port, mosquitto

SIZE = 6
# Long enough for every back-off to reach its ceiling.
FAULT_S = 3.0


def recovery(turns: int) -> None:
    port = free_port()
    found: dict[str, list[float]] = {}
    with contextlib.ExitStack() as broker, CommandRing(SIZE, port) as ring:
        broker.enter_context(mosquitto(port=port))

        def restart_agent() -> None:
            ring.start(3)
            ring.feed([3])

        faults = {
            "the broker is back": (
                broker.close,
                lambda: broker.enter_context(mosquitto(port=port)),
            ),
            "an agent is restarted": (lambda: ring.processes[3].kill(), restart_agent),
            "the coordinator is restarted": (
                lambda: ring.processes[0].kill(),
                lambda: ring.start(0),
            ),
            "an agent thaws": (
                lambda: ring.processes[3].send_signal(signal.SIGSTOP),
                lambda: ring.processes[3].send_signal(signal.SIGCONT),
            ),
        }
        ring.feed()
        ring.collect()
        for turn in range(turns):
            for name, (begin, end) in faults.items():
                ring.feed(range(1, SIZE))  # The last input is held back until the fault has struck.
                time.sleep(0.2)
                begin()
                ring.feed([SIZE])
                time.sleep(FAULT_S + turn / turns)
                began = time.perf_counter()
                end()
                ring.collect()
                found.setdefault(name, []).append(time.perf_counter() - began)
    for name, seconds in found.items():
        target(f"seconds to the result after {name}", seconds, most=2)
