"""The agents' inputs, from arguments or from a file."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.inputs import RingInputSettings, TableSettings
from ..values.typed import parse_number
from .model import Input
from .reading import read_inputs, read_value

logger = logging.getLogger("ringavg")

_Found = TypeVar("_Found")


def ring_inputs(
    source: RingInputSettings, limit: int, cure: str, median: bool = False
) -> list[Input]:
    """One input for each agent. `cure` says what to use for more agents than `limit`."""
    values = source.values
    if len(values) == 1 and Path(values[0]).suffix[1:].isalpha():
        raise InputError(f"'{printable(values[0], 60)}' is not a number; for a file, use --file")
    source.check_has_file()
    if (file := source.file) is not None:
        if values:
            raise InputError("give either values or --file, not both")
        inputs = _read(file, lambda: read_inputs(file, source, max_agents=limit, too_many=cure))
        return [_for_median(own) if median else _for_mean(own) for own in inputs]
    if not values:
        raise InputError("no values were given; give one for each agent, like 1 2 3, or --file")
    if len(values) > limit:
        raise InputError(f"{len(values):,} values are more than the limit of {limit:,}; {cure}")
    return [Input(parse_number(word)) for word in values]


def own_input(file: str, source: TableSettings, median: bool = False) -> Input:
    """A file as one agent's value."""
    own = _read(file, lambda: read_value(file, source))
    return _for_median(own) if median else _for_mean(own)


def _for_mean(own: Input) -> Input:
    return Input(_with_integers(own.value), own.weight)


def _for_median(own: Input) -> Input:
    if own.weight is not None:  # A gap is read as 0, with weight 0.
        raise InputError(
            "--median cannot leave out single cells; fill the table's gaps, or take one --column "
            "at a time with `run` or `simulate`"
        )
    return own


def _with_integers(value: Any) -> Any:
    """A file's numbers are read as floats. Give whole ones the type whose results stay whole."""
    if isinstance(value, dict):
        return {key: _with_integers(part) for key, part in value.items()}
    if isinstance(value, list):
        value[:] = map(_with_integers, value)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "f":
        if abs(value).max() < 2**53 and (value == value.round()).all():
            return value.astype(np.int64)
    elif isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def _read(file: str, read: Callable[[], tuple[_Found, list[str]]]) -> _Found:
    # The error is raised outside the handler, which holds on to all that was read.
    with contextlib.suppress(MemoryError):
        found, notes = read()
        for note in notes:
            logger.info("%s", note)
        return found
    name = "standard input" if file == "-" else printable(file)
    raise InputError(f"{name}: there is too little memory to read it; split the table")
