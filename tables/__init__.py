"""Input files as people save them: lists, CSV, TSV, JSON, JSON Lines, xlsx and .npy.

One rule holds throughout. Reading goes on only where the file has one reading. Where it has two,
an `InputError` names both, and the flag that settles it. Whatever is left out gets a note.

Each format becomes a `Table` of raw cells. Text and worksheets get there through `layout`, which
parts the table from its titles and footnotes. Then `rows` and `columns` choose and read the
numbers, and `inputs` shapes them for the agents.
"""

from .inputs import own_input, ring_inputs
from .model import Input

__all__ = ["Input", "own_input", "ring_inputs"]
