"""Packs a user's program into one archive, which a host or an image unpacks into an empty folder.

So no file of an earlier version stays behind. The same program always gives the same bytes.

    files/      the user's files
    entry       the name of the one to run
    needs.txt   what pip must install, if anything
    run         the script that starts it, with the Python in a `venv` that is put beside it
"""

import ast
import hashlib
import io
import itertools
import logging
import os
import re
import tarfile
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from pydantic import BaseModel, ValidationError

from ..protocol.errors import InputError
from ..protocol.text import counted, printable
from ..settings.deploy import ProgramSettings
from ..transport.decoding import decoded
from .templating import fill

logger = logging.getLogger("ringavg")

ARCHIVE = "program.tar"
# The state folder of an agent on a host, in the folder where its program works.
STATE_DIR = "state"

_USUAL_ENTRY = "main.py"
# Each agent's folder gets a copy.
_MAX_BYTES = 100_000_000
# The year 2000. A wheel cannot hold a file from before 1980.
_FILE_TIME = 946_684_800
_LEFT_OUT = (".*", "__pycache__", "*.pyc", "*.egg-info")
# A folder that holds one of these is a virtual environment, a state folder or a deployment.
_MARKS = ("pyvenv.cfg", "conda-meta", "lock.ringavg", "record.ringavg", "source/ringavg")
# On a host, a program finds the agent's own files beside its own, under these names.
_AGENTS_FILES = {"ringavg.env", "coordinator.env", "password", "source.sum", ARCHIVE}
_AGENTS_FILES |= {f"{name}.pem" for name in ("ca", "cert", "key", "issuer", "identity")}
_AGENTS_FILES |= {f"{name}.txt" for name in ("roster", "peers", "address")}
# A requirement with one of these may name a file or a folder of the program.
_LOCAL_REQUIREMENT = re.compile(r"^\s*(\.|-(?!-hash))|^[^#\n]*(/|\.(whl|zip|tar|tgz)\b)", re.M)


class _Project(BaseModel):
    """What matters here of a pyproject.toml's [project] table."""

    dependencies: list[str] = []
    dynamic: list[str] = []


def pack(settings: ProgramSettings, out: Path, earlier: bytes | None = None) -> bytes | None:
    """The archive of --program, if that is given. The entry of an `earlier` one is the default."""
    if (given := settings.program) is None:
        return None
    try:
        if given.resolve() == out.resolve():
            raise ValueError("it is the deployment itself; keep the two in different folders")
        if given.is_dir():
            root, files = given, _read(given, _walk(given, [given.resolve()], out))
            entry = _entry(given, files, settings.entry, earlier)
        else:
            root, files, entry = given.parent, _read(given.parent, [given]), given.name
        _check_names(files, entry)
        _check_syntax(files, entry)
        _check_imports(root, files, entry)
        members = {f"files/{name}": content for name, content in files.items()}
        members |= {"entry": os.fsencode(entry), "run": fill("program/run.sh").encode()}
        if needs := _needs(files, _archive(members, set())):
            members["needs.txt"] = needs.encode()
        executable = {f"files/{name}" for name in files if os.access(root / name, os.X_OK)}
    except (OSError, ValueError, RuntimeError) as error:  # The last is a circle of links.
        cause = str(error)
        if isinstance(error, OSError):
            cause = f"cannot read {error.filename} ({error.strerror}); check --program"
        raise InputError(f"cannot ship {printable(str(given))}: {printable(cause, 400)}") from None
    listed = printable(", ".join(files), 300)
    logger.info("every agent gets %s of the program: %s", counted(len(files), "file"), listed)
    return _archive(members, {"run", *executable})


def _walk(folder: Path, above: list[Path], out: Path) -> Iterator[Path]:
    """The files to ship. `above` has the real paths from the program's folder down to this one."""
    for path in sorted(folder.iterdir()):
        if _is_left_out(path) or (real := path.resolve()) == out.resolve():
            continue
        if path.is_symlink():
            steps = itertools.takewhile(above[0].__ne__, (real, *real.parents))
            is_shipped = real.is_relative_to(above[0]) and not any(map(_is_left_out, steps))
            if not (is_shipped and real.exists()) or real in above:
                raise ValueError(
                    f"the link {path} leads out of what is shipped, or in a circle; put a copy in "
                    "its place, or remove it"
                )
        if path.is_dir():
            yield from _walk(path, [*above, real], out)
        elif path.is_file():
            yield path


def _is_left_out(path: Path) -> bool:
    return any(map(path.match, _LEFT_OUT)) or any((path / mark).exists() for mark in _MARKS)


def _read(root: Path, paths: Iterable[Path]) -> dict[str, bytes]:
    files, room = {}, _MAX_BYTES
    for path in paths:
        name = path.relative_to(root).as_posix()
        with path.open("rb") as file:
            files[name] = data = file.read(room + 1)
        if (room := room - len(data)) < 0:
            raise ValueError(
                f"with {name} it is over {_MAX_BYTES // 10**6} MB; move large data out of it, and "
                "copy that to the hosts yourself"
            )
        if re.search(rb"^-----BEGIN [A-Z ]*PRIVATE KEY-+\r?$", data, re.M):
            raise ValueError(
                f"every agent would get the private key in {name}; move it out, or give it to the "
                "agent that needs it with --env"
            )
    return files


def _entry(
    root: Path, files: Mapping[str, object], given: Path | None, earlier: bytes | None
) -> str:
    if given is not None:
        # It may be named from the program's folder, or from where the command is run.
        names = [Path(os.path.relpath(path, root)).as_posix() for path in (root / given, given)]
    else:
        names = [*([_entry_of(earlier)] if earlier else []), _USUAL_ENTRY]
    if found := [name for name in names if name in files]:
        return found[0]
    raise ValueError(f"it has no {names[0]}; name the file to run with --entry")


def _entry_of(archive: bytes) -> str:
    try:
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            return os.fsdecode((tar.extractfile("entry") or io.BytesIO()).read())
    except (tarfile.TarError, KeyError):
        raise ValueError(f"the last {ARCHIVE} is damaged; give --entry") from None


def _check_names(files: Iterable[str], entry: str) -> None:
    if Path(entry).suffix not in (".py", ""):
        raise ValueError(f"{entry} is no Python file; name the one to run")
    for name in files:
        if name == STATE_DIR or name.partition("/")[0] in _AGENTS_FILES:
            raise ValueError(
                f"an agent has its own {name.partition('/')[0]} in the folder where the program "
                "works; rename the program's, or move it into a subfolder"
            )


def _check_syntax(files: Mapping[str, bytes], entry: str) -> None:
    """Of the entry and the modules beside it, since a slip there would stop every host."""
    for name, code in files.items():
        if name == entry or (name.endswith(".py") and Path(name).parent == Path(entry).parent):
            try:
                compile(code, name, "exec", dont_inherit=True)
            except (SyntaxError, ValueError, RecursionError) as error:
                raise ValueError(f"{name} is not valid Python: {error}; correct that") from None


def _check_imports(root: Path, files: Mapping[str, bytes], entry: str) -> None:
    """A program that is given as one file must not need the modules beside it."""
    names = []
    for node in ast.walk(ast.parse(files[entry])):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names.append(node.module)
    for module in sorted({name.partition(".")[0] for name in names} - {"ringavg"}):
        for name in (f"{module}.py", f"{module}/__init__.py"):
            if (root / name).is_file() and name not in files:
                raise ValueError(
                    f"it imports {name}, which lies beside it; give their folder to --program, "
                    f"with --entry {entry}"
                )


def _needs(files: Mapping[str, bytes], whole: bytes) -> str | None:
    """A host keeps its packages while this stays the same, so it ends in a hash of its sources."""
    if (listed := files.get("requirements.txt")) is not None:
        lines, text = ["-r files/requirements.txt"], decoded(listed)
    else:
        lines = _needs_of_project(files)
        text = "\n".join(lines)
    is_local = _LOCAL_REQUIREMENT.search(text)
    digest = hashlib.sha256(whole if is_local else text.encode()).hexdigest()
    return "\n".join([*lines, f"# {digest}\n"]) if lines else None


def _needs_of_project(files: Mapping[str, bytes]) -> list[str]:
    """A project is built only if its code or its list of dependencies cannot be had otherwise."""
    try:
        tables = tomllib.loads(decoded(files.get("pyproject.toml", b"")))
        project = _Project.model_validate(tables.get("project", {}))
    except ValueError as error:
        cause = "bad [project] table" if isinstance(error, ValidationError) else error
        raise ValueError(f"pyproject.toml: {cause}; correct that") from None
    if "project" not in tables:
        return ["."] if "build-system" in tables else []
    has_src = any(name.startswith("src/") for name in files)
    return ["."] if has_src or "dependencies" in project.dynamic else project.dependencies


def _archive(members: Mapping[str, bytes], executable: set[str]) -> bytes:
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.mtime, member.mode = _FILE_TIME, 0o755 if name in executable else 0o644
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return packed.getvalue()
