"""One number under `--fast`, beside version 0.3 and gloo."""

from .report import ratios, target
from .rig import Job, is_installed, mosquitto, pooled


def _race(size: int, rival: str, turns: int, starts: int) -> list[float]:
    """Two at a time: even idle, 64 more processes would disturb the caches of both."""
    with mosquitto() as (port, _):
        ours = Job("ringavg", size, port).fast()
        return ratios(*pooled([ours, ours._replace(contender=rival)], turns, 0.3, starts))


def over_release(size: int, turns: int, starts: int) -> None:
    found = _race(size, "0.3", turns, starts)
    target(f"{size} agents, one number, `--fast`: over version 0.3", found, most=0.9)


def over_gloo(size: int, turns: int, starts: int) -> None:
    if is_installed("gloo"):
        found = _race(size, "gloo", turns, starts)
        target(f"{size} agents, one number, `--fast`: over gloo", found, most=1.5, aim=1)
