"""The two ways to read a file: as a ring's inputs, or as one agent's value."""

from dataclasses import replace

from .delimited import split_rows
from .documents import is_json, json_table, parse_documents, plain_value
from .inputs import read_numbers
from .layout import arrange
from .model import Input, Reading, Table, TableOptions, counted, quote
from .source import decode, read_bytes

_DECIMALS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}


def read_inputs(
    source: str, options: TableOptions, *, max_agents: int, too_many: str
) -> tuple[list[Input], list[str]]:
    """Read one input for each agent, and return them with notes for the user.

    `too_many` ends the error raised when there would be more than `max_agents`.
    """
    reading = _begin(source, options)
    agents = options.agents
    if agents is not None and agents > max_agents:
        raise reading.error(f"--agents {agents} is over the limit of {max_agents:,}; {too_many}")
    table = _load(source, reading, many=True)
    assert isinstance(table, Table)
    numbers = read_numbers(table, reading)
    rows = counted(len(numbers), "row")
    if agents is None:
        if len(numbers) > max_agents:
            raise reading.error(f"has {rows}, over the limit of {max_agents:,} agents; {too_many}")
        return numbers.by_row(), reading.notes
    if agents > len(numbers):
        raise reading.error(f"has {rows}, too few for --agents {agents}; give each agent a row")
    return numbers.dealt(agents), reading.notes


def read_value(source: str, options: TableOptions) -> tuple[Input, list[str]]:
    """Read the whole file as one agent's value, and return it with notes for the user."""
    reading = _begin(source, options)
    if options.agents not in (None, 1):
        raise reading.error(
            "is one agent's value, so it cannot be dealt; pass --agents 1 for the table's mean"
        )
    table = _load(source, reading, many=False)
    if isinstance(table, Input):
        return table, reading.notes
    numbers = read_numbers(table, reading, keep_places=options.agents is None)
    if options.agents:
        return numbers.dealt(1)[0], reading.notes
    if options.weight_column is not None and len(numbers) > 1:
        raise reading.error(
            f"has {counted(len(numbers), 'row')}, but an agent has one weight; pass --agents 1 "
            "to use the table's weighted mean"
        )
    return numbers.whole(), reading.notes


def _begin(source: str, options: TableOptions) -> Reading:
    reading = Reading("standard input" if source == "-" else source, options)
    if options.agents is not None and options.agents < 1:
        raise reading.error(f"--agents {options.agents} is too few; give 1 or more")
    if options.decimal is not None:
        if options.decimal.lower() not in _DECIMALS:
            raise reading.error(f"--decimal {quote(options.decimal)} is unknown; give . or ,")
        reading.options = replace(options, decimal=_DECIMALS[options.decimal.lower()])
    return reading


def _load(source: str, reading: Reading, *, many: bool) -> Table | Input:
    """Tell the format by content. For one agent, an array or plain JSON is already the value."""
    options = reading.options
    as_written = not (many or options.columns or options.weight_column or options.agents)
    data = read_bytes(source, reading)
    if data.startswith(b"PK\x03\x04"):
        from .workbook import workbook_table

        return workbook_table(data, reading)
    if data.startswith(b"\x93NUMPY"):
        from .arrays import array_table, array_value, load_array

        array = load_array(data, reading)
        value = plain_value(array_value(array)) if as_written else None
        return array_table(array, reading) if value is None else Input(value)
    text = decode(data, reading)
    if is_json(text, reading):
        documents, lines = parse_documents(text, reading)
        value = plain_value(documents[0]) if as_written and len(documents) == 1 else None
        return json_table(documents, lines, reading, many=many) if value is None else Input(value)
    quoted = text.rstrip().rpartition("\n")[2].startswith('"')
    return arrange(*split_rows(text, reading), reading, quoted=quoted)
