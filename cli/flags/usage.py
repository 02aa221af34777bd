"""Mistakes on the command line, each as one InputError with a suggestion where one is close.

Typer words these in several ways. In a command that takes negative values, it also lets an unknown
flag through as a value. So flags are checked here before Typer parses them.
"""

import os
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from typer import BadParameter
from typer.core import TyperCommand, TyperGroup

from ...protocol.errors import InputError
from ...protocol.text import printable

# What a command that takes negative values must still treat as a flag.
_NOT_A_NUMBER = re.compile(r"--|-(?!(inf|infinity|nan)$)[a-z]", re.I)
_CHOICES = re.compile(r".* is not one of (.*)", re.S)
# Typer's word for a type, which depends on its version, and ours.
_TYPES = {"integer": "a whole number", "number|float": "a number", "boolean": "1 or 0"}


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, arguments = _split(ctx, args)
        ctx.allow_extra_args = True  # Reported below instead.
        try:
            extra = super().parse_args(ctx, args)
        except BadParameter as error:
            raise InputError(_bad_parameter(ctx, error, values, arguments)) from None
        if extra:
            hint = _did_you_mean(extra[0], _flags(ctx)) or _see_help(ctx)
            raise InputError(f"unexpected argument {_quoted(extra[0])}; {hint}")
        return extra


class Group(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, arguments = _split(ctx, args)
        rest = super().parse_args(ctx, args)
        names = self.list_commands(ctx)
        if not arguments:
            raise InputError(f"the command is missing; use {_one_of(names)}")
        if arguments[0] not in names:
            hint = _did_you_mean(arguments[0], names) or f"use {_one_of(names)}"
            raise InputError(f"there is no command {_quoted(arguments[0])}; {hint}")
        return rest


def _flags(ctx: Any) -> dict[str, Any]:
    options = [p for p in ctx.command.get_params(ctx) if p.param_type_name == "option"]
    return {name: option for option in options for name in (*option.opts, *option.secondary_opts)}


def _split(ctx: Any, args: list[str]) -> tuple[dict[str, str], list[str]]:
    """Each flag's value by its parameter's name, and the other words. Refuses a bad flag."""
    flags, words = _flags(ctx), iter(args)
    values: dict[str, str] = {}
    arguments: list[str] = []
    for word in words:
        if word == "--":
            break
        is_flag = _NOT_A_NUMBER.match(word) if ctx.ignore_unknown_options else re.match("-.", word)
        if not is_flag:
            arguments.append(word)
            if ctx.allow_interspersed_args:
                continue
            break
        name, equals, attached = word.partition("=")
        value = attached if equals else None
        if name not in flags and word[:2] in flags and not flags[word[:2]].is_flag:
            name, value = word[:2], word[2:]  # As in -n4.
        if name not in flags:
            hint = _did_you_mean(name, flags) or _see_help(ctx)
            raise InputError(f"there is no option {printable(name, 60)}; {hint}")
        if flags[name].is_flag:
            if value is not None:
                raise InputError(f"{name} takes no value; give it alone, or leave it out")
            continue
        if value is None and (value := next(words, None)) is None:
            raise InputError(f"{name} needs a value; {_see_help(ctx)}")
        values[flags[name].name] = value
    return values, [*arguments, *words]


def _bad_parameter(
    ctx: Any, error: BadParameter, values: dict[str, str], arguments: list[str]
) -> str:
    parameter: Any = error.param
    if parameter.param_type_name == "argument":
        name, given = f"the argument {parameter.metavar}", next(iter(arguments), None)
    else:
        name, given = max(parameter.opts, key=len), values.get(parameter.name)
        if given is None and parameter.envvar:
            name, given = parameter.envvar, os.environ.get(parameter.envvar)
    if given is None:
        return f"{name} is missing; {_see_help(ctx)}"
    if listed := _CHOICES.match(error.message):
        choices = re.findall(r"'(\w+)'", listed[1])
        problem = f"{name} must be {_one_of(choices)}, not {_quoted(given)}"
        return "; ".join(filter(None, [problem, _did_you_mean(given, choices)]))
    for theirs, ours in _TYPES.items():
        if re.search(f"a valid ({theirs})", error.message):
            return f"{name} must be {ours}, not {_quoted(given)}"
    return f"bad {name}: {printable(error.message.removeprefix('Value error, '), 200)}"


def _did_you_mean(word: str, names: Iterable[str]) -> str | None:
    bare = {name.lstrip("-"): name for name in names}
    typed = word.lstrip("-").lower()
    close = get_close_matches(typed, bare, 1, 0.75)
    close = close or [name for name in bare if len(typed) > 2 and name.startswith(typed)]
    return f"did you mean {_one_of([bare[name] for name in close])}?" if close else None


def _one_of(names: list[str]) -> str:
    return " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _quoted(word: str) -> str:
    """A URL is cut short, since it may hold a password or a token."""
    shown = re.sub("://.*", "://...", word, flags=re.S)
    return f"'{printable(shown, 60)}'"


def _see_help(ctx: Any) -> str:
    return f"see `{ctx.command_path} --help`"
