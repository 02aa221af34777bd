"""An installable copy of the running ringavg, so that a deployment needs no checkout or index."""

import re
from importlib.metadata import PackageNotFoundError, distribution, requires, version
from json import dumps
from pathlib import Path

from .. import __version__
from .folder import Files
from .images import DOCKERFILE

_ROOT = Path(__file__).parents[1]
# Named one by one: in an editable install the root is the checkout, with all else that it holds.
_PACKAGES = ("agent", "algorithm", "cli", "coordinator", "local", "protocol", "transport", "values")
_PACKAGES += ("dashboard", "deploy", "sensors", "settings", "tables")
_ROOT_FILES = ("__init__.py", "__main__.py", "py.typed")
_PAGE_FILES = ("page.*", "*.js")


def source_files(has_mesh: bool = False) -> Files:
    needs = _needs("ringavg") + (_needs_of_mesh() if has_mesh else [])
    paths = [_ROOT / name for name in _ROOT_FILES]
    paths += sorted(path for package in _PACKAGES for path in (_ROOT / package).rglob("*.py"))
    paths += sorted(path for name in _PAGE_FILES for path in (_ROOT / "dashboard").glob(name))
    code = {
        f"ringavg/{path.relative_to(_ROOT).as_posix()}": path.read_text(encoding="utf-8")
        for path in paths
    }
    packages = sorted({name.rpartition("/")[0].replace("/", ".") for name in code})
    files = code | {
        "pyproject.toml": _project(packages, needs),
        "constraints.txt": _installed_versions(needs),
        "Dockerfile": DOCKERFILE,
    }
    if licence := distribution("ringavg").read_text("licenses/LICENSE"):
        files["LICENSE"] = licence
    return {f"source/{name}": text for name, text in files.items()}


def _needs(name: str) -> list[str]:
    return [need for need in requires(name) or () if not re.search(r"\bextra\s*==", need)]


def _needs_of_mesh() -> list[str]:
    listed = (need.partition(";") for need in requires("ringavg") or ())
    return [need for need, _, marker in listed if re.search("extra == .mesh.", marker)]


def _project(packages: list[str], needs: list[str]) -> str:
    own = distribution("ringavg")
    return f"""\
[build-system]
requires = ["setuptools>=77"]
build-backend = "setuptools.build_meta"

[project]
name = "ringavg"
version = {dumps(__version__)}
requires-python = {dumps(own.metadata["Requires-Python"])}
dependencies = {dumps(needs, indent=4)}
scripts = {{ ringavg = "ringavg.cli.main:main" }}

[tool.setuptools]
packages = {dumps(packages, indent=4)}
package-data = {{ "*" = ["py.typed"], "ringavg.dashboard" = {dumps(_PAGE_FILES)} }}
"""


def _installed_versions(needs: list[str]) -> str:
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
    lines = [f"{name}=={pinned}\n" for name, pinned in sorted(pins.items())]
    return "# The versions that ringavg ran with when it wrote this folder.\n" + "".join(lines)
