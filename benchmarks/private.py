"""Private averages, beside plain ones and MPyC."""

from .fast import MILLION, race
from .report import target
from .rig import Job, is_installed, mosquitto


def speed(turns: int) -> None:
    with mosquitto() as (port, _):
        plain = Job("ringavg", 8, port).fast()
        found = race(plain._replace(private=True), plain, turns)
        target("8 agents, one number, `--fast`: private over plain", found, most=1.5)
        large = plain._replace(length=MILLION)
        found = race(large._replace(private=True, bound=4), large, turns)
        target("the same, a million numbers with `bound`", found, most=2.5)
        if is_installed("mpyc"):
            job = plain._replace(length=100_000, private=True, bound=4)
            found = race(job._replace(contender="mpyc"), job, min(turns, 3))
            target("the same, 100,000 numbers: times faster than MPyC", found, least=30)
