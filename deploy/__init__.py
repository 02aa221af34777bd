"""`ringavg deploy`. What it writes outlives this release, so it uses only public settings."""

import typer

from ..cli.flags.common import TAKES_VALUES
from ..cli.flags.usage import Command, Group
from . import changes, compose, hosts, kubernetes

command = typer.Typer(
    cls=Group,
    no_args_is_help=True,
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
command.command("compose", cls=Command, context_settings=TAKES_VALUES)(compose.command)
command.command("hosts", cls=Command, context_settings=TAKES_VALUES)(hosts.command)
command.command("kubernetes", cls=Command, context_settings=TAKES_VALUES)(kubernetes.command)
command.command("add", cls=Command)(changes.add)
command.command("remove", cls=Command)(changes.remove)
command.command("renew", cls=Command)(changes.renew)
command.command("update", cls=Command)(changes.update)
