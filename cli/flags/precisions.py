"""`--exact` and `--precision`, and the flags that cannot go with a narrow precision."""

from typing import Annotated

from typer import Option

from ...agent.options import precision_from_environment
from ...protocol.errors import InputError
from ...protocol.specs import Precision
from ...values.narrowing import check_narrow
from .common import RecordFlags

Exact = Annotated[
    bool | None,
    Option(
        "--exact/--no-exact",
        help="The true mean, rounded once; or the paper's rule in floats. "
        "Default: exact for up to 256 numbers, unless there is a precision or bound.",
        show_default=False,
    ),
]
PrecisionFlag = Annotated[
    Precision | None, Option(help="How numbers travel, as floats.", show_default=False)
]


def chosen_precision(
    given: Precision | None, exact: bool | None, private: bool, record: RecordFlags
) -> str | None:
    """That of the flag or else of the variable, and None if neither gives one."""
    chosen = given or (None if exact or private else precision_from_environment())
    if chosen and chosen != "float64":
        check_narrow(chosen, exact, private)
        if record.trace or record.plot:
            message = f"{chosen} has no estimates for --trace or --plot; leave out --precision"
            raise InputError(message)
    return chosen
