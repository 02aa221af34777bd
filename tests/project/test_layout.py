"""Imports run one way, and the protocol and the state machines do no I/O."""

import ast
import graphlib
import itertools
import subprocess
import sys

import pytest

import ringavg
from ringavg import agent, coordinator, local
from support import ROOT

# A package may import those on the lines above its own.
LAYERS = [
    {"protocol"},
    {"algorithm"},
    {"values"},
    {"settings"},
    {"transport"},
    {"agent", "coordinator"},
    {"local", "tables", "sensors", "dashboard"},
    {"deploy"},
    {"cli"},
]
PACKAGES = sorted(set().union(*LAYERS))
PURE_LIBRARIES = {
    *(
        "abc",
        "copy",
        "collections",
        "contextlib",
        "dataclasses",
        "decimal",
        "enum",
        "fractions",
        "functools",
        "hashlib",
    ),
    "cryptography",
    *("array", "bisect", "datetime", "importlib", "io", "types"),
    "itertools",
    "re",
    "weakref",
    *("json", "math", "msgspec", "numbers", "numpy", "operator", "reprlib", "struct", "typing"),
}
SOURCES = [path for package in PACKAGES for path in sorted((ROOT / package).rglob("*.py"))]
PURE = [
    path
    for path in SOURCES
    if path.parent.name in ("protocol", "algorithm", "values")
    or path.parent.name in ("core", "exchange", "private")
    or (path.parent.name == "coordinator" and path.stem in ("progress", "result"))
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


@pytest.mark.parametrize("package", PACKAGES)
def test_imports_run_one_way(package):
    paths = [path for path in SOURCES if path.relative_to(ROOT).parts[0] == package]
    used = {name[1] for path in paths for name in imports(path) if name[0] == "ringavg"}
    below = itertools.takewhile(lambda layer: package not in layer, LAYERS)
    assert paths and used <= {package, "__version__"}.union(*below)


def test_the_protocol_and_the_machines_do_no_io():
    assert len(PURE) > 20
    for path in PURE:
        for name in imports(path):
            if name[0] == "ringavg":
                modules = (ROOT.joinpath(*name[1:end]).with_suffix(".py") for end in (-1, None))
                package = ROOT.joinpath(*name[1:-1], "__init__.py")
                assert any(module in PURE for module in (*modules, package)), (path, name)
            else:
                assert name[0] in PURE_LIBRARIES, (path, name)
        names = {n.id for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.Name)}
        assert not names & {"open", "print", "input", "eval", "__import__"}, path


def test_no_modules_import_each_other_in_a_circle():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in SOURCES}
    graph = {
        module: {
            name[1:end] for name in imports(path) for end in (-1, None) if name[0] == "ringavg"
        }
        for module, path in modules.items()
    }
    assert any(names & graph.keys() for names in graph.values())
    graphlib.TopologicalSorter(graph).prepare()


def test_the_package_gives_every_public_name_and_loads_none_early():
    code = "import sys, ringavg; print(*sys.modules)"
    assert "numpy" not in subprocess.check_output([sys.executable, "-P", "-c", code], text=True)
    homes = {name: home for home in (agent, coordinator, local) for name in home.__all__}
    assert ringavg.__all__ == sorted(homes)
    assert all(getattr(ringavg, name) is getattr(home, name) for name, home in homes.items())


def test_an_agent_imports_nothing_that_it_does_not_use():
    modules = "ringavg.cli.main, ringavg.cli.app, ringavg.cli.commands.agent"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-P", "-c", code], text=True).split())
    unused = {"amqtt", "rich", "matplotlib", "openpyxl", "yaml", "cryptography", "tornado"}
    assert "ringavg.agent" in loaded
    assert not loaded & (unused | {"ringavg.coordinator", "ringavg.tables"})
