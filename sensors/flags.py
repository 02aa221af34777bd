"""The flags that make an agent a sensor's, and their variables."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from typer import Option

from ..cli.flags.common import several, text_flag
from ..protocol.errors import InputError
from ..protocol.text import printable
from ..transport.settings import from_environment, switch, variable

DEFAULT_MAX_AGE_S = 3600.0
_DEFAULT_MAX_AGE_PERIODS = 3
_MAX_TOPIC_BYTES = 1024

Every = Annotated[float | None, text_flag("S", "Average the latest reading every S seconds.")]
Field = Annotated[
    list[str] | None,
    text_flag("[NAME=]A.B", "Take this number from JSON. Repeat it for a mapping."),
]
MaxAge = Annotated[
    float | None,
    text_flag(
        "S", "An older reading is no reading; inf for never. Default: an hour, or three periods."
    ),
]
Range = Annotated[
    list[str] | None,
    text_flag("[FIELD=]LO:HI", "Just the numbers in this range are readings; may be repeated."),
]
Where = Annotated[
    list[str] | None,
    text_flag("PATH=VALUE", "On a shared topic, take only these messages; may be repeated."),
]
TimeField = Annotated[str | None, text_flag("PATH", "Take a reading's age from this field.")]
TopicBroker = Annotated[
    str | None, text_flag("URL", "The broker that has --topic. Default: the ring's.")
]


@dataclass(frozen=True)
class SensorFlags:
    topic: Annotated[str | None, text_flag("T", "Take readings from this MQTT topic.")] = None
    every: Every = None
    field: Field = None
    max_age: MaxAge = None
    range: Range = None
    where: Where = None
    time_field: TimeField = None
    bridged: Annotated[
        bool, Option("--bridged", help="--topic comes over the bridge of `deploy hosts --bridge`.")
    ] = False
    topic_broker: TopicBroker = None
    topic_username: Annotated[str | None, text_flag("NAME", "The user at --topic-broker.")] = None
    topic_password_file: Annotated[
        Path | None, text_flag("FILE", "Its password; or set RINGAVG_TOPIC_PASSWORD.")
    ] = None
    topic_ca_file: Annotated[Path | None, text_flag("FILE", "A private CA for that broker.")] = None
    topic_cert_file: Annotated[
        Path | None, text_flag("FILE", "A client certificate for that broker.")
    ] = None
    topic_key_file: Annotated[Path | None, text_flag("FILE", "That certificate's key.")] = None

    def or_variables(self, *, has_value: bool, stdin: bool) -> Self:
        """Fill each flag that was left out from its variable, if it suits the agent's input."""
        if has_value or not (stdin or self.topic is not None or from_environment("topic")):
            return self
        names = ["every", "field", "max_age", "range", "where", "time_field"]
        names += [] if stdin else ["topic", "topic_broker"]
        texts = {n: from_environment(n) for n in names if getattr(self, n) in (None, [])}
        found = {name: _parsed(name, text) for name, text in texts.items() if text}
        return replace(
            self, **found, bridged=self.bridged or (not stdin and switch(None, "bridged"))
        )

    @property
    def max_age_s(self) -> float:
        return self.max_age or max(DEFAULT_MAX_AGE_S, _DEFAULT_MAX_AGE_PERIODS * (self.every or 0))

    def site_login(self) -> dict[str, Any]:
        """The `--topic-` flags, by the names of the connection's keywords."""
        flags = {n: v for n, v in vars(self).items() if n.startswith("topic_") and v is not None}
        return {name.removeprefix("topic_"): value for name, value in flags.items()}

    def check(self, *, stdin: bool) -> None:
        is_stream = stdin or self.topic is not None
        if self.every is not None and not (is_stream and 0 < self.every < math.inf):
            raise InputError(
                "--every goes with --stdin or --topic, and takes a positive number of seconds"
            )
        if self.max_age is not None and not (self.every and self.max_age > 0):
            raise InputError(
                "--max-age goes with --every, and takes a positive number of seconds, or inf"
            )
        if self.field and not is_stream:
            raise InputError("--field goes with --stdin or --topic; for a file, use --column")
        if self.range and not is_stream:
            raise InputError("--range goes with --stdin or --topic; for a file, use --missing")
        if (self.where or self.time_field is not None) and not (self.every and self.field):
            flag = "--where" if self.where else "--time-field"
            raise InputError(f"{flag} goes with --every and --field, which names the reading")
        if self.topic is not None:
            _check_topic(self.topic)
            if self.every is None:
                raise InputError("--topic needs --every S, the seconds between averages")
        elif self.topic_broker is not None or self.bridged:
            raise InputError(f"--{'bridged' if self.bridged else 'topic-broker'} goes with --topic")
        if self.topic_broker is None and (login := self.site_login()):
            raise InputError(
                f"--topic-{min(login).replace('_', '-')} goes with --topic-broker; on the ring's "
                "broker, the ring's login reads the topic"
            )


def _check_topic(topic: str) -> None:
    shown = printable(topic, 60)
    if not (topic.isprintable() and 0 < len(topic.encode()) <= _MAX_TOPIC_BYTES):
        raise InputError(
            f"bad --topic '{shown}': use 1 to {_MAX_TOPIC_BYTES:,} bytes of plain text"
        )
    if set(topic) & set("+#"):
        raise InputError(
            f"--topic '{shown}' has a wildcard, which would mix several sensors' readings; give "
            "each sensor an agent, and each agent one topic"
        )


def _parsed(name: str, text: str) -> Any:
    if name in ("field", "range", "where"):
        return several(text)
    try:
        return float(text) if name in ("every", "max_age") else text
    except ValueError:
        shown = printable(text, 60)
        raise InputError(f"{variable(name)} must be a number of seconds, not '{shown}'") from None
