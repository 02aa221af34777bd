"""The two ways to read a file: as a ring's inputs, or as one agent's value."""

from ..protocol.text import counted
from ..settings.inputs import TableSettings
from .cells import guess
from .delimited import split_rows
from .documents import is_json, json_table, parse_documents, plain_value
from .inputs import Numbers, read_numbers
from .layout import arrange
from .model import Input, Number, Reading
from .source import decode, read_bytes
from .values import note_marks


def read_inputs(
    source: str, options: TableSettings, *, max_agents: int, too_many: str
) -> tuple[list[Input], list[str]]:
    """Return an input for each agent, and notes. `too_many` is the cure for over `max_agents`."""
    reading = Reading("standard input" if source == "-" else source, options)
    agents = options.agents
    if agents is not None and agents > max_agents:
        raise reading.error(f"--agents {agents} is over the limit of {max_agents:,}; {too_many}")
    numbers = _load(source, reading, many=True)
    assert isinstance(numbers, Numbers)
    rows = counted(len(numbers), "row")
    if agents is None:
        if len(numbers) > max_agents:
            raise reading.error(f"has {rows}, over the limit of {max_agents:,} agents; {too_many}")
        return numbers.by_row(), reading.notes
    if agents > len(numbers):
        raise reading.error(f"has {rows}, too few for --agents {agents}; give each agent a row")
    return numbers.dealt(agents), reading.notes


def read_value(source: str, options: TableSettings) -> tuple[Input, list[str]]:
    """Read the whole file as one agent's value, and return it with notes for the user."""
    reading = Reading("standard input" if source == "-" else source, options)
    if options.agents not in (None, 1):
        raise reading.error("is one agent's value, not a ring's; pass --agents 1 for its mean")
    numbers = _load(source, reading, many=False)
    if isinstance(numbers, Input):
        return numbers, reading.notes
    if options.agents:
        return numbers.dealt(1)[0], reading.notes
    if options.weight_column is not None and len(numbers) > 1:
        cure = "pass --agents 1 to use the table's weighted mean"
        raise reading.error(f"has {len(numbers):,} rows, but an agent has one weight; {cure}")
    return numbers.whole(), reading.notes


def _load(source: str, reading: Reading, *, many: bool) -> Numbers | Input:
    """Tell the format by content. For one agent, an array or plain JSON is already the value."""
    options = reading.options
    as_written = not (many or options.column or options.weight_column or options.agents)
    keep_places = not (many or options.agents)
    data = read_bytes(source, reading)
    if data.startswith(b"PK\x03\x04"):
        from .workbook import workbook_table

        return read_numbers(workbook_table(data, reading), reading, keep_places)
    if options.sheet is not None:
        raise reading.error("is not an xlsx workbook; leave out --sheet")
    text = None if data.startswith(b"\x93NUMPY") else decode(data, reading)
    if text and (skipped := options.skip_lines):
        text = "\n" * skipped + "".join(text.split("\n", skipped)[skipped:])
    if text is not None and not is_json(text, reading):
        reading.check_size(text.count("\n") - 1)
        quoted, lines = text.rstrip().rpartition("\n")[2].startswith('"'), text.split("\n")
        del data, text
        table = arrange(*split_rows(lines, reading), reading, quoted=quoted)
        return read_numbers(table, reading, keep_places)
    if options.header_line is not None or (text is None and options.skip_lines):
        flag = "--skip-lines" if options.header_line is None else "--header-line"
        raise reading.error(f"is JSON or .npy, which has no header line; leave out {flag}")
    if text is None:
        from .arrays import array_table, array_value, load_array

        array = load_array(data, reading)
        if as_written and (value := array_value(array, reading)) is not None:
            return Input(value)
        return read_numbers(array_table(array, reading), reading, keep_places)
    documents, starts = parse_documents(text, reading)
    del data, text
    numbers: list[Number] = []
    value = plain_value(documents[0], numbers) if as_written and len(documents) == 1 else None
    if value is not None and set(map(guess, options.missing)).isdisjoint(numbers):
        note_marks(numbers, numbers, "the value", reading)
        return Input(value)
    table = json_table(documents, starts, reading, many=many)
    del documents, numbers, value
    return read_numbers(table, reading, keep_places)
