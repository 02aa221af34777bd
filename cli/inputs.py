"""The agents' inputs, from arguments or from a file."""

import logging
from pathlib import Path

from ..protocol.errors import InputError
from ..protocol.text import printable
from .file_flags import FileFlags
from .tables import Input, TableOptions, read_inputs, read_value
from .values import parse_number

logger = logging.getLogger("ringavg")


def _table_options(flags: FileFlags) -> TableOptions:
    return TableOptions(
        columns=tuple(flags.column or ()),
        weight_column=flags.weight_column,
        agents=flags.agents,
        skip_missing=flags.skip_missing,
        delimiter=flags.delimiter,
        decimal=flags.decimal,
        encoding=flags.encoding,
    )


def ring_inputs(values: list[str] | None, flags: FileFlags, limit: int, cure: str) -> list[Input]:
    """One input for each agent. `cure` says what to use for more agents than `limit`."""
    for word in values or ():
        if word.startswith("--"):
            raise InputError(f"there is no option {printable(word, 60)}; see --help")
    if values and len(values) == 1 and Path(values[0]).suffix[1:].isalpha():
        raise InputError(f"'{printable(values[0], 60)}' is not a number; for a file, use --file")
    flags.check()
    if flags.file is not None:
        if values:
            raise InputError("give either values or --file, not both")
        options = _table_options(flags)
        inputs, notes = read_inputs(flags.file, options, max_agents=limit, too_many=cure)
        _tell(notes)
        return inputs
    if not values:
        raise InputError("no values were given; give one for each agent, like 1 2 3, or --file")
    if len(values) > limit:
        raise InputError(f"{len(values):,} values are more than the limit of {limit:,}; {cure}")
    return [Input(parse_number(word)) for word in values]


def own_input(file: str, flags: FileFlags) -> Input:
    """A file as one agent's value."""
    found, notes = read_value(file, _table_options(flags))
    _tell(notes)
    return found


def _tell(notes: list[str]) -> None:
    for note in notes:
        logger.info("%s", note)
