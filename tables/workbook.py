"""xlsx workbooks."""

import io
import warnings
import zipfile
from itertools import islice
from typing import Any

import openpyxl

from ..protocol.errors import InputError
from .cells import as_cell, has_number
from .model import MAX_BYTES, TOP_ROWS, Cell, Reading, Rows, fold, listed, quote


def read_sheet(data: bytes, reading: Reading) -> Rows:
    reading.unit = "row"
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise reading.error(f"unpacks to over the limit of {MAX_BYTES >> 20} MiB; use CSV")
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        # openpyxl warns of styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore"):
            saved = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            title = _choose(saved.worksheets, reading)
            return _rows(saved[title], written[title], is_stale, reading)
    except (InputError, MemoryError):
        raise
    except Exception:
        # A damaged workbook fails with whatever the zip, XML or cell parser happens to raise.
        raise reading.error("is not a readable xlsx workbook; save it as .xlsx or CSV") from None


def _choose(sheets: list[Any], reading: Reading) -> str:
    """The sheet that is named, or the only visible one with a table and the columns asked for."""

    def promise(sheet: Any) -> tuple[bool, bool]:
        sheet.reset_dimensions()
        rows = [list(map(as_cell, row)) for row in islice(sheet.values, TOP_ROWS) if any(row)]
        has_names = reading.wanted <= {fold(cell) for row in rows for cell in row}
        return has_names, len(rows) > 1 and any(map(has_number, rows))

    name = fold(reading.options.sheet or "")
    found = (s for s in sheets if (fold(s.title) == name if name else s.sheet_state == "visible"))
    if not (promises := {str(sheet.title): promise(sheet) for sheet in found}):
        titles = listed(quote(sheet.title) for sheet in sheets)
        raise reading.error(f"--sheet matches no sheet; choose from {titles}")
    best = [title for title in promises if promises[title] == max(promises.values())]
    if len(best) > 1:
        raise reading.error(f"has the sheets {listed(map(quote, best))}; pick one with --sheet")
    if len(promises) > 1:
        reading.note(f"read sheet {quote(best[0])}; --sheet picks another")
    return best[0]


def _rows(saved: Any, written: Any, is_stale: bool, reading: Reading) -> Rows:
    """A formula that no spreadsheet has computed stays as text, or it would pass for a gap or 0."""

    def value(result: Any, source: Any) -> Cell:
        # Some libraries store 0 for every formula, and ask the spreadsheet to compute on opening.
        is_unsaved = result.value is None or (is_stale and result.value == 0)
        # A formula whose result is empty text has the type "str" and no value.
        if source.data_type == "f" and result.data_type != "str" and is_unsaved:
            return source.value if isinstance(source.value, str) else "=formula"
        return as_cell(result.value)

    # The stored dimensions are often wrong, and openpyxl would cut the table to fit them.
    saved.reset_dimensions()
    written.reset_dimensions()
    rows: Rows = {}
    widest, first = 1, max(reading.options.header_line or 0, reading.options.skip_lines + 1)
    for line, (results, sources) in enumerate(zip(saved.rows, written.rows, strict=True), 1):
        reading.check_size(line, widest := max(widest, len(results)))
        row = tuple(map(value, results, sources))
        if line >= first and any(cell != "" for cell in row):
            rows[line] = row
    margin = min((i for row in rows.values() for i, c in enumerate(row) if c != ""), default=0)
    return {line: row[margin:] + ("",) * (widest - len(row)) for line, row in rows.items()}
