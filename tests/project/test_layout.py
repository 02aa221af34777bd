"""Imports run one way, and the protocol and the state machines do no I/O."""

import ast
import subprocess
import sys

import pytest

from support import ROOT

MAY_IMPORT = {
    "protocol": set(),
    "transport": {"protocol"},
    "agent": {"protocol", "transport"},
    "coordinator": {"protocol", "transport"},
    "cli": {"protocol", "transport", "agent", "coordinator"},
}
DRIVERS = {"__init__", "api", "blocking"}
PURE_LIBRARIES = {
    *("abc", "collections", "dataclasses", "decimal", "enum", "fractions", "functools", "hashlib"),
    *("json", "math", "numbers", "numpy", "operator", "pydantic", "reprlib", "struct", "typing"),
}
SOURCES = [path for package in MAY_IMPORT for path in sorted((ROOT / package).rglob("*.py"))]
PURE = [
    path
    for path in SOURCES
    if path.parent.name == "protocol"
    or (path.parent.name in ("agent", "coordinator") and path.stem not in DRIVERS)
]


def imports(path):
    """Each import as a tuple of names; the project's own start with "ringavg"."""
    here = ("ringavg", *path.relative_to(ROOT).parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = here[: -node.level] if node.level else ()
            module = base + tuple(node.module.split(".") if node.module else ())
            yield from ((*module, alias.name) for alias in node.names)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    paths = [path for path in SOURCES if path.relative_to(ROOT).parts[0] == package]
    used = {name[1] for path in paths for name in imports(path) if name[0] == "ringavg"}
    assert used - {package} == MAY_IMPORT[package]


def test_the_protocol_and_the_machines_do_no_io():
    assert len(PURE) > 20
    for path in PURE:
        for name in imports(path):
            if name[0] == "ringavg":
                assert ROOT / name[1] / f"{name[2]}.py" in PURE, (path, name)
            else:
                assert name[0] in PURE_LIBRARIES, (path, name)
        names = {n.id for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Name)}
        assert not names & {"open", "print", "input", "eval", "__import__"}, path


def test_an_agent_imports_nothing_that_it_does_not_use():
    code = "import sys, ringavg.cli.main, ringavg.cli.app, ringavg.cli.agent; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split())
    unused = {"amqtt", "rich", "matplotlib", "openpyxl", "yaml", "cryptography"}
    assert "ringavg.agent" in loaded
    assert not loaded & (unused | {"ringavg.coordinator", "ringavg.cli.tables"})
