"""A deployment's `source` folder: an installable copy of the running ringavg.

With it, a deployment needs no checkout or index. Every host installs it, and all processes of a
ring must run one version. So a change of members leaves `source` alone if it can, and a new
`source` goes to every host.
"""

import re
from importlib.metadata import PackageNotFoundError, distribution, requires, version
from pathlib import Path

from .. import __version__
from .folder import Draft, Files
from .program import ARCHIVE
from .templating import fill

_ROOT = Path(__file__).parents[1]
# These are named, because in an editable install the root is the checkout, with all that it holds.
_FOLDERS = ["agent", "algorithm", "cli", "coordinator", "dashboard", "deploy", "local", "protocol"]
_FOLDERS += ["sensors", "settings", "tables", "transport", "values"]
_ROOT_FILES = ("__init__.py", "__main__.py", "py.typed")
# Each package ships its modules and these files, as the `package-data` of pyproject.toml says.
_PACKAGE_DATA = ("py.typed", "page.*", "*.js", "Dockerfile", "templates/*/*")
_PROJECT = "source/pyproject.toml"


def source_files(has_mesh: bool = False, program: bytes | None = None) -> Files:
    """With a `program`, its Dockerfile builds an image that holds that too."""
    own = distribution("ringavg")
    packages = sorted(
        path.parent for top in _FOLDERS for path in (_ROOT / top).rglob("__init__.py")
    )
    needs = sorted({*_needs("ringavg"), *(_needs_of_mesh() if has_mesh else [])})
    paths = [_ROOT / name for name in _ROOT_FILES]
    for package in packages:
        for pattern in ("*.py", *_PACKAGE_DATA):
            paths += sorted(path for path in package.glob(pattern) if not path.name.startswith("."))
    files = {_installed_name(path): path.read_text(encoding="utf-8") for path in paths}
    files["Dockerfile"] = files["ringavg/deploy/Dockerfile"]
    files["Dockerfile"] += fill("program/Dockerfile") if program else ""
    files["limits.txt"] = fill("source/limits.txt.j2", version=__version__, needs=needs)
    files["constraints.txt"] = fill(
        "source/constraints.txt.j2", versions=_installed_versions(needs)
    )
    files["pyproject.toml"] = fill(
        "source/pyproject.toml.j2",
        version=__version__,
        python=own.metadata["Requires-Python"],
        needs=needs,
        needs_of_mesh=_needs_of_mesh(),
        packages=[_installed_name(package).replace("/", ".") for package in (_ROOT, *packages)],
        data=_PACKAGE_DATA,
    )
    if licence := own.read_text("licenses/LICENSE"):
        files["LICENSE"] = licence
    return {f"source/{name}": content for name, content in {**files, ARCHIVE: program}.items()}


def version_of(draft: Draft) -> str | None:
    found = draft.has(_PROJECT) and re.search(r'^version = "(.+)"', draft.text(_PROJECT), re.M)
    return found[1] if found else None


def is_before(draft: Draft, release: str) -> bool:
    """`release` is like "0.4". A folder that has lost its source counts as an old one."""

    def numbers(text: str) -> list[int]:
        return [int(digits) for digits in re.findall("[0-9]+", text)]

    return numbers(version_of(draft) or "") < numbers(release)


def replace(draft: Draft, files: Files) -> None:
    """Give a deployment these `source_files`, and no others."""
    draft.remove_all("source")
    for name, content in files.items():
        draft.write(name, content)


def _installed_name(path: Path) -> str:
    return Path("ringavg", path.relative_to(_ROOT)).as_posix()


def _needs(name: str) -> list[str]:
    return [need for need in requires(name) or () if not re.search(r"\bextra\s*==", need)]


def _needs_of_mesh() -> list[str]:
    listed = (need.partition(";") for need in requires("ringavg") or ())
    return [need for need, _, marker in listed if re.search("extra == .mesh.", marker)]


def _installed_versions(needs: list[str]) -> dict[str, str]:
    pins: dict[str, str] = {}
    waiting = list(needs)
    while waiting:
        name = re.sub(r"[_.]", "-", re.split(r"[^\w.-]", waiting.pop())[0].lower())
        if name not in pins:
            try:
                pins[name] = version(name)
            except PackageNotFoundError:  # It is for another platform.
                continue
            waiting += _needs(name)
    return pins
