"""Shows Typer the fields of the settings' models as flags."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Context, Option

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..settings.model import Settings, as_text, did_you_mean

Json = Annotated[bool, Option("--json", help="Print JSON, one object a line.")]

# Lets a negative value through as an argument.
TAKES_VALUES = {"ignore_unknown_options": True}
_FLAG = re.compile(r"--|-(?!(inf|infinity|nan)$)[a-z]", re.I)


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Each parameter of `command` whose type is a model is filled from that model's flags."""
    parameters = inspect.signature(command).parameters
    models = {
        name: kind
        for name, parameter in parameters.items()
        if isinstance(kind := parameter.annotation, type) and issubclass(kind, Settings)
    }
    shown: dict[str, inspect.Parameter] = {}
    for name, parameter in parameters.items():
        if model := models.get(name):
            flagged = (field for field in model.names() if model.about(field).has_flag)
            shown |= {field: _parameter(model, field) for field in flagged}
        else:
            shown[name] = parameter

    @functools.wraps(command)
    def read_flags(**flags: Any) -> None:
        given = {name: value for name, value in flags.items() if value not in (None, [], ())}
        settings = {
            name: model.read(**{key: given[key] for key in given.keys() & model.model_fields})
            for name, model in models.items()
        }
        command(**{name: flags[name] for name in parameters.keys() - models}, **settings)

    flat = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in shown.values()]
    vars(read_flags)["__signature__"] = inspect.Signature(flat)
    read_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return read_flags


def _parameter(model: type[Settings], name: str) -> inspect.Parameter:
    """Typer passes each value on as text, and the model checks it."""
    about, kind, field = model.about(name), model.kind(name), model.model_fields[name]
    has_default = type(field.default) in (str, int, float) and field.default
    shown: dict[str, Any] = {
        "help": about.help + (f" Default: {as_text(field.default)}." if has_default else ""),
        "metavar": about.metavar or "|".join(model.choices(name)) or None,
        "show_default": False,
    }
    flag = Option(about.flag or model.flag(name), **shown)
    if about.flag == "":
        flag = Argument(callback=_refuse_flags, **shown)
    typed = bool | None if kind is bool else str | None
    annotation = Annotated[list[str] | None if kind == tuple[str, ...] else typed, flag]  # type: ignore[valid-type]
    default = inspect.Parameter.empty if field.is_required() else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default
    )


def _refuse_flags(context: Context, words: list[str] | None) -> list[str] | None:
    """Where negative values are let through, so is a mistyped flag."""
    for word in filter(_FLAG.match, words or ()):
        name = word.partition("=")[0]
        flags = [flag for option in context.command.params for flag in option.opts]
        cure = did_you_mean(name, [*flags, "--help"]) or f"; see `{context.command_path} --help`"
        raise InputError(f"no such option: {printable(name, 60)}{cure}")
    return words
