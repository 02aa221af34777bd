"""The settings of the two commands that listen on a port: `broker` and `dashboard`."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ..protocol.errors import InputError
from ..protocol.text import printable
from .addresses import check_exposure
from .connection import ConnectionSettings, Insecure
from .model import About, Settings

# Neither has a variable: Kubernetes sets RINGAVG_PORT if a service is named ringavg.
Host = Annotated[
    str,
    Field(min_length=1),
    About(
        "The address to listen on; 0.0.0.0 lets others in.",
        "H",
        "an address, or 0.0.0.0 for all of this machine's",
        has_variable=False,
    ),
]
Port = Annotated[
    int,
    Field(ge=0, le=65_535),
    About("The port; 0 takes a free one.", "P", "from 0 to 65535", has_variable=False),
]


class EmbeddedBrokerSettings(Settings):
    host: Host = "127.0.0.1"
    port: Port = 1883
    insecure: Insecure = False


class ViewSettings(Settings):
    """What the dashboard shows, and to whom else. `deploy hosts` passes it on."""

    home_assistant: Annotated[
        bool, About("Also publish the average and the agents' health, with MQTT discovery.")
    ] = False
    unit: Annotated[
        tuple[str, ...],
        About("The unit of the average, or of one field; may be repeated.", "[FIELD=]U"),
    ] = ()


class DashboardSettings(ViewSettings, ConnectionSettings):
    host: Host = "127.0.0.1"
    port: Port = 8321
    login: Annotated[
        Path | None, About("Ask every visitor for the user:password in this file.", "FILE")
    ] = None
    history: Annotated[
        Path | None, About("Keep the results in this SQLite file, across restarts.", "FILE")
    ] = None
    keep: Annotated[
        float | None,
        Field(gt=0),
        About(
            "For how long --history keeps a result. Default: as last time, or 30.",
            "DAYS",
            "a number of days above 0",
        ),
    ] = None

    @model_validator(mode="after")
    def _check_dashboard(self) -> Self:
        if self.keep is not None and self.history is None:
            raise InputError(
                "--keep says for how long a file keeps results; give --history FILE too"
            )
        if self.home_assistant and self.is_mesh:
            raise InputError(
                "Home Assistant listens to a broker, and a mesh has none; read /metrics"
            )
        if self.login is None:
            danger = (
                f"on {printable(self.host, 80)}, anyone could read the ring's names and results"
            )
            cure = "give --login FILE, which holds user:password"
            check_exposure(self.host, self.insecure, danger, cure)
        return self
