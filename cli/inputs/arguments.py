"""The agents' inputs, from arguments or from a file."""

import contextlib
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ...protocol.errors import InputError
from ...protocol.text import printable
from ...tables import Input, TableOptions, read_inputs, read_value
from ...tables.model import MAX_ROWS
from ..flags.files import FileFlags
from ..flags.medians import refuse_beside_median
from .typed import parse_number

logger = logging.getLogger("ringavg")

_DECIMALS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}

_Found = TypeVar("_Found")


def _table_options(flags: FileFlags, median: bool) -> TableOptions:
    """Refuse what is wrong in the flags themselves, before a file or a pipe is waited for."""
    if median:
        refuse_beside_median(agents=flags.agents, weight_column=flags.weight_column)
    if flags.agents is not None and flags.agents < 1:
        raise InputError(f"--agents {flags.agents} is too few; give 1 or more")
    if (flags.header_line or 0) < 0:
        raise InputError("--header-line counts from 1; give 0 if there is no header")
    if not 0 <= (flags.skip_lines or 0) <= MAX_ROWS:
        raise InputError(f"--skip-lines takes a number of lines, from 0 to {MAX_ROWS:,}")
    if flags.decimal is not None and flags.decimal.lower() not in _DECIMALS:
        raise InputError(f'--decimal "{printable(flags.decimal, 40)}" is unknown; give . or ,')
    mark = flags.delimiter and _DELIMITERS.get(flags.delimiter.lower(), flags.delimiter)
    if mark is not None and (len(mark) != 1 or mark in '"\r\n\0.-' or mark.isalnum()):
        raise InputError(
            f'--delimiter "{printable(mark, 40)}" cannot separate numbers; give one mark such as '
            "';', or the word tab or space"
        )
    return TableOptions(
        columns=tuple(flags.column or ()),
        weight_column=flags.weight_column,
        agents=flags.agents,
        skip_missing=flags.skip_missing,
        delimiter=mark,
        decimal=flags.decimal and _DECIMALS[flags.decimal.lower()],
        encoding=flags.encoding,
        missing=tuple(flags.missing or ()),
        header_line=flags.header_line,
        sheet=flags.sheet,
        skip_lines=flags.skip_lines or 0,
    )


def ring_inputs(
    values: list[str] | None, flags: FileFlags, limit: int, cure: str, median: bool = False
) -> list[Input]:
    """One input for each agent. `cure` says what to use for more agents than `limit`."""
    if values and len(values) == 1 and Path(values[0]).suffix[1:].isalpha():
        raise InputError(f"'{printable(values[0], 60)}' is not a number; for a file, use --file")
    flags = flags.or_variables(has_other_input=bool(values))
    flags.check()
    if (file := flags.file) is not None:
        if values:
            raise InputError("give either values or --file, not both")
        options = _table_options(flags, median)
        inputs = _read(file, lambda: read_inputs(file, options, max_agents=limit, too_many=cure))
        return [_for_median(own) if median else _for_mean(own) for own in inputs]
    if not values:
        raise InputError("no values were given; give one for each agent, like 1 2 3, or --file")
    if len(values) > limit:
        raise InputError(f"{len(values):,} values are more than the limit of {limit:,}; {cure}")
    return [Input(parse_number(word)) for word in values]


def own_input(file: str, flags: FileFlags, median: bool = False) -> Input:
    """A file as one agent's value."""
    options = _table_options(flags, median)
    own = _read(file, lambda: read_value(file, options))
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
