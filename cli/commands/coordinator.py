"""`ringavg coordinator`: holds one ring's barrier, and prints its results."""

from ...coordinator import Coordinator
from ...protocol.errors import RingError
from ...settings.coordinator import CoordinatorSettings
from ..display.outlets import STDOUT
from ..display.results import result_line
from ..flags import Json, with_flags
from ..signals import Interrupted, run_until_signal


@with_flags
def command(settings: CoordinatorSettings, json: Json = False) -> None:
    """Gather a ring's agents and hold its barrier.

    Prints each result, and ends when all agents have left.

    \b
    Examples:
      ringavg coordinator --size 3
      ringavg coordinator --size 5 --min-agents 3 --forever --broker mqtt://hub
      ringavg coordinator --size 5 --min-agents 3 --forever --standby --peer pi-1:7400
    """
    coordinator, forever = Coordinator(**settings.given()), settings.forever
    try:
        run_until_signal(_serve(coordinator, settings.ring_size, json), is_last=True)
    except Interrupted:
        # Compose stops every container as soon as the first agent is done, or has failed.
        progress = coordinator.progress()
        if progress.error and not forever:
            raise progress.error from None
        if not forever and (progress.number == 1 or progress.calling):
            raise
    if not forever and (failure := coordinator.progress().failure):
        raise failure


async def _serve(coordinator: Coordinator, size: int, as_json: bool) -> None:
    try:
        async with coordinator:
            async for result in coordinator.results():
                STDOUT.print(result_line(result, size, as_json))
                # Meanwhile the ring goes on, and the coordinator keeps its latest results.
                await STDOUT.drain(room_only=True)
    except RingError:
        await STDOUT.drain()
        raise
    await STDOUT.drain()
