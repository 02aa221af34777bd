"""Writes the files of these tests, and reads them as the commands do."""

import io
import logging
from logging.handlers import BufferingHandler

import numpy as np
import openpyxl

from ringavg.settings.inputs import RingInputSettings, TableSettings
from ringavg.tables import own_input, ring_inputs


def read_ring(path, limit=2000, **options):
    """Each agent's input, and the notes."""
    logger, handler = logging.getLogger("ringavg"), BufferingHandler(1000)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        inputs = ring_inputs(RingInputSettings.of(file=str(path), **options), limit, "use simulate")
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    return inputs, [record.getMessage() for record in handler.buffer]


def read_own(path, **options):
    return own_input(TableSettings.of(file=str(path), **options))


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def xlsx(hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()
