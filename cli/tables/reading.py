"""The two ways to read a file: as a ring's inputs, or as one agent's value."""

from dataclasses import replace

from .cells import guess
from .delimited import split_rows
from .documents import is_json, json_table, parse_documents, plain_value
from .inputs import Numbers, read_numbers
from .layout import arrange
from .marks import note_marks
from .model import Input, Number, Reading, Table, TableOptions, counted, quote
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
    numbers = _numbers(source, reading, many=True)
    assert isinstance(numbers, Numbers)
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
    numbers = _numbers(source, reading, many=False)
    if isinstance(numbers, Input):
        return numbers, reading.notes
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
    if (options.header_line or 0) < 0:
        raise reading.error("--header-line counts from 1; give 0 if there is no header")
    if options.decimal is not None:
        if options.decimal.lower() not in _DECIMALS:
            raise reading.error(f"--decimal {quote(options.decimal)} is unknown; give . or ,")
        reading.options = replace(options, decimal=_DECIMALS[options.decimal.lower()])
    return reading


def _numbers(source: str, reading: Reading, *, many: bool) -> Numbers | Input:
    """The raw cells are freed on return, before the inputs are built."""
    table = _load(source, reading, many=many)
    keep_places = not many and reading.options.agents is None
    return read_numbers(table, reading, keep_places) if isinstance(table, Table) else table


def _load(source: str, reading: Reading, *, many: bool) -> Table | Input:
    """Tell the format by content. For one agent, an array or plain JSON is already the value."""
    options = reading.options
    as_written = not (many or options.columns or options.weight_column or options.agents)
    data = read_bytes(source, reading)
    if data.startswith(b"PK\x03\x04"):
        from .workbook import workbook_table

        return workbook_table(data, reading)
    if options.sheet is not None:
        raise reading.error("is not an xlsx workbook; leave out --sheet")
    text = None if data.startswith(b"\x93NUMPY") else decode(data, reading)
    if text is not None and not is_json(text, reading):
        reading.check_size(text.count("\n") - 1)
        quoted, lines = text.rstrip().rpartition("\n")[2].startswith('"'), text.split("\n")
        del data, text
        return arrange(*split_rows(lines, reading), reading, quoted=quoted)
    if options.header_line is not None:
        raise reading.error("is JSON or .npy, which has no header line; leave out --header-line")
    if text is None:
        from .arrays import array_table, array_value, load_array

        array = load_array(data, reading)
        value = array_value(array, reading) if as_written else None
        return array_table(array, reading) if value is None else Input(value)
    documents, starts = parse_documents(text, reading)
    del data, text
    numbers: list[Number] = []
    value = plain_value(documents[0], numbers) if as_written and len(documents) == 1 else None
    if value is None or not set(map(guess, options.missing)).isdisjoint(numbers):
        return json_table(documents, starts, reading, many=many)
    note_marks(numbers, numbers, "the value", reading)
    return Input(value)
