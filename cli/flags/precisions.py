"""`--precision`, and the flags that cannot go with a narrow one."""

from typing import Annotated

from typer import Option

from ...agent.options import precision_from_environment
from ...protocol.errors import InputError
from ...protocol.specs import Precision
from ...values.narrowing import check_narrow
from .common import RecordFlags

PrecisionFlag = Annotated[
    Precision | None, Option(help="How numbers travel. Default: float64.", show_default=False)
]


def narrow_precision(
    given: Precision | None, exact: bool, private: bool, record: RecordFlags
) -> str | None:
    """None for float64."""
    chosen = given or (None if exact or private else precision_from_environment())
    if chosen is None or chosen == "float64":
        return None
    check_narrow(chosen, exact, private)
    if record.trace or record.plot:
        raise InputError(f"{chosen} has no estimates for --trace or --plot; leave out --precision")
    return chosen
