"""Where a command takes its values from, and what it works out from them."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from ..protocol.errors import InputError
from ..protocol.text import printable
from ..values.narrowing import check_narrow
from .agent import UsualPrecision
from .connection import PASSWORD, TLS_FILES
from .model import About, Keywords, Settings
from .urls import parse_urls

MAX_ROWS = 2_000_000
DEFAULT_MAX_AGE_S = 3600.0
_DEFAULT_MAX_AGE_PERIODS = 3
_MAX_TOPIC_BYTES = 1024

_DECIMALS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}

_NO_WEIGHTS = "a median counts each agent once"
_NO_ESTIMATES = "a median has no estimates to record before its last round"
_NOT_BESIDE_A_MEDIAN = {
    "weight": _NO_WEIGHTS,
    "weight_column": _NO_WEIGHTS,
    "agents": "each agent would get the mean of its rows, which one wild row spoils",
    "exact": "a median already has the same bits everywhere",
    "bound": "a median takes inputs of any size",
    "precision": "a median keeps every bit",
    "trace": _NO_ESTIMATES,
    "plot": _NO_ESTIMATES,
}


def _decimal(text: str) -> str:
    if text.lower() not in _DECIMALS:
        raise ValueError
    return _DECIMALS[text.lower()]


def _delimiter(text: str) -> str:
    mark = _DELIMITERS.get(text.lower(), text)
    if len(mark) != 1 or mark in '"\r\n\0.-' or mark.isalnum():
        raise ValueError
    return mark


def _topic(topic: str) -> str:
    if not (topic.isprintable() and 0 < len(topic.encode()) <= _MAX_TOPIC_BYTES):
        raise ValueError
    if set(topic) & set("+#"):
        raise InputError(
            f"--topic '{printable(topic, 60)}' has a wildcard, which would mix several sensors' "
            "readings; give each sensor an agent, and each agent one topic"
        )
    return topic


Missing = Annotated[
    tuple[str, ...], About("This too is a missing cell or reading; may be repeated.", "TEXT")
]


class TableSettings(Settings):
    """How a file is read."""

    file: Annotated[
        str | None, About("A list, CSV, TSV, JSON, JSON Lines, xlsx or .npy; - for stdin.", "FILE")
    ] = None
    column: Annotated[
        tuple[str, ...], About("Average only this column; may be repeated.", "NAME")
    ] = ()
    where: Annotated[
        tuple[str, ...],
        About("Average only the rows with this value; may be repeated.", "COLUMN=VALUE"),
    ] = ()
    weight_column: Annotated[str | None, About("Weigh rows by this column.", "NAME")] = None
    agents: Annotated[
        int | None,
        Field(ge=1),
        About("Deal the rows among M agents.", "M", "a whole number, 1 or more"),
    ] = None
    skip_missing: Annotated[bool, About("Leave out missing cells, and count them.")] = False
    missing: Missing = ()
    as_is: Annotated[
        bool, About("Take every number and row as data, even a likely mark or total.")
    ] = False
    header_line: Annotated[
        int | None,
        Field(ge=0),
        About(
            "The line that names the columns; 0 for none.",
            "N",
            "a line's number from 1, or 0 if there is no header",
        ),
    ] = None
    skip_lines: Annotated[
        int,
        Field(ge=0, le=MAX_ROWS),
        About("Ignore the first N lines.", "N", f"a number of lines, from 0 to {MAX_ROWS:,}"),
    ] = 0
    sheet: Annotated[str | None, About("The worksheet of an xlsx file.", "NAME")] = None
    delimiter: Annotated[
        str | None,
        AfterValidator(_delimiter),
        About(
            "What separates the cells.",
            "CHAR",
            "one mark that can separate numbers, such as ';', or the word tab or space",
        ),
    ] = None
    decimal: Annotated[
        str | None,
        AfterValidator(_decimal),
        About("The decimal mark: . or ,", "CHAR", "a point or a comma"),
    ] = None
    encoding: Annotated[str | None, About("The file's text encoding.", "NAME")] = None

    @property
    def conditions(self) -> list[tuple[str, str]]:
        """The column and the value of each `--where`."""
        parts = [text.partition("=") for text in self.where]
        if not all(name.strip() and equals for name, equals, _ in parts):
            raise InputError("--where must be COLUMN=VALUE, such as unit=kW")
        return [(name.strip(), value.strip()) for name, _, value in parts]

    def check_has_file(self, has_sensors: bool = False) -> None:
        for name in filter(self.is_set, TableSettings.names()):
            if self.file is None and not (has_sensors and name in SensorSettings.names()):
                raise InputError(f"{self.flag(name)} applies to a file; give --file too")


class RingInputSettings(TableSettings):
    """The inputs of all agents."""

    values: Annotated[
        tuple[str, ...], About("One per agent.", "[VALUE]...", flag="", has_variable=False)
    ] = ()

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        reads_file = "file" in given or ("file" in texts and "values" not in given)
        return set() if reads_file else set(texts)

    def check_has_one_source(self) -> None:
        if len(self.values) == 1 and Path(word := self.values[0]).suffix[1:].isalpha():
            raise InputError(f"'{printable(word, 60)}' is not a number; for a file, use --file")
        self.check_has_file()
        if self.file is not None and self.values:
            raise InputError("give either values or --file, not both")
        if self.file is None and not self.values:
            raise InputError("no values were given; give one for each agent, like 1 2 3, or --file")


class ReadingSettings(Settings):
    """How lines or messages become readings. `deploy hosts` passes it on to every agent."""

    every: Annotated[
        float | None,
        Field(gt=0, lt=math.inf),
        About("Average the latest reading every S seconds.", "S", "a positive number of seconds"),
    ] = None
    field: Annotated[
        tuple[str, ...], About("Take this number from JSON. Repeat it for a mapping.", "[NAME=]A.B")
    ] = ()
    max_age: Annotated[
        float | None,
        Field(gt=0),
        About(
            "An older reading is no reading; inf for never. Default: an hour, or three periods.",
            "S",
            "a positive number of seconds, or inf",
        ),
    ] = None
    range: Annotated[
        tuple[str, ...],
        About("Just the numbers in this range are readings; may be repeated.", "[FIELD=]LO:HI"),
    ] = ()
    missing: Missing = ()
    time_field: Annotated[str | None, About("Take a reading's age from this field.", "PATH")] = None
    topic_broker: Annotated[
        str | None,
        Field(repr=False),
        About("The broker that has --topic. Default: the ring's.", "URL"),
    ] = None

    @property
    def max_age_s(self) -> float:
        return self.max_age or max(DEFAULT_MAX_AGE_S, _DEFAULT_MAX_AGE_PERIODS * (self.every or 0))


class SensorSettings(ReadingSettings):
    """One agent's stream of lines or messages."""

    stdin: Annotated[bool, About("Average each line as it arrives.", has_variable=False)] = False
    topic: Annotated[
        str | None,
        AfterValidator(_topic),
        About(
            "Take readings from this MQTT topic.",
            "T",
            f"1 to {_MAX_TOPIC_BYTES:,} bytes of plain text",
        ),
    ] = None
    where: Annotated[
        tuple[str, ...],
        About("On a shared topic, take only these messages; may be repeated.", "PATH=VALUE"),
    ] = ()
    bridged: Annotated[bool, About("--topic comes over the bridge of `deploy hosts --bridge`.")] = (
        False
    )
    topic_username: Annotated[str | None, About("The user at --topic-broker.", "NAME")] = None
    topic_password: Annotated[
        str | None, Field(repr=False), About("Its password.", has_flag=False)
    ] = None
    topic_password_file: Annotated[
        Path | None, About("Its password; or set RINGAVG_TOPIC_PASSWORD.", "FILE")
    ] = None
    topic_ca_file: Annotated[Path | None, About("A private CA for that broker.", "FILE")] = None
    topic_cert_file: Annotated[
        Path | None, About("A client certificate for that broker.", "FILE")
    ] = None
    topic_key_file: Annotated[Path | None, About("That certificate's key.", "FILE")] = None

    @property
    def is_stream(self) -> bool:
        return self.stdin or self.topic is not None

    def site(self) -> Keywords:
        """The `--topic-` settings, by the names of `BrokerSettings`."""
        own = {name: value for name, value in self if name.startswith("topic_") and value}
        # A flag or a login in the URL beats a variable.
        urls = parse_urls(self.topic_broker) if self.topic_broker else ()
        beaten = ["topic_username"] * any(url.username for url in urls)
        if self.is_given("topic_password_file") or any(url.password for url in urls):
            beaten += ["topic_password", "topic_password_file"]
        own = {name: own[name] for name in own if self.is_given(name) or name not in beaten}
        return {name.removeprefix("topic_"): value for name, value in own.items()}

    @model_validator(mode="after")
    def _check_sensor(self) -> Self:
        timed = self.every and self.field, "--every and --field, which names the reading"
        # For each setting: whether what it needs is there, and what that is.
        needs: dict[str, tuple[object, str]] = {
            "every": (self.is_stream, "--stdin or --topic"),
            "max_age": (self.every, "--every"),
            "field": (self.is_stream, "--stdin or --topic; for a file, use --column"),
            "range": (self.is_stream, "--stdin or --topic; for a file, use --missing"),
            "topic": (self.every, "--every S, the seconds between averages"),
            "time_field": timed,
            "where": timed if self.is_stream else (True, "--file"),
            "bridged": (self.topic, "--topic"),
            "topic_broker": (self.topic, "--topic"),
        }
        own = "--topic-broker; on the ring's broker, the ring's login reads the topic"
        login = (f"topic_{name}" for name in ("username", *PASSWORD, *TLS_FILES))
        needs |= dict.fromkeys(filter(self.is_given, login), (self.topic_broker, own))
        for name, (is_met, need) in needs.items():
            if getattr(self, name) and not is_met:
                raise InputError(f"{self.flag(name)} goes with {need}")
        return self


class AgentInputSettings(SensorSettings, TableSettings):
    """The input of `ringavg agent`."""

    value: Annotated[str | None, About("A number, or a JSON list or object.", "X")] = None
    where: Annotated[
        tuple[str, ...],
        About(
            "Take only these rows of a file, or messages of a shared topic; may be repeated.",
            "NAME=VALUE",
        ),
    ] = ()
    weight: Annotated[float | None, About("Its weight. Default: 1.", "W")] = None
    tag_lines: Annotated[
        bool | None,
        About(
            "With --stdin, a line meets only the others' lines of its number. Turn that off for "
            "live readings, which may meet any.",
            flag="--tag-lines/--no-tag-lines",
        ),
    ] = None

    @classmethod
    def ignored_variables(cls, given: Keywords, texts: Mapping[str, str]) -> set[str]:
        """A flag chooses the kind of input, or else a variable. Those of other kinds are unread."""
        kinds = ("file", "stdin", "topic", "value")
        kind = next((kind for found in (given, texts) for kind in kinds if kind in found), "value")
        used = {
            "file": TableSettings.names(),
            "stdin": {*ReadingSettings.names(), "where"} - {"topic_broker"},
            "topic": SensorSettings.names(),
            "value": ["value"],
        }
        return texts.keys() - {*used[kind], "weight", "tag_lines"}

    @property
    def has_lines(self) -> bool:
        """Whether each line of standard input is one average."""
        return self.stdin and self.every is None

    @model_validator(mode="before")
    @classmethod
    def _check_one_input(cls, fields: Keywords) -> Keywords:
        if len(fields.keys() & {"value", "file", "stdin", "topic"}) > 1:
            raise InputError("give only one of --value, --file, --stdin and --topic")
        return fields

    @model_validator(mode="after")
    def _check_input(self) -> Self:
        if self.tag_lines and not self.has_lines:
            raise InputError("--tag-lines goes with --stdin, and not with --every")
        self.check_has_file(self.is_stream)
        return self


class RecordSettings(Settings):
    trace: Annotated[
        Path | None,
        About("Write every estimate after every round.", "FILE.jsonl", has_variable=False),
    ] = None
    plot: Annotated[
        Path | None, About("Draw the ring converging.", "FILE.png|svg|pdf", has_variable=False)
    ] = None


class ArithmeticSettings(Settings):
    """What a command works out, and in which numbers."""

    median: Annotated[
        bool,
        About("The median, which a few wild inputs cannot spoil. Every agent sees all inputs."),
    ] = False
    exact: Annotated[
        bool | None,
        About(
            "The true mean, rounded once; or the paper's rule in floats. "
            "Default: exact for up to 256 numbers, unless there is a precision or bound.",
            flag="--exact/--no-exact",
            has_variable=False,
        ),
    ] = None
    precision: UsualPrecision = None

    def check_median(self, *others: Settings) -> None:
        """Refuse what cannot go with `--median`, among these settings and the command's others."""
        for settings in (self, *others) if self.median else ():
            for name, reason in _NOT_BESIDE_A_MEDIAN.items():
                # These two variables are defaults for means, and no concern of a median.
                counts = settings.is_given if name in ("bound", "precision") else settings.is_set
                if counts(name) and getattr(settings, name) is not False:
                    raise InputError(
                        f"--median does not go with {settings.flag(name)}, since {reason}; leave "
                        "out one of them"
                    )

    def keywords(self, is_private: bool = False) -> Keywords:
        """Those of each agent's call, apart from its weight and its bound."""
        if self.median:
            return {"operation": "median"}
        ignores_variable = self.exact or is_private
        precision = None if ignores_variable and not self.is_given("precision") else self.precision
        if precision and precision != "float64":
            check_narrow(precision, self.exact, is_private)
        return {"exact": self.exact, "precision": precision}
