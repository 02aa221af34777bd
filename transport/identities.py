"""Identities and rosters, as files.

An identity is an Ed25519 private key in PEM. A roster has a line for each agent: its id, the word
`ed25519`, its public key in base64, and any remark. Blank lines and those that start with # are
skipped.
"""

import base64
import contextlib
import os
import stat
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..protocol.addresses import MAX_AGENTS
from ..protocol.errors import InputError
from ..protocol.text import printable
from .decoding import decoded

File = str | os.PathLike[str]

_KIND = "ed25519"
_KEY_BYTES = 32
_MAX_FILE_BYTES = 4_000_000


def new_identity(agent: int) -> tuple[str, str]:
    """The text of its file, and its line for the roster."""
    key = Ed25519PrivateKey.generate()
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    text = key.private_bytes(*form, serialization.NoEncryption()).decode()
    return text, f"{agent} {_KIND} {base64.b64encode(key.public_key().public_bytes_raw()).decode()}"


def read_keys(agent: int, identity: File, roster: File) -> tuple[bytes, dict[int, bytes]]:
    """The agent's private key and everyone's public ones, checked to belong together."""
    key, keys = _read_identity(identity), _read_roster(roster)
    if keys.get(agent) != key.public_key().public_bytes_raw():
        problem = "has another key for" if agent in keys else "has no line for"
        raise InputError(
            f"the roster {_shown(roster)} {problem} agent {agent}; it needs the line that "
            f"`ringavg keygen --id {agent}` printed for {_shown(identity)}",
            field="roster",
        )
    if _is_open_to_others(Path(identity)):
        raise InputError(
            f"other users can read the identity {_shown(identity)}, and so pose as agent {agent}; "
            "run chmod 600 on it, or in a container, mount it read-only",
            field="identity",
        )
    return key.private_bytes_raw(), keys


def _is_open_to_others(path: Path) -> bool:
    """Another owner, such as root, may hand the file over through its group."""
    if os.name != "posix":
        return False
    status = path.stat()
    others = stat.S_IROTH | (stat.S_IRGRP if status.st_uid == os.geteuid() else 0)
    return bool(status.st_mode & others) and not _is_mounted_secret(path)


def _is_mounted_secret(path: Path) -> bool:
    """Whether the file, or its folder, is itself a read-only mount.

    That is how a container is given a secret. Its mode then says nothing, since the host decides
    who can reach it. To be on a read-only file system is not enough: under systemd, every file is.
    """
    try:
        mounts = [line.split() for line in Path("/proc/self/mounts").read_bytes().splitlines()]
    except OSError:  # Only Linux has that list.
        return False
    points = {point for _, point, _, options, *_ in mounts if b"ro" in options.split(b",")}
    return any(bytes(place.resolve()) in points for place in (path, path.parent))


def _shown(path: File) -> str:
    return printable(str(path), 200)


def _read_text(path: File, field: str) -> str:
    unreadable = f"cannot read the {field} {_shown(path)}"
    try:
        with Path(path).open("rb") as file:
            data = file.read(_MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "that is no file name"
        raise InputError(f"{unreadable}: {cause}", field=field) from None
    if len(data) > _MAX_FILE_BYTES:
        raise InputError(f"{unreadable}: it is far too large", field=field)
    return decoded(data)


def _read_identity(path: File) -> Ed25519PrivateKey:
    text = _read_text(path, "identity")
    with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
        key = serialization.load_pem_private_key(text.encode(), None)
        if isinstance(key, Ed25519PrivateKey):
            return key
    raise InputError(
        f"{_shown(path)} is not an identity; make one with `ringavg keygen`", field="identity"
    )


def _read_roster(path: File) -> dict[int, bytes]:
    keys: dict[int, bytes] = {}
    seen: set[bytes] = set()
    for number, line in enumerate(_read_text(path, "roster").splitlines(), 1):
        words = line.lstrip("\ufeff").split()  # Joined files have such marks in the middle.
        if not words or words[0].startswith("#"):
            continue
        # The line is never quoted: this may be an identity, given in the roster's place.
        where = f"line {number} of the roster {_shown(path)}"
        if not (entry := _entry(words)):
            raise InputError(f"{where} is not one that `ringavg keygen` printed", field="roster")
        agent, key = entry
        if agent in keys or key in seen:
            cure = "each agent has one line, with a key of its own"
            raise InputError(f"{where} repeats an id or a key; {cure}", field="roster")
        keys[agent] = key
        seen.add(key)
    return keys


def _entry(words: list[str]) -> tuple[int, bytes] | None:
    try:
        agent, kind, key = int(words[0]), words[1], base64.b64decode(words[2], validate=True)
    except (ValueError, IndexError):
        return None
    is_right = 1 <= agent <= MAX_AGENTS and kind == _KIND and len(key) == _KEY_BYTES
    return (agent, key) if is_right else None
