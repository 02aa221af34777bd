"""The flags of `ringavg agent` that are keywords of `Agent` and no part of the connection."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .common import text_flag

Private = Annotated[
    bool | None,
    Option(
        "--private", help="Hide every input, and hide results from the hub.", show_default=False
    ),
]
Colluders = Annotated[
    int | None, text_flag("T", "With --private: how many agents may side with the hub. Default: 1.")
]
ShareResult = Annotated[
    bool | None,
    Option(
        "--share-result",
        help="With --private: tell the coordinator the results.",
        show_default=False,
    ),
]
Bound = Annotated[
    float | None, text_flag("B", "The largest magnitude of any input; large private ones need it.")
]


@dataclass(frozen=True)
class MemberFlags:
    name: Annotated[str | None, text_flag("TEXT", "A label for status and the dashboard.")] = None
    listen: Annotated[
        str | None, text_flag("HOST:PORT", "Trade with partners directly, on this TCP port.")
    ] = None
    advertise: Annotated[
        str | None, text_flag("HOST:PORT", "What partners should dial, if not --listen.")
    ] = None
    private: Private = None
    colluders: Colluders = None
    identity: Annotated[
        Path | None, text_flag("FILE", "With --private: its own file from `ringavg keygen`.")
    ] = None
    roster: Annotated[
        Path | None, text_flag("FILE", "With --private: every agent's line from `ringavg keygen`.")
    ] = None
    min_agents: Annotated[
        int | None, text_flag("K", "With --private: the fewest members. Default: the roster.")
    ] = None
    share_result: ShareResult = None
    forever: Annotated[
        bool | None,
        Option(
            "--forever",
            help="Never give up on the hub, and join the next job when one ends.",
            show_default=False,
        ),
    ] = None

    def options(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
