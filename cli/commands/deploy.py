"""`ringavg deploy`: writes the files that run a ring, or changes them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ...deploy import changes
from ...deploy.containers import write_compose, write_kubernetes
from ...deploy.hosts import write_hosts
from ...protocol.errors import InputError
from ...settings.deploy import DeploySettings, HostsSettings, KubernetesSettings, UpdateSettings
from ..flags import TAKES_VALUES, with_flags

Folder = Annotated[Path, Argument(metavar="DIR", help="What `deploy` wrote.")]
Texts = list[str] | None
GroupSize = Annotated[
    int | None,
    Option(
        metavar="G",
        help="A private ring's group size from now on. With 1, the members learn the input of "
        "any agent that joins, leaves or is late.",
    ),
]
_HOST = Option(metavar="H[:PORT]", help="On a mesh: where its neighbours reach it.")

command = Typer(
    rich_markup_mode=None,
    help="""Write the files that run a ring in containers or on separate hosts, or change them.

    \b
    Examples:
      ringavg deploy compose --size 7 --out ring
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy kubernetes --size 50 --out ring
      ringavg deploy update ring --program app
    """,
)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def compose(settings: DeploySettings) -> None:
    """Write a Docker Compose project that runs your program, or takes one average.

    \b
    Examples:
      ringavg deploy compose --size 5 --program app --env 2:LIMIT=11 --out ring
      ringavg deploy compose 20.5 21 -3 --private --links direct --out ring
      cd ring && docker compose up --exit-code-from coordinator
    """
    write_compose(settings)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def hosts(settings: HostsSettings) -> None:
    """Write a secured ring for separate hosts, with systemd units.

    Every run makes a new ring, with new secrets and empty state folders. To change a ring that
    runs, use add, remove, renew and update.

    \b
    Examples:
      ringavg deploy hosts --size 5 --program app --broker mqtts://hub.local --out ring
      ringavg deploy hosts --size 5 --topic 'rooms/{id}' --every 10 --max-age 900 --out ring
      ringavg deploy hosts --links mesh --host a --host b --host c --program loop.py --out ring
    """
    write_hosts(settings)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def kubernetes(settings: KubernetesSettings) -> None:
    """Write Kubernetes manifests that run your program, or take one average.

    \b
    Examples:
      ringavg deploy kubernetes --size 50 --program app --image registry.example/app --out ring
      ringavg deploy kubernetes --size 50 --private --fast --links direct --out ring
      ringavg deploy kubernetes --size 50 --broker mqtts://mq --login-secret mq --out ring
    """
    write_kubernetes(settings)


@command.command()
def add(
    folder: Folder,
    id: Annotated[
        str | None, Option(metavar="IDS", help="Such as 6 or 6-8. Default: those after the last.")
    ] = None,
    value: Annotated[Texts, Option(metavar="X", help="Its value. Default: its id.")] = None,
    name: Annotated[Texts, Option(metavar="TEXT", help="Its label.")] = None,
    topic: Annotated[Texts, Option(metavar="T", help="Where its readings come from.")] = None,
    where: Annotated[
        Texts, Option(metavar="PATH=VALUE", help="Its device on a shared topic.")
    ] = None,
    host: Annotated[Texts, _HOST] = None,
    env: Annotated[
        Texts, Option(metavar="[ID:]NAME=VALUE", help="A variable for the new agents alone.")
    ] = None,
    group_size: GroupSize = None,
) -> None:
    """Add agents to a ring of hosts. A private ring takes only whole groups.

    Each gets the program and the shared settings of the last agent. A name or topic that the
    others number is numbered. For several, give a flag once for each, or once with {id}.

    \b
    Examples:
      ringavg deploy add ring --name Attic --topic rooms/attic
      ringavg deploy add ring --id 7-9 --host 'pi{id}.local'
    """
    given = changes.Newcomers(value or (), name or (), topic or (), where or (), host or ())
    print(changes.add(folder, id, given, env or (), group_size))


@command.command()
def remove(
    folder: Folder,
    id: Annotated[str, Option(metavar="IDS", help="The agents to retire, such as 3 or 4-6.")],
    group_size: GroupSize = None,
) -> None:
    """Retire agents from a ring of hosts. A private ring loses only whole groups.

    Their logins stop working.

    \b
    Example:
      ringavg deploy remove ring --id 3
    """
    print(changes.remove(folder, id, group_size))


@command.command()
def renew(
    folder: Folder,
    id: Annotated[
        int | None, Option(metavar="I", help="Renew this agent's secrets instead.")
    ] = None,
    host: Annotated[str | None, _HOST] = None,
) -> None:
    """Renew the hub's certificate, or an agent's secrets, as for a replaced device.

    \b
    Examples:
      ringavg deploy renew ring
      ringavg deploy renew ring --id 3
    """
    if id is None and host is not None:
        raise InputError("--host goes with --id")
    print(changes.renew_hub(folder) if id is None else changes.renew_agent(folder, id, host))


@command.command()
@with_flags
def update(folder: Folder, settings: UpdateSettings, group_size: GroupSize = None) -> None:
    """Move a deployment to this version of ringavg, and to a new program or variables.

    It keeps all else: its settings, secrets and state, and the entry that it had.

    \b
    Examples:
      ringavg deploy update ring
      ringavg deploy update ring --program app --env 2:LIMIT=7
    """
    print(changes.update(folder, settings, group_size))
