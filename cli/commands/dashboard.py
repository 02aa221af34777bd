"""`ringavg dashboard`: a live page and metrics for one ring. The viewer's login serves."""

import contextlib
from typing import Annotated

from typer import Option

from ...protocol.errors import InputError
from ...transport.settings import Settings, from_environment, variable
from ..dashboard.home_assistant import HomeAssistant
from ..dashboard.listening import Listener
from ..dashboard.units import Unit, Units
from ..dashboard.watch import Watch
from ..options import ConnectionFlags, several, with_flags
from ..signals import Interrupted, run_until_signal


@with_flags
def command(
    host: Annotated[
        str, Option(metavar="H", help="The address to listen on; 0.0.0.0 lets others see it.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(metavar="P", help="0 takes any free port.")] = 8321,
    home_assistant: Annotated[
        bool,
        Option(
            "--home-assistant",
            envvar=variable("home_assistant"),
            help="Also publish the average and the agents' health, with MQTT discovery.",
        ),
    ] = False,
    unit: Unit = None,
    *,
    connection: ConnectionFlags,
) -> None:
    """Serve a live page of a ring, and /metrics for Prometheus.

    \b
    Example:
      ringavg dashboard --broker mqtt://hub --ring lab --unit °C
    """
    if not 0 <= port <= 65_535:
        raise InputError(f"there is no port {port}; give --port from 0 to 65535")
    if not host:
        raise InputError("--host is empty; give an address, or 0.0.0.0 for all of this machine's")
    settings, unit_variable = Settings(**connection.options()), from_environment("unit")
    units = Units(unit or (several(unit_variable) if unit_variable else []))
    watch = Watch(settings.topics, units)
    listener = Listener(settings, watch, HomeAssistant(watch) if home_assistant else None)
    with contextlib.suppress(Interrupted):
        run_until_signal(_serve(watch, listener, host, port), is_last=True)


async def _serve(watch: Watch, listener: Listener, host: str, port: int) -> None:
    from ..dashboard.server import serving

    with serving(watch, host, port):
        await listener.run()
