"""The kinds of field that messages have, each checked as it is read."""

import functools
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from .addresses import MAX_AGENTS
from .text import id_ranges, printable

MAX_NAME_LENGTH = 64
MAX_COLLUDERS = 100
MAX_TEXT = 1_500

_IDS_PATTERN = "(?:[0-9]{1,5}(?:-[0-9]{1,5})?(?:,[0-9]{1,5}(?:-[0-9]{1,5})?)*)?"


@functools.lru_cache(maxsize=64)
def _ascending(packed: str) -> str:
    last = 0
    for run in id_ranges(packed):
        if not last < run.start < run.stop <= MAX_AGENTS + 1:
            raise ValueError("not ascending ids")
        last = run.stop - 1
    return packed


Token = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]
Count = Annotated[int, Field(ge=0, lt=2**63)]
AgentId = Annotated[int, Field(ge=1, le=MAX_AGENTS)]
Colluders = Annotated[int, Field(ge=0, le=MAX_COLLUDERS)]
Color = Literal[1, 2, 3]
Text = Annotated[str, Field(max_length=MAX_TEXT), AfterValidator(lambda text: printable(text))]
Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH), AfterValidator(printable)]
Seconds = Annotated[float, Field(ge=0)]
Ids = Annotated[str, Field(pattern=f"^{_IDS_PATTERN}$"), AfterValidator(_ascending)]


class Model(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)
