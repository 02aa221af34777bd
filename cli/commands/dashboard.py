"""`ringavg dashboard`: a live page and metrics for one ring. The viewer's login serves."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Option

from ...dashboard.history import History
from ...dashboard.history_file import HistoryFile
from ...dashboard.home_assistant import HomeAssistant
from ...dashboard.listening import Listener, listen_on_mesh
from ...dashboard.logins import Logins
from ...dashboard.units import Unit, Units
from ...dashboard.watch import Watch
from ...protocol.errors import InputError
from ...protocol.text import printable
from ...transport.exposure import check_exposure
from ...transport.settings import Settings, from_environment, variable
from ..flags.common import ConnectionFlags, several, with_flags
from ..member.job import Work, until_first
from ..signals import Interrupted, run_until_signal

_DAY_S = 86_400


@with_flags
def command(
    host: Annotated[
        str,
        Option(metavar="H", help="The address to listen on. 0.0.0.0 lets others in, with --login."),
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", help="0 takes any free port.")] = 8321,
    login: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            envvar=variable("login"),
            readable=False,
            help="Ask every visitor for the user:password in this file.",
        ),
    ] = None,
    home_assistant: Annotated[
        bool,
        Option(
            "--home-assistant",
            envvar=variable("home_assistant"),
            help="Also publish the average and the agents' health, with MQTT discovery.",
        ),
    ] = False,
    unit: Unit = None,
    history: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            envvar=variable("history"),
            readable=False,
            help="Keep the results in this SQLite file, across restarts.",
        ),
    ] = None,
    keep: Annotated[
        float | None,
        Option(
            metavar="DAYS",
            envvar=variable("keep"),
            help="For how long --history keeps a result. Default: as last time, or 30.",
        ),
    ] = None,
    *,
    connection: ConnectionFlags,
) -> None:
    """Serve a live page of a ring, and /metrics for Prometheus.

    \b
    Examples:
      ringavg dashboard --broker mqtt://hub --ring lab --unit °C --history lab.db
      ringavg dashboard --host 0.0.0.0 --login login.txt
    """
    if not 0 <= port <= 65_535:
        raise InputError(f"there is no port {port}; give --port from 0 to 65535")
    if not host:
        raise InputError("--host is empty; give an address, or 0.0.0.0 for all of this machine's")
    if keep is not None and history is None:
        raise InputError("--keep says for how long a file keeps results; give --history FILE too")
    if keep is not None and not keep > 0:
        raise InputError(f"--keep must be a number of days above 0, not {keep:g}")
    settings, unit_variable = Settings(**connection.options()), from_environment("unit")
    if home_assistant and settings.mesh:
        raise InputError("Home Assistant listens to a broker, and a mesh has none; read /metrics")
    logins = Logins(login) if login else None
    if logins is None:
        check_exposure(
            host,
            settings.is_insecure,
            danger=f"on {printable(host, 80)}, anyone could read the ring's names and results",
            cure="give --login FILE, which holds user:password",
        )
    units = Units(unit or (several(unit_variable) if unit_variable else []))
    file = HistoryFile(history, settings.topics.ring) if history else None
    past = History(file, keep and keep * _DAY_S)
    watch = Watch(settings.topics, units, past.record, is_mesh=settings.mesh is not None)
    listen: Callable[[], Work] = functools.partial(listen_on_mesh, settings, watch)
    if not settings.mesh:
        listen = Listener(settings, watch, HomeAssistant(watch) if home_assistant else None).run
    with contextlib.suppress(Interrupted):
        run_until_signal(_serve(watch, past, listen, host, port, logins), is_last=True)


async def _serve(
    watch: Watch,
    history: History,
    listen: Callable[[], Work],
    host: str,
    port: int,
    logins: Logins | None,
) -> None:
    from ...dashboard.server import serving

    with serving(watch, history, host, port, logins):
        await until_first(history.keep(watch), listen())
