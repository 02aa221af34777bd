"""`ringavg coordinator`: holds one ring's barrier, and prints its results."""

from typing import Annotated

from typer import Option

from ...coordinator import Coordinator
from ...coordinator.options import checked_members
from ...protocol.errors import InputError, RingError
from ...transport.settings import from_environment, switch
from ..display.outlets import STDOUT
from ..display.results import result_line
from ..flags.common import ConnectionFlags, Json, text_flag, with_flags
from ..flags.ring import CoordinatorFlags, Grace, MinAgents
from ..signals import Interrupted, run_until_signal


@with_flags
def command(
    size: Annotated[int | None, text_flag("M", "The number of agents; or RINGAVG_SIZE.")] = None,
    members: Annotated[
        str | None, text_flag("IDS", "In place of --size: the agents' ids, such as 1-2,4-6.")
    ] = None,
    min_agents: MinAgents = None,
    grace: Grace = None,
    forever: Annotated[
        bool, Option("--forever", help="Outlive the agents, and wait for new ones.")
    ] = False,
    standby: Annotated[
        bool, Option("--standby", help="Wait while another coordinator is alive; then take over.")
    ] = False,
    json: Json = False,
    *,
    ways: CoordinatorFlags,
    connection: ConnectionFlags,
) -> None:
    """Gather a ring's agents and hold its barrier.

    Prints each result, and ends when all agents have left.

    \b
    Examples:
      ringavg coordinator --size 3
      ringavg coordinator --size 5 --min-agents 3 --forever --broker mqtt://hub
      ringavg coordinator --size 5 --min-agents 3 --forever --standby --peer pi-1:7400
    """
    if (size, members, from_environment("size"), from_environment("members")) == (None,) * 4:
        raise InputError("the ring has no size; give --size M")
    ids = checked_members(size, members)
    forever = forever or switch(None, "forever")
    coordinator = Coordinator(
        size,
        members=members,
        min_agents=min_agents,
        grace=grace,
        forever=forever,
        standby=standby or None,
        **ways.keywords(),
        **connection.options(),
    )
    size = ids if isinstance(ids, int) else len(ids)
    try:
        run_until_signal(_serve(coordinator, size, json), is_last=True)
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
