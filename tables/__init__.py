"""Input files as people save them: lists, CSV, TSV, JSON, JSON Lines, xlsx and .npy.

Each format becomes a `Table` of raw cells; text and worksheets get there through `layout`, which
finds the header. `summaries` takes out total rows, `columns` picks and reads the numbers, and
`inputs` shapes them for the agents. Every guess on the way leaves a note, and what cannot be
guessed safely is an `InputError`.
"""

from .model import Input
from .reading import read_inputs, read_value

__all__ = ["Input", "read_inputs", "read_value"]
