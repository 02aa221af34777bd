"""The inputs of a ring, from arguments or from a file, and one agent's value from a file."""

import contextlib
import logging

from ..protocol.errors import InputError
from ..protocol.text import counted
from ..settings.inputs import RingInputSettings, TableSettings
from ..values.typed import parse_number
from .formats import load
from .inputs import read_numbers
from .model import Input, Reading

logger = logging.getLogger("ringavg")


def ring_inputs(
    source: RingInputSettings, limit: int, cure: str, median: bool = False
) -> list[Input]:
    """One input for each agent. `cure` says what to use for more agents than `limit`."""
    source.check_has_one_source()
    if source.file is not None:
        return _read(Reading(source), median, limit, cure)
    if (count := len(source.values)) > limit:
        raise InputError(f"{count:,} values are more than the limit of {limit:,}; {cure}")
    return [Input(parse_number(word)) for word in source.values]


def own_input(source: TableSettings, median: bool = False) -> Input:
    """The whole file as one agent's value."""
    return _read(Reading(source, is_one_value=True), median, 1, "pass --agents 1 for its mean")[0]


def _read(reading: Reading, median: bool, limit: int, cure: str) -> list[Input]:
    # The last error is raised outside the handler, which holds on to all that was read.
    with contextlib.suppress(MemoryError):
        inputs = _inputs(reading, limit, cure)
        if median and any(own.weight is not None for own in inputs):
            cause = "--median cannot leave out single cells"
            raise reading.error(f"{cause}; fill the gaps, or take one --column at a time")
        for note in reading.notes:
            logger.info("%s", note)
        return inputs
    raise reading.error("there is too little memory to read it; split the table")


def _inputs(reading: Reading, limit: int, cure: str) -> list[Input]:
    agents = reading.options.agents
    if agents and agents > limit:
        raise reading.error(f"--agents {agents} is over the limit of {limit:,}; {cure}")
    if isinstance(table := load(reading), Input):
        return [table]
    numbers = read_numbers(table, reading)
    del table
    rows = counted(count := len(numbers.columns[0]), "row")
    if agents and agents > count:
        raise reading.error(f"has {rows}, too few for --agents {agents}; give each agent a row")
    if agents:
        return numbers.dealt(agents)
    if reading.is_one_value and count > 1 and reading.options.weight_column is None:
        return [numbers.whole()]
    if count > limit:
        raise reading.error(f"has {rows}, over the limit of {counted(limit, 'agent')}; {cure}")
    return numbers.by_row()
