"""Where the CPU time of one average goes, between ringavg and the floor."""

import contextlib

import numpy as np

from .report import figure, heading, row
from .rig import Job, Team, cpu_seconds, mosquitto

# Each adds one layer to the one before; "transport" is the bare loop on ringavg's own connection.
LAYERS = ("sockets", "transport", "ringavg", "aiomqtt")


def profile(turns: int) -> None:
    heading("8 agents, `final`, CPU µs an average", "one agent", "coordinator", "broker")
    count = 100
    with mosquitto() as (port, broker), contextlib.ExitStack() as stack:
        teams = [stack.enter_context(Team(Job(name, 8, port, barrier="final"))) for name in LAYERS]
        used = np.zeros((turns, len(teams), 3))
        for turn in range(turns):
            for index, team in enumerate(teams):
                pids = (team.pids[1], team.pids[0], broker)
                used[turn, index] -= list(map(cpu_seconds, pids))
                team.read(count - 1)
                used[turn, index] += list(map(cpu_seconds, pids))
    for name, seconds in zip(LAYERS, np.median(used, axis=0), strict=True):
        row([name, *map(figure, 1e6 * seconds / count)])
