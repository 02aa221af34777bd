"""Private averages, beside plain ones and MPyC."""

from .fast import MILLION, race
from .report import ratios, target
from .rig import Job, cpu_ratios, is_installed, mosquitto, pooled


def speed(turns: int) -> None:
    one_number(turns)
    large_values(turns)


def one_number(turns: int) -> None:
    with mosquitto() as (port, broker):
        plain = Job("ringavg", 8, port).fast()
        private, case = plain._replace(private=True), "8 agents, one number, `--fast`"
        found = ratios(*pooled([private, plain], turns, turn_s=0.2, starts=3))
        target(f"{case}: private over plain", found, most=1.3)
        found = cpu_ratios(private, plain, broker, turns, count=100)
        target(f"{case}: private over plain, in CPU time", found, most=1.3)


def large_values(turns: int) -> None:
    with mosquitto() as (port, _):
        plain = Job("ringavg", 8, port).fast()
        large = plain._replace(length=MILLION)
        found = race(large._replace(private=True, bound=4), large, turns)
        target(
            "8 agents, a million numbers with `bound`, `--fast`: private over plain",
            found,
            most=2.5,
        )
        if is_installed("mpyc"):
            job = plain._replace(length=100_000, private=True, bound=4)
            found = race(job._replace(contender="mpyc"), job, min(turns, 3))
            target("the same, 100,000 numbers: times faster than MPyC", found, least=30)
