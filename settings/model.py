"""The base of all settings: where their values come from, and how a bad one is refused."""

import contextlib
import difflib
import functools
import inspect
import json
import os
import re
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeVar, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from ..protocol.errors import InputError
from ..protocol.text import printable

Keywords = dict[str, Any]
F = TypeVar("F", bound=Callable[..., Any])

# As a keyword, this asks for the default even if the variable is set.
DEFAULT = ...

_MUST_BE = {bool: "1 or 0", int: "a whole number", float: "a number"}


class About(NamedTuple):
    """What users are told of a setting. Each field has one in its `Annotated`."""

    help: str
    # What stands for its value in `--help`. A switch or a choice needs none.
    metavar: str | None = None
    # Completes "--flag must be ...". By default it follows from the type.
    must_be: str | None = None
    # As Typer spells it, if it does not follow from the field's name. Arguments have "".
    flag: str | None = None
    has_flag: bool = True
    has_variable: bool = True


class Settings(BaseModel):
    """Make one with `read` or `of`, which raise `InputError` with the name that the user typed."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    _from_variables: frozenset[str] = frozenset()

    @classmethod
    def read(cls, **keywords: Any) -> Self:
        """From the keywords that are not None, then from variables, and then the defaults."""
        given = {name: value for name, value in keywords.items() if value is not None}
        texts = {
            name: text
            for name in cls.model_fields
            if name not in given and cls.about(name).has_variable
            if (text := os.environ.get(variable(name)))
        }
        given = {name: value for name, value in given.items() if value is not DEFAULT}
        ignored = cls.ignored_variables(given, texts)
        return cls._checked(given, {name: texts[name] for name in texts.keys() - ignored})

    @classmethod
    def of(cls, **keywords: Any) -> Self:
        """From the keywords that are not None, and then the defaults."""
        given = {k: v for k, v in keywords.items() if v is not None and v is not DEFAULT}
        return cls._checked(given, {})

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        """Those that are meant for another process, or another kind of input, than this one."""
        return set()

    @classmethod
    def _checked(cls, given: Keywords, texts: Mapping[str, str]) -> Self:
        if unknown := given.keys() - cls.model_fields.keys():
            raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
        try:
            return cls.model_validate({**given, **texts}, context=frozenset(texts))
        except ValidationError as error:
            first = error.errors()[0]
        if isinstance(own := first.get("ctx", {}).get("error"), InputError):
            raise own from None
        name = str(first["loc"][0])
        typed = variable(name) if name in texts else cls.flag(name)
        raise InputError(f"{typed} {cls._complaint(name, {**given, **texts}[name])}", field=name)

    @classmethod
    def _complaint(cls, name: str, value: object) -> str:
        choices = cls.choices(name)
        about = cls.about(name)
        as_written = f"text, written as {about.metavar}" if about.metavar else "text"
        must_be = about.must_be or one_of(choices) or _MUST_BE.get(cls.kind(name), as_written)
        if not cls.model_fields[name].repr:
            return f"must be {must_be}"
        shown = f"'{without_secrets(value, 60)}'" if isinstance(value, str) else repr(value)
        return f"must be {must_be}, not {printable(shown, 80)}{did_you_mean(str(value), choices)}"

    def model_post_init(self, from_variables: frozenset[str] | None) -> None:
        self._from_variables = from_variables or frozenset()

    @field_validator("*", mode="before")
    @classmethod
    def _from_text(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.kind(str(info.field_name))
        if isinstance(value, bool) and kind in (int, float):
            raise ValueError
        if isinstance(value, str) and kind is bool:
            return value.strip()
        return several(value) if isinstance(value, str) and kind == tuple[str, ...] else value

    @classmethod
    def about(cls, name: str) -> About:
        # A field that is declared again has its own last.
        return [item for item in cls.model_fields[name].metadata if isinstance(item, About)][-1]

    @classmethod
    def kind(cls, name: str) -> Any:
        """The field's type, without `| None`."""
        kind = cls.model_fields[name].annotation
        return get_args(kind)[0] if get_origin(kind) in (Union, types.UnionType) else kind

    @classmethod
    def choices(cls, name: str) -> tuple[str, ...]:
        return get_args(cls.kind(name)) if get_origin(cls.kind(name)) is Literal else ()

    @classmethod
    def flag(cls, name: str) -> str:
        return (cls.about(name).flag or f"--{name.replace('_', '-')}").partition("/")[0]

    @classmethod
    def names(cls) -> list[str]:
        """All its fields, with its own before those that it inherits."""
        declared = (name for model in cls.__mro__ for name in inspect.get_annotations(model))
        return [name for name in dict.fromkeys(declared) if name in cls.model_fields]

    def is_set(self, name: str) -> bool:
        """By a keyword, a flag or a variable."""
        return name in self.model_fields_set

    def is_given(self, name: str) -> bool:
        """By a keyword or a flag."""
        return self.is_set(name) and name not in self._from_variables

    def source(self, name: str) -> str:
        """The flag or the variable that has set it, for an error."""
        return variable(name) if name in self._from_variables else self.flag(name)

    def given(self) -> Keywords:
        """The keywords from which `read` makes these settings again, in this process."""
        return {name: value for name, value in self if self.is_given(name)}

    def part(self, model: type["Settings"]) -> Keywords:
        """The keywords that hand the fields of `model` to a member, whatever its variables say."""
        return {n: getattr(self, n) if self.is_set(n) else DEFAULT for n in model.model_fields}

    def texts(self, model: type["Settings"]) -> dict[str, str]:
        """The fields of `model` that are set, as their variables would hold them."""
        return {
            name: as_text(getattr(self, name)) for name in filter(self.is_set, model.model_fields)
        }

    def flags(self, model: type["Settings"]) -> list[str]:
        """The same, as the words of a command."""
        words = []
        for name in filter(self.is_set, model.model_fields):
            if not isinstance(value := getattr(self, name), bool):
                words += [self.flag(name), as_text(value)]
            elif value:
                words.append(self.flag(name))
        return words


def takes(model: type[Settings]) -> Callable[[F], F]:
    """Show `help()` and editors the fields of `model` in place of a function's `**settings`."""

    def mark(function: F) -> F:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        more = [keyword(n, default=None) for n in model.names() if n not in signature.parameters]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *more])
        return function

    return mark


def variable(name: str) -> str:
    return f"RINGAVG_{name.upper()}"


def as_text(value: object) -> str:
    """A setting's value as its variable or its flag holds it. An empty variable is not set."""
    if value is None or value is DEFAULT:
        return ""
    if isinstance(value, tuple | list):
        is_text = all(isinstance(item, str) for item in value)
        return json.dumps(value) if is_text else ",".join(map(str, value))
    if isinstance(value, bool) or (isinstance(value, float) and value.is_integer()):
        return f"{value:.17g}"
    return str(value.absolute() if isinstance(value, Path) else value)


def several(text: str) -> list[str]:
    """The variable of a repeatable flag. Items may hold commas, so several need a JSON list."""
    with contextlib.suppress(ValueError, RecursionError):
        items = json.loads(text, parse_int=str, parse_float=str)
        if isinstance(items, list) and all(isinstance(item, str) for item in items):
            return items
    return [text]


def check_printable(text: str | None) -> str | None:
    if text is not None and not text.isprintable():
        raise ValueError
    return text


def without_secrets(text: str, limit: int) -> str:
    """A URL is cut short, since it may hold a password or a token."""
    return printable(re.sub("://.*", "://...", text, flags=re.S), limit)


def one_of(names: Iterable[str]) -> str:
    *others, last = [*names] or [""]
    return f"{', '.join(others)} or {last}" if others else last


def did_you_mean(word: str, names: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), names, 1, 0.75)
    return f"; did you mean {close[0]}?" if close else ""
