"""The flags of `ringavg agent` that are keywords of `Agent` and no part of the connection."""

import dataclasses
from dataclasses import dataclass
from typing import Annotated, Any

from .options import text_flag


@dataclass(frozen=True)
class MemberFlags:
    name: Annotated[str | None, text_flag("TEXT", "A label for status and the dashboard.")] = None
    listen: Annotated[
        str | None, text_flag("HOST:PORT", "Trade with partners directly, on this TCP port.")
    ] = None
    advertise: Annotated[
        str | None, text_flag("HOST:PORT", "What partners should dial, if not --listen.")
    ] = None

    def options(self) -> dict[str, Any]:
        return dataclasses.asdict(self)
