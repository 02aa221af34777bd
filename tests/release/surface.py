"""Prints, as JSON, what programs may rely on in the ringavg that this interpreter has."""

import importlib
import inspect
import json
import re
import subprocess
import sys
import types
from pathlib import Path


def parameters(function):
    """Each parameter's kind, default and, if it may be given by position, its position."""
    return {
        p.name: [p.kind.name, repr(p.default), at if p.kind < p.KEYWORD_ONLY else None]
        for at, p in enumerate(inspect.signature(function).parameters.values())
    }


def member(kind, name):
    found = getattr(kind, name)
    if not callable(found) or isinstance(found, types.MethodDescriptorType):
        return "attribute"
    return {"awaited": inspect.iscoroutinefunction(found), "parameters": parameters(found)}


def exported(kind):
    names = [n for n in dir(kind) if not n.startswith("_") or n.endswith(("enter__", "exit__"))]
    return {
        "bases": {base.__name__: True for base in kind.__mro__},
        "parameters": parameters(kind.__init__),
        "members": {name: member(kind, name) for name in names},
    }


def flags(*words):
    """A command's flags with their choices and defaults, and its subcommands, from its help."""
    command = [Path(sys.executable).with_name("ringavg"), *words, "--help"]
    text = subprocess.check_output(command, text=True).partition("\nOptions:\n")[2]
    options, _, commands = text.partition("\nCommands:\n")
    found = {name: flags(*words, name) for name in re.findall(r"^  (\w+)", commands, re.M)}
    for entry in re.split(r"^  (?=-)", options, flags=re.M)[1:]:
        usage, entry = re.split(r"  |\n", entry)[0], " ".join(entry.split())
        choices = re.findall(r"\w+", usage.split()[-1]) if "|" in usage else []
        defaults = re.findall(r"[dD]efault: ([^] ,]*\w)", entry)
        facts = dict.fromkeys(choices + defaults, True) | {"required": "[required]" in entry}
        found |= dict.fromkeys(re.findall(r"(?<![\w-])--?[a-z][\w-]*", usage), facts)
    return found


surface = {"commands": flags()}
for module in map(importlib.import_module, ("ringavg.agent", "ringavg.coordinator")):
    surface[module.__name__] = {name: exported(getattr(module, name)) for name in module.__all__}
print(json.dumps(surface))
