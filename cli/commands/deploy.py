"""`ringavg deploy`: writes the files that run a ring, or changes them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from ...deploy import changes
from ...deploy.compose import write_compose
from ...deploy.hosts import write_hosts
from ...deploy.kubernetes import write_kubernetes
from ...settings.deploy import DeploySettings, HostsSettings, KubernetesSettings
from ..flags import TAKES_VALUES, with_flags

Folder = Annotated[Path, Argument(metavar="DIR", help="What `deploy hosts` wrote.")]
Host = Annotated[
    str | None, Option(metavar="H[:PORT]", help="On a mesh: where its neighbours reach it.")
]

command = Typer(
    rich_markup_mode=None,
    help="""Write the files that run a ring in containers or on separate hosts, or change them.

    \b
    Examples:
      ringavg deploy compose --size 7 --out ring
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy kubernetes --size 50 --out ring
      ringavg deploy add ring
    """,
)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def compose(settings: DeploySettings) -> None:
    """Write a Docker Compose project that takes one average.

    \b
    Examples:
      ringavg deploy compose --size 7 --out ring
      ringavg deploy compose 20.5 21 -3 --private --links direct --out ring
      cd ring && docker compose up --exit-code-from coordinator
    """
    write_compose(settings)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def hosts(settings: HostsSettings) -> None:
    """Write a secured ring for separate hosts, with systemd units.

    Every run makes new secrets. To change a ring that runs, use add, remove and renew.

    \b
    Examples:
      ringavg deploy hosts --size 5 --broker mqtts://hub.local --out ring
      ringavg deploy hosts --size 5 --topic 'rooms/{id}' --every 10 --max-age 900 --out ring
      ringavg deploy hosts --links mesh --host a --host b --host c --program loop.py --out ring
    """
    write_hosts(settings)


@command.command(context_settings=TAKES_VALUES)
@with_flags
def kubernetes(settings: KubernetesSettings) -> None:
    """Write Kubernetes manifests that take one average.

    \b
    Examples:
      ringavg deploy kubernetes --size 50 --out ring
      ringavg deploy kubernetes --size 50 --private --fast --links direct --out ring
      ringavg deploy kubernetes --size 50 --broker mqtts://mq --login-secret mq --out ring
    """
    write_kubernetes(settings)


@command.command()
def add(
    folder: Folder,
    id: Annotated[
        int | None, Option(metavar="I", help="Default: one more than the highest.")
    ] = None,
    value: Annotated[str | None, Option(metavar="X", help="Its value. Default: its id.")] = None,
    name: Annotated[str | None, Option(metavar="TEXT", help="Its label.")] = None,
    topic: Annotated[str | None, Option(metavar="T", help="Where its readings come from.")] = None,
    where: Annotated[
        str | None, Option(metavar="PATH=VALUE", help="Its device on a shared topic.")
    ] = None,
    host: Host = None,
) -> None:
    """Add an agent to a ring of hosts.

    It gets the settings of the last agent. A name or topic that the others number is numbered.

    \b
    Example:
      ringavg deploy add ring --name Attic --topic rooms/attic
    """
    print(changes.add(folder, id, value, name, topic, where, host))


@command.command()
def remove(
    folder: Folder, id: Annotated[int, Option(metavar="I", help="The agent to retire.")]
) -> None:
    """Retire an agent from a ring of hosts. Its login stops working.

    \b
    Example:
      ringavg deploy remove ring --id 3
    """
    print(changes.remove(folder, id))


@command.command()
def renew(
    folder: Folder,
    id: Annotated[
        int | None, Option(metavar="I", help="Renew this agent's secrets instead.")
    ] = None,
    host: Host = None,
) -> None:
    """Renew the hub's certificate, or an agent's secrets, as for a replaced device.

    \b
    Examples:
      ringavg deploy renew ring
      ringavg deploy renew ring --id 3
    """
    print(changes.renew(folder, id, host))


@command.command()
def update(folder: Folder) -> None:
    """Move a ring of hosts to this version of ringavg. It keeps its settings and secrets.

    \b
    Example:
      ringavg deploy update ring
    """
    print(changes.update(folder))
