"""Runs what `ringavg deploy` wrote, the way systemd or Compose would."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from typer.testing import CliRunner

from ringavg.cli.commands.deploy import command as deploy_command

from . import lacking, program, until
from .processes import RINGAVG

# Each character here means something to a shell, systemd, Compose, Kubernetes, YAML or Mosquitto.
AWKWARD = " a \"b\" 'c' $HOME ${x} $(y) $$ `z` %u %c \\n: é😀\\"
# A variable may also hold lines, even ones that look like the rest of its file.
ANY_TEXT = (
    f'{AWKWARD}\nRINGAVG_ID="9"\r\n# For this agent alone:\nA=\t\x1b\x85\u2028{{{{ 7 }}}}, }} \n'
)


def deploy(words, *more):
    """What it prints. It runs in this process, which is a second quicker than in its own."""
    given = [*words.split(), *map(str, more)]
    done = CliRunner().invoke(deploy_command, given, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def in_folder(processes, folder, *words, prefix=()):
    """Start a command with the settings of one host's folder."""
    script = 'if [ -e ringavg.env ]; then set -a; . ./ringavg.env; fi; exec "$@"'
    return processes.start(*prefix, "sh", "-c", script, "sh", *words, cwd=folder)


def start_unit(processes, folder, prefix=(), arguments=()):
    (unit,) = folder.glob("*.service")
    (line,) = [line for line in unit.read_text().splitlines() if line.startswith("ExecStart=")]
    path, *own = shlex.split(line.removeprefix("ExecStart="))
    here = RINGAVG if path.endswith("/ringavg") else program("mosquitto")
    return in_folder(processes, folder, here, *own, *arguments, prefix=prefix)


def need_namespaces():
    probe = [program("unshare"), "--net", "--mount", "true"]
    if os.geteuid() or subprocess.run(probe, capture_output=True).returncode:
        lacking("root, to make namespaces")


class Host:
    """A network namespace with no name, which therefore ends with its last process."""

    def __init__(self, processes):
        self.pid = processes.start("unshare", "--net", "sleep", "infinity").pid
        self.prefix = [program("nsenter"), f"--net=/proc/{self.pid}/ns/net"]

    async def ready(self):
        ours = Path("/proc/self/ns/net").readlink()
        await until(lambda: Path(f"/proc/{self.pid}/ns/net").readlink() != ours)
        return self

    def run(self, *command, text=None):
        done = subprocess.run([*self.prefix, *command], input=text, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def ip(self, *commands):
        self.run(program("ip"), "-batch", "-", text="\n".join(commands))

    def drop(self, condition):
        """From now on, lose the arriving packets that match, and no others."""
        chain = f"chain in {{ type filter hook input priority 0; {condition} counter drop; }}"
        rules = f"table inet faults\ndelete table inet faults\ntable inet faults {{\n{chain}\n}}\n"
        self.run(program("nft"), "-f", "-", text=rules)

    def accepted(self):
        """How many TCP connections it has ever accepted."""
        lines = Path(f"/proc/{self.pid}/net/snmp").read_text().splitlines()
        names, counts = (line.split() for line in lines if line.startswith("Tcp:"))
        return int(counts[names.index("PassiveOpens")])

    def has_dropped(self):
        return "packets 0 " not in self.run(program("nft"), "list", "table", "inet", "faults")


def compose_command():
    """Compose v2 or else 1.29, once it is known that an engine answers."""
    if subprocess.run([program("docker"), "info"], capture_output=True).returncode:
        lacking("a running Docker engine")
    if subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0:
        return ["docker", "compose"]
    return [shutil.which("docker-compose") or lacking("Docker Compose")]
