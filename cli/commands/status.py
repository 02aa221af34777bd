"""`ringavg status`: listens for one heartbeat. It sends nothing, so any member's login serves."""

import asyncio
from json import dumps

from ...protocol.addresses import ALL, COORDINATOR
from ...protocol.errors import CoordinatorLostError, RefusedError
from ...protocol.messages import VERSION, State, Status
from ...protocol.text import name_agents, unpack_ids
from ...protocol.wire import Rejected, decode
from ...transport.mqtt.connection import Connection
from ...transport.settings import Settings, from_environment
from ..options import ConnectionFlags, Json, with_flags
from ..signals import run_until_signal

_PATIENCE_S = 5.0


@with_flags
def command(json: Json = False, *, connection: ConnectionFlags) -> None:
    """Show who is on a live ring, and who holds it up.

    \b
    Example:
      ringavg status --broker mqtt://hub --ring lab
    """
    settings = Settings(**connection.options())
    is_given = connection.timeout or from_environment("timeout")
    patience_s = settings.timeout_s if is_given else _PATIENCE_S
    number, status = run_until_signal(_listen(settings, patience_s))
    joined = unpack_ids(status.joined)
    absent = sorted(set(range(1, status.size + 1)) - set(joined))
    waiting_for, silent = unpack_ids(status.waiting_for), unpack_ids(status.silent)
    if json:
        fields = {"ring": settings.topics.ring, "size": status.size, "phase": status.phase}
        where = {"number": number, "round": status.round, "rounds": status.rounds}
        who = {"joined": joined, "absent": absent, "waiting_for": waiting_for, "silent": silent}
        print(dumps(fields | where | who))
        return
    stage = {
        "joining": "the ring has not formed",
        "idle": "not yet begun",
        "input": f"round {status.round} of {status.rounds}, waiting for input",
        "exchanging": f"round {status.round} of {status.rounds}",
    }[status.phase]
    print(f"ring         {settings.topics.ring}")
    print(
        f"joined       {len(joined)} of {status.size}" + f": {name_agents(joined)}" * bool(joined)
    )
    print(f"average      {number}, {stage}")
    for label, agents in (("absent", absent), ("waiting for", waiting_for), ("silent", silent)):
        if agents:
            print(f"{label:<13}{name_agents(agents)}")


async def _listen(settings: Settings, patience_s: float) -> tuple[int, Status]:
    topic = settings.topics.between(COORDINATOR, ALL)
    heard: asyncio.Queue[tuple[int, Status]] = asyncio.Queue()
    versions = set()

    def on_message(source: str, payload: bytes) -> None:
        try:
            message = decode(payload)
        except Rejected as rejected:
            if rejected.foreign:
                versions.add(rejected.foreign.v)
            return
        is_ours = settings.topics.sender(source, ALL) == COORDINATOR
        if is_ours and isinstance(message, State) and message.status:
            heard.put_nowait((message.number, message.status))

    connection = Connection(settings, [topic], on_message)
    await connection.open(patience_s)
    try:
        return await asyncio.wait_for(heard.get(), patience_s)
    except TimeoutError:
        if versions:
            raise RefusedError(
                f"the coordinator speaks protocol version {max(versions)} and this command "
                f"version {VERSION}; install the same release everywhere"
            ) from None
        raise CoordinatorLostError(
            f"ring {settings.topics.ring!r} has no coordinator: nothing on {topic} for "
            f"{patience_s:g} s; start one, or check --ring and --broker",
            topic=topic,
        ) from None
    finally:
        await connection.close()
