"""`ringavg keygen`: an identity for one agent of a private ring."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

from ...protocol.addresses import MAX_AGENTS
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...transport.identities import new_identity


def command(
    id: Annotated[int, Option(metavar="I", help="The agent's id, from 1.")],
    out: Annotated[
        Path, Option(metavar="FILE", help="Where to write the identity. Keep it secret.")
    ],
) -> None:
    """Make an agent's identity, and print its line for the roster.

    Each owner runs this, and gives the line to the others by a way that the hub cannot change.

    \b
    Example:
      ringavg keygen --id 1 --out agent-1.key >> roster.txt
    """
    if not 1 <= id <= MAX_AGENTS:
        raise InputError(f"ids run from 1 to at most {MAX_AGENTS:,}, so {id} is none")
    identity, line = new_identity(id)
    try:
        with os.fdopen(os.open(out, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(identity)
    except OSError as error:
        is_taken = isinstance(error, FileExistsError)
        cause = "it exists, and no identity is ever overwritten" if is_taken else error.strerror
        raise InputError(
            f"cannot write {printable(str(out))}: {cause}; name another file"
        ) from None
    print(line)
