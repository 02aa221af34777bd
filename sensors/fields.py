"""`--field`: picks numbers out of a sensor's JSON, whatever else it holds."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ..protocol.errors import BadValueError, InputError
from ..protocol.text import printable
from ..values.limits import MAX_DEPTH
from ..values.typed import Pairs, parse_json, parse_number, parse_value, repeated_keys

MAX_FIELDS = 256
_MAX_PATH_LENGTH = 200
_MAX_LISTED = 12
ABSENT = object()
# Text in quotes, or outside it a word that C prints for a float and JSON lacks.
_QUOTED_OR_NO_NUMBER = re.compile(r'("(?:[^"\\]|\\.)*+"?)|-?\b(?:nan|inf|infinity)\b', re.I | re.S)


class Fields:
    """Each is `PATH` or `NAME=PATH`. With none, a reading is the whole text."""

    def __init__(self, given: Sequence[str]) -> None:
        if len(given) > MAX_FIELDS:
            raise InputError(f"{len(given):,} fields are more than the limit of {MAX_FIELDS}")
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

    def pick(self, document: Any) -> dict[str, Any]:
        """What a message has for each part: a value, or the `BadValueError` of why it has none."""
        if not self.paths:
            return {"": _whole(document)}
        if not isinstance(document, dict | list):
            shown = f": '{printable(str(document), 60)}'"
            return dict.fromkeys(self.paths, BadValueError("it is not a JSON object", shown))
        return {name: _number(document, path) for name, path in self.paths.items()}

    def joined(self, parts: dict[str, Any]) -> Any:
        """The value that all the parts make."""
        if self._is_mapping:
            return {name: parts[name] for name in self.paths}
        return parts[self.names[0]]


class AbsentFieldError(BadValueError):
    """The message does not mention the field, as is usual in a partial update."""


class NoReadingError(BadValueError):
    """The device says that it has no reading. Other agents are not told `why`, which quotes it."""

    def __init__(self, why: str) -> None:
        super().__init__("its probe has no reading", f": {why}")
        self.why = why


def suggestion(document: object) -> str:
    """The end of an error's text: the fields that this JSON offers."""
    paths = list(itertools.islice(numbers_in(document), _MAX_LISTED + 1))
    listed = ", ".join(printable(path, 80) for path, _ in paths[:_MAX_LISTED])
    more = ", ..." * (len(paths) > _MAX_LISTED)
    return f"; for --field, it has {listed}{more}" if paths else "; it has no numbers"


def numbers_in(node: object, keys: tuple[str, ...] = ()) -> Iterator[tuple[str, float | int]]:
    """Each with its path."""
    if isinstance(node, dict | list) and len(keys) <= MAX_DEPTH:
        for key, part in node.items() if isinstance(node, dict) else enumerate(node):
            yield from numbers_in(part, (*keys, str(key)))
    elif (number := as_number(node)) is not None:
        yield ".".join(keys), number


def document_of(text: str, *, is_all_used: bool) -> Any:
    """The JSON object or list in a message, or else its text. Devices are lax, and so is this.

    Unless all of it is used, a repeated key spoils only itself: its value is a `BadValueError`.
    """
    text = text.strip().rstrip("\0").strip()
    if not text.startswith(("[", "{")):
        return text[1:-1] if len(text) > 1 and text[0] == text[-1] == '"' else text

    def parse(text: str) -> Any:
        return parse_value(text) if is_all_used else parse_json(text, _with_repeats_spoiled)

    try:
        return parse(text)
    except BadValueError:
        return parse(_QUOTED_OR_NO_NUMBER.sub(lambda found: found[1] or "NaN", text))


def _with_repeats_spoiled(pairs: Pairs) -> dict[str, Any]:
    found = dict(pairs)
    return found if len(found) == len(pairs) else found | repeated_keys(pairs)


def as_number(found: object) -> float | int | None:
    """A finite number, one in quotes, or true or false as 1 or 0."""
    if found in ("true", "false"):
        return int(found == "true")
    if isinstance(found, str):
        try:
            return parse_number(found)
        except BadValueError:
            return None
    if isinstance(found, int):
        return int(found)
    return found if isinstance(found, float) and math.isfinite(found) else None


def as_text(found: object) -> str:
    return found if isinstance(found, str) else json.dumps(found, ensure_ascii=False, default=str)


def _whole(document: Any) -> Any:
    if not isinstance(document, str):
        return document
    try:
        return parse_value(document) if (number := as_number(document)) is None else number
    except BadValueError as problem:
        return problem


def find(node: object, path: str) -> Any:
    """A key may itself hold dots, and a list is entered by position, from 0.

    Gives `ABSENT` if an object lacks a key, and None if the path ends early in another way.
    """
    keys = path.split(".")
    while keys:
        if isinstance(node, list):
            is_index = keys[0].isascii() and keys[0].isdigit() and int(keys[0]) < len(node)
            node, keys = node[int(keys[0])] if is_index else None, keys[1:]
        elif isinstance(node, dict):
            used = next((n for n in range(len(keys), 1, -1) if ".".join(keys[:n]) in node), 1)
            node, keys = node.get(".".join(keys[:used]), ABSENT), keys[used:]
        else:
            return node if node is ABSENT or isinstance(node, BadValueError) else None
    return node


def _number(document: object, path: str) -> float | int | BadValueError:
    found = find(document, path)
    if found is ABSENT:
        return AbsentFieldError("a field is missing", f": {path}{suggestion(document)}")
    if isinstance(found, BadValueError):
        return found
    if found and isinstance(found, dict | list):
        return BadValueError("a field is not one number", f": {path}{suggestion(document)}")
    if (number := as_number(found)) is None:
        shown = printable(json.dumps(found, ensure_ascii=False), 60)
        return NoReadingError(f"{path} is {shown}")
    return number
