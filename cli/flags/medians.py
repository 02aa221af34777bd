"""`--median`, and the flags that cannot go with it."""

from typing import Annotated

from typer import Option

from ...protocol.errors import InputError

Median = Annotated[
    bool,
    Option(
        "--median",
        envvar="RINGAVG_MEDIAN",
        help="The median, which a few wild inputs cannot spoil. Every agent sees all inputs.",
    ),
]

_NO_WEIGHTS = "a median counts each agent once"
_NO_ESTIMATES = "a median has no estimates to record before its last round"
_REASONS = {
    "weight": _NO_WEIGHTS,
    "weight_column": _NO_WEIGHTS,
    "agents": "each agent would get the mean of its rows, which one wild row spoils",
    "exact": "a median already has the same bits everywhere",
    "bound": "a median takes inputs of any size",
    "precision": "a median keeps every bit",
    "trace": _NO_ESTIMATES,
    "plot": _NO_ESTIMATES,
}


def refuse_beside_median(**flags: object) -> None:
    for name, given in flags.items():
        if given is not None and given is not False:
            flag = "--" + name.replace("_", "-")
            raise InputError(
                f"--median does not go with {flag}, since {_REASONS[name]}; leave out one of them"
            )
