"""The commands of the three deployment pages, as far as one machine can run them."""

import re
import secrets
import shlex

import pytest
from secured import PASSWORD, Secured

from support import ROOT, program
from support.deployed import compose_command, need_namespaces
from support.walks import ALONE, STAND_INS, blocks, run

pytestmark = pytest.mark.slow


def commands(page, *words):
    """For each word, the first block of the page that has it. So a page may gain or move blocks."""
    return [next(block for block in blocks(page) if word in block) for word in words]


def set_up_and_read():
    return commands("hosts.md", "broker/install.sh", "agent-$i/install.sh", "journalctl")


def test_the_walk_through_for_hosts(tmp_path):
    need_namespaces()
    for name in ("mosquitto", "systemd-analyze", "ip", "pgrep", "setpriv", "useradd"):
        program(name)
    write, status, change = commands("hosts.md", "deploy hosts", "ringavg status", "deploy add")
    hub, agents, read = set_up_and_read()
    steps = [
        STAND_INS,
        *(write, hub, agents),
        "logged ringavg-coordinator 'average 1'",
        read,
        "until ! pgrep -f 'bin/ringavg agen[t]$' >/dev/null; do sleep 0.05; done",
        status,
        change,
        "systemd-analyze verify /etc/systemd/system/ringavg-*.service > complaints 2>&1",
        "setpriv --reuid ringavg --regid ringavg --clear-groups ls /etc/ringavg/broker || echo no",
    ]
    shown = run("\n".join(steps), tmp_path, ALONE)
    (average,) = re.findall(r"average 1: ([\d.]+) +\(5 agents, 6 rounds\)", shown)
    assert float(average) == (20.5 + 21 + 19.5 + 22 + 17) / 5
    assert re.search(r"^joined +\d of 5", shown, re.M)
    assert all(text in shown for text in ("Agent 6 is added", "Agent 3 is removed", "new cert"))
    assert shown.endswith("\nno\n")
    assert "ringavg" not in (tmp_path / "complaints").read_text()


def test_the_walk_through_for_a_private_ring(tmp_path):
    need_namespaces()
    (write,), (hub, agents, read) = commands("hosts.md", "--private"), set_up_and_read()
    as_first = "setpriv --reuid ringavg-agent-1 --regid ringavg-agent-1 --clear-groups"
    steps = [
        STAND_INS,
        *(write, hub, agents),
        *(f"logged ringavg-agent-{id} '^20.0$'" for id in range(1, 6)),
        "logged ringavg-coordinator 'average 1'",
        read,
        *commands("hosts.md", "--id 6-8"),
        f"{as_first} cat /etc/ringavg/agent-*/identity.pem > readable || true",
    ]
    shown = run("\n".join(steps), tmp_path, ALONE)
    assert "average 1" in shown and "20.0" not in shown
    assert "Agents 6, 7, 8 are removed" in shown
    own = tmp_path / "ring" / "agent-1" / "identity.pem"
    assert (tmp_path / "readable").read_text() == own.read_text()


def test_the_sensor_ring_for_hosts_has_the_folders_that_are_listed(tmp_path):
    run(*commands("hosts.md", "--home-assistant"), tmp_path)
    for folder in ("sensor-5", "dashboard", "home-assistant"):
        assert (tmp_path / "building" / folder / "password").exists()
    assert '"Room 5"' in (tmp_path / "building" / "agent-5" / "ringavg.env").read_text()


def test_the_installer_starts_no_service_that_cannot_be_imported(tmp_path):
    need_namespaces()
    steps = [
        STAND_INS,
        "ringavg deploy hosts 1 --broker mqtts://hub.local --out ring",
        "apt-get() { return 100; }",
        "sh ring/agent-1/install.sh 2>&1 || echo failed",
        "ls /etc/systemd/system",
    ]
    shown = run("\n".join(steps), tmp_path, ALONE)
    assert all(text in shown for text in ("libopenblas.so.0", "cannot be imported", "\nfailed\n"))
    assert "ringavg-agent-1" not in shown


@pytest.mark.timeout(900)
def test_the_compose_commands(tmp_path):
    compose = shlex.join(compose_command())
    shim = f'docker() {{ shift; command {compose} "$@"; }}\ntrap "docker compose down -v" EXIT\n'
    project = {"COMPOSE_PROJECT_NAME": f"ringavg-test-{secrets.token_hex(4)}"}
    in_checkout, generated = commands("containers.md", "VALUE_6", "cd ring")
    for script, folder, average, size in (
        (in_checkout, ROOT, 12.5, 6),
        (generated, tmp_path, 13, 3),
    ):
        shown = run(shim + script, folder, **project)
        results = re.findall(r"agent-\d\S* +\|\S* ([\d.]+)$", shown, re.M)
        assert list(map(float, results)) == pytest.approx([average] * size)


def test_the_kubernetes_commands_and_the_private_ones(tmp_path):
    shims = """
    docker() { [ "$1" != build ] || test -f "$4/Dockerfile"; }
    kubectl() {
      case $1 in
        apply) test -f "$3" ;;
        logs) grep -q "name: ${3#job/}$" cluster/ringavg.yaml ;;
      esac
    }
    """
    needing_no_docker = [b for b in blocks("containers.md") if "docker compose up" not in b]
    run(shims + "".join(needing_no_docker), tmp_path)
    assert "registry.example/ringavg:1" in (tmp_path / "cluster" / "ringavg.yaml").read_text()
    assert 'name: "mqtt-login"' in (tmp_path / "mq" / "ringavg.yaml").read_text()
    assert (tmp_path / "private-ring" / "keys" / "agent-3.pem").exists()
    assert "name: ringavg-agent-50" in (tmp_path / "private-cluster" / "ringavg.yaml").read_text()


async def test_the_secured_run(ringavg, tmp_path):
    broker = await Secured(ringavg, tmp_path).start("mqtts")
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    (command,) = commands("security.md", "8883")
    assert "average  2.0" in run(command.replace("8883", str(broker.port)), tmp_path)
