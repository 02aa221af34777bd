"""Prints, as JSON, what programs may rely on in the ringavg that this interpreter has."""

import importlib
import importlib.util
import inspect
import json
import multiprocessing
import os
import re
import runpy
import sys
import tempfile
import types
import typing
from pathlib import Path

import typer  # noqa: F401  Imported once here, and not again in each fork.

COMMAND = str(Path(sys.executable).with_name("ringavg"))
# The arguments of an instance, which has attributes that its class lacks.
EXAMPLES = {"Agent": 1, "BlockingAgent": 1, "Coordinator": 3}


def parameters(function):
    """Each parameter's kind, default and, if it may be given by position, its position."""
    found = {}
    for at, p in enumerate(inspect.signature(function, eval_str=True).parameters.values()):
        found[p.name] = [p.kind.name, repr(p.default), at if p.kind < p.KEYWORD_ONLY else None]
        if typing.get_origin(p.annotation) is typing.Unpack:
            (keywords,) = typing.get_args(p.annotation)
            found["**"] = dict.fromkeys(keywords.__annotations__, True)
    return found


def member(found):
    if not callable(found) or isinstance(found, types.MethodDescriptorType):
        return "attribute"
    return {"awaited": inspect.iscoroutinefunction(found), "parameters": parameters(found)}


def exported(kind, public):
    if not inspect.isclass(kind):
        return member(kind)
    example = "a message" if issubclass(kind, Exception) else EXAMPLES.get(kind.__name__)
    names = dir(kind if example is None else kind(example))
    names = [n for n in names if not n.startswith("_") or n.endswith(("enter__", "exit__"))]
    bases = [b for b in kind.__mro__ if b.__name__ in public or b.__module__ == "builtins"]
    return {
        "bases": {base.__name__: True for base in bases},
        "parameters": parameters(kind.__init__),
        "members": {name: member(getattr(kind, name, None)) for name in names},
    }


def help_of(*words):
    """The command runs in a fork, which is several times quicker than a new interpreter."""

    def run():
        os.dup2(out.fileno(), 1)
        sys.argv = [COMMAND, *words, "--help"]
        runpy.run_path(COMMAND, run_name="__main__")

    with tempfile.TemporaryFile("w+") as out:
        process = multiprocessing.get_context("fork").Process(target=run)
        process.start()
        process.join()
        assert process.exitcode == 0, words
        out.seek(0)
        return out.read()


def flags(*words):
    """A command's flags with their choices and defaults, and its subcommands, from its help."""
    text = help_of(*words).partition("\nOptions:\n")[2]
    options, _, commands = text.partition("\nCommands:\n")
    found = {name: flags(*words, name) for name in re.findall(r"^  (\w+)", commands, re.M)}
    for entry in re.split(r"^  (?=-)", options, flags=re.M)[1:]:
        usage, entry = re.split(r"  |\n", entry)[0], " ".join(entry.split())
        choices = re.findall(r"\w+", usage.split()[-1]) if "|" in usage else []
        defaults = re.findall(r"[dD]efault: (?!the |an? )([^] ,]*\w)", entry)
        variables = re.findall(r"RINGAVG_\w+", entry)
        facts = dict.fromkeys(choices + defaults + variables, True) | {
            "required": "[required]" in entry
        }
        found |= dict.fromkeys(re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage), facts)
    return found


# Version 0.1 has only the first two, and no names at the top.
names = ["ringavg.agent", "ringavg.coordinator", "ringavg.local", "ringavg"]
modules = [importlib.import_module(name) for name in names if importlib.util.find_spec(name)]
public = {name for module in modules for name in getattr(module, "__all__", ())}
surface = {"commands": flags(), "source": modules[0].__file__}
for module in modules:
    names = getattr(module, "__all__", ())
    surface[module.__name__] = {name: exported(getattr(module, name), public) for name in names}
print(json.dumps(surface))
