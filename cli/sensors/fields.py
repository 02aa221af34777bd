"""`--field`: picks numbers out of a sensor's JSON, whatever else it holds."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from ...protocol.errors import BadValueError, InputError
from ...protocol.text import printable
from ..values import parse_number, parse_value

_MAX_FIELDS = 256
_MAX_PATH_LENGTH = 200
_MAX_LISTED = 12
_MAX_LISTED_DEPTH = 6
_ABSENT = object()


class Fields:
    """Each is `PATH` or `NAME=PATH`. With none, a reading is the whole text."""

    def __init__(self, given: Sequence[str]) -> None:
        if len(given) > _MAX_FIELDS:
            raise InputError(f"{len(given):,} fields are more than the limit of {_MAX_FIELDS}")
        # The path of each part of a reading, by its name in the result.
        self.paths: dict[str, str] = {}
        for text in given:
            name, _, path = text.partition("=") if "=" in text else (text, "", text)
            if not (name and path and text.isprintable() and len(text) <= _MAX_PATH_LENGTH):
                raise InputError(
                    f"bad --field '{printable(text, 60)}': write it like temperature, "
                    "AM2301.Temperature or celsius=AM2301.Temperature"
                )
            if name in self.paths:
                raise InputError(f"--field {name} is given twice; name one apart, as NAME=PATH")
            self.paths[name] = path
        self._is_mapping = len(given) > 1 or any("=" in text for text in given)

    @property
    def names(self) -> list[str]:
        """Of the parts that make a reading. A whole text is the one part with no name."""
        return list(self.paths) or [""]

    def pick(self, text: str) -> tuple[dict[str, Any], dict[str, BadValueError]]:
        """The parts that `text` gives, and why it gives no other. Raises if it cannot be read."""
        if not self.paths:
            return {"": parse_value(text)}, {}
        document = _document(text)
        parts, problems = {}, {}
        for name, path in self.paths.items():
            try:
                parts[name] = _number(document, path)
            except BadValueError as problem:
                problems[name] = problem
        return parts, problems

    def joined(self, parts: dict[str, Any]) -> Any:
        """The value that all the parts make."""
        return (
            {name: parts[name] for name in self.paths} if self._is_mapping else parts[self.names[0]]
        )

    def whole(self, text: str) -> Any:
        """The value of a text that must give every part."""
        parts, problems = self.pick(text)
        for problem in problems.values():
            raise problem
        return self.joined(parts)


class AbsentFieldError(BadValueError):
    """The message does not mention the field, as is usual in a partial update."""


def suggestion(document: object) -> str:
    """The end of an error's text: the fields that this JSON offers."""
    paths = list(itertools.islice(_number_paths(document, ()), _MAX_LISTED + 1))
    listed = ", ".join(printable(path, 80) for path in paths[:_MAX_LISTED])
    more = ", ..." * (len(paths) > _MAX_LISTED)
    return f"; for --field, it has {listed}{more}" if paths else "; it has no numbers"


def _number_paths(node: object, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(node, dict | list) and len(keys) < _MAX_LISTED_DEPTH:
        for key, part in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _number_paths(part, (*keys, str(key)))
    elif isinstance(node, int | float):
        yield ".".join(keys)


def _document(text: str) -> Any:
    if not text.lstrip().startswith(("[", "{")):
        raise BadValueError(
            "it is not a JSON object, so has no fields", f": '{printable(text, 60)}'"
        )
    return parse_value(text)


def _find(node: object, path: str) -> Any:
    """A key may itself hold dots, and a list is entered by position, from 0."""
    keys = path.split(".")
    while keys:
        if isinstance(node, list):
            is_index = keys[0].isascii() and keys[0].isdigit() and int(keys[0]) < len(node)
            node, keys = node[int(keys[0])] if is_index else _ABSENT, keys[1:]
        elif isinstance(node, dict):
            used = next((n for n in range(len(keys), 1, -1) if ".".join(keys[:n]) in node), 1)
            node, keys = node.get(".".join(keys[:used]), _ABSENT), keys[used:]
        else:
            return None if node is None else _ABSENT
    return node


def _number(document: object, path: str) -> float | int:
    found = _find(document, path)
    if found is _ABSENT:
        raise AbsentFieldError("a field is missing", f": {path}{suggestion(document)}")
    if isinstance(found, dict | list):
        raise BadValueError("a field is not one number", f": {path}{suggestion(document)}")
    if isinstance(found, int):
        return int(found)
    if isinstance(found, float) and math.isfinite(found):
        return found
    try:
        return parse_number(str(found))
    except BadValueError:
        shown = printable(json.dumps(found, ensure_ascii=False), 60)
        raise BadValueError("a field holds no number", f": {path} is {shown}") from None
