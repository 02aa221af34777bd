"""xlsx workbooks. Only this module imports openpyxl, and it is imported only for such a file."""

import io
import re
import warnings
import zipfile
from contextlib import closing
from typing import Any

import openpyxl

from ..protocol.errors import InputError
from .cells import has_number
from .layout import arrange
from .model import MAX_BYTES, NEAR_TOP_ROWS, Cell, Reading, Row, Table, bare, fold, listed, quote

_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_Sheet = tuple[list[Row], list[int]]
_Formulas = dict[tuple[int, int], str]


def workbook_table(data: bytes, reading: Reading) -> Table:
    reading.unit = "row"
    try:
        # openpyxl warns of styles and extensions, which do not touch the values.
        with warnings.catch_warnings(action="ignore"):
            rows, lines = _read(data, reading)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged workbook fails with whatever the zip, XML or cell parser happens to raise.
        cause = f"is not a readable xlsx workbook ({type(error).__name__})"
        raise reading.error(f"{cause}; save it again as .xlsx or CSV") from None
    return arrange(rows, lines, reading)


def _read(data: bytes, reading: Reading) -> _Sheet:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.namelist()
        if "[Content_Types].xml" not in parts:
            raise reading.error("is a zip, .npz or .ods file; save one table as .xlsx, CSV or .npy")
        if sum(part.file_size for part in archive.infolist()) > MAX_BYTES:
            raise reading.error(f"unpacks to over the limit of {MAX_BYTES >> 20} MiB; use CSV")
        formulas = any(_FORMULA.search(archive.read(p)) for p in parts if "worksheets/" in p)
        stale = any(b'fullCalcOnLoad="1"' in archive.read(p) for p in parts if "workbook." in p)

    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        sheet = _choose(book.worksheets, reading)
        unsaved = _unsaved_formulas(data, sheet, stale) if formulas else {}
        return _rows(sheet, reading, unsaved)


def _choose(sheets: list[Any], reading: Reading) -> Any:
    """Take the sheet named, or the first with the columns asked for, or with a table of numbers."""

    def promise(sheet: Any) -> tuple[bool, int]:
        rows, _ = _rows(sheet, reading, {}, last=NEAR_TOP_ROWS)
        named = reading.wanted() <= {bare(cell) for row in rows for cell in row}
        return named, min(2, sum(map(has_number, rows)))

    name = reading.options.sheet
    named = (s for s in sheets if fold(s.title) == fold(name or ""))
    found = [s for s in sheets if s.sheet_state == "visible"] if name is None else list(named)
    if name is not None and not found:
        titles = listed(quote(sheet.title) for sheet in sheets)
        raise reading.error(f"--sheet {quote(name)} matches no sheet; choose from {titles}")
    if len(found) == 1:
        return found[0]
    chosen = max(found, key=promise)
    others = listed(quote(sheet.title) for sheet in found if sheet is not chosen)
    reading.note(f"read sheet {quote(chosen.title)} and not {others}; --sheet picks another")
    reading.name += f", sheet {quote(chosen.title)}"
    return chosen


def _unsaved_formulas(data: bytes, sheet: Any, stale: bool) -> _Formulas:
    """Find formulas that no spreadsheet has computed, which would pass for gaps or zeros."""
    found: dict[tuple[int, int], tuple[str, Any]] = {}
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True)) as book:
        written: Any = book[sheet.title]
        written.reset_dimensions()
        sheet.reset_dimensions()
        for sources, results in zip(written.iter_rows(), sheet.iter_rows(), strict=True):
            for source, result in zip(sources, results, strict=True):
                # A formula whose result is empty text has type "str" and no value.
                if source.data_type == "f" and result.data_type != "str":
                    text = source.value if isinstance(source.value, str) else "=formula"
                    found[source.row, source.column] = text, result.value
    # Some libraries store 0 for every formula and ask the spreadsheet to compute on opening.
    zeros = stale and not any(value for _, value in found.values())
    return {place: text for place, (text, value) in found.items() if zeros or value is None}


def _rows(sheet: Any, reading: Reading, unsaved: _Formulas, last: int | None = None) -> _Sheet:
    # The stored dimensions are often wrong, and openpyxl would cut the table to fit them.
    sheet.reset_dimensions()
    rows: dict[int, Row] = {}
    widest, first = 1, max(reading.options.header_line or 0, reading.options.skip_lines + 1)
    for line, values in enumerate(sheet.iter_rows(max_row=last, values_only=True), 1):
        widest = max(widest, len(values))
        reading.check_size(line, widest)
        row = tuple(unsaved.get((line, i)) or _cell(value) for i, value in enumerate(values, 1))
        if line >= first and any(cell != "" for cell in row):
            rows[line] = row
    margin = min((i for row in rows.values() for i, c in enumerate(row) if c != ""), default=0)
    return [row[margin:] + ("",) * (widest - len(row)) for row in rows.values()], list(rows)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value).strip()
