"""The commands of the three deployment pages, as far as one machine can run them."""

import json
import re
import secrets
import shlex
import shutil
import zipfile

import pytest
from secured import PASSWORD, Secured

from support import ROOT, program
from support.deployed import compose_command, need_namespaces
from support.walks import ALONE, STAND_INS, blocks, run

pytestmark = pytest.mark.slow


def commands(page, *words):
    """For each word, the first block of the page that has it. So a page may gain or move blocks."""
    return [next(block for block in blocks(page) if word in block) for word in words]


def set_up():
    return commands("hosts.md", "broker/install.sh", "agent-$i/install.sh")


# It runs the example, and prints each state that a home gets, with its version.
WATCHED = """
import json
import chargers
import tariff
from release import NAME

class Home(chargers.Home):
    def step(self, ring, state):
        return super().step(ring, state) | {"version": ring.version + 1}

    def obey(self, state):
        print(json.dumps([NAME, self.wanted_kw, state]))
        super().obey(state)

chargers.Home = Home
chargers.main()
"""
HELPERS = """
app=examples/chargers
# Waits until each home has got a state of all five from this release, since the logs' last mark.
whole() { for id in 1 2 3 4 5; do
  for _ in $(seq 1200); do
    tac logs/ringavg-agent-$id | sed '/^MARK/Q' | grep -q "^..$1.*1, 2, 3, 4, 5" && continue 2
    sleep 0.05
  done; tail logs/* >&2; return 1
done; }
mark() { for log in logs/*agent*; do printf '\\nMARK\\n' >> $log; done; }
"""


def write_wheel(folder, name):
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "")
        about = f"{name}-1.dist-info"
        wheel.writestr(f"{about}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        wheel.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        wheel.writestr(f"{about}/RECORD", "")


@pytest.mark.alone
def test_the_chargers_are_shipped_updated_under_load_and_outlast_a_power_cut(tmp_path):
    need_namespaces()
    for name in ("mosquitto", "systemd-analyze", "ip", "setpriv", "useradd"):
        program(name)
    app = shutil.copytree(ROOT / "examples/chargers", tmp_path / "examples/chargers")
    (app / "main.py").rename(app / "chargers.py")
    (app / "main.py").write_text(WATCHED)
    (app / "release.py").write_text("NAME = 'one'\n")
    (app / "requirements.txt").write_text((app / "requirements.txt").read_text() + "tariff==1\n")
    write_wheel(tmp_path, "tariff")
    write, watch, update, change = commands(
        "hosts.md", "deploy hosts", "ringavg status", "deploy update", "deploy add"
    )
    hub, agents = set_up()
    steps = [
        *(STAND_INS, HELPERS, "network 5", write, hub, agents, "whole one"),
        'ringavg() { ip netns exec host100 "$real" "$@"; }',
        watch,
        # At first, the next release needs a package that does not exist.
        "sed -i s/one/two/ $app/release.py; sed -i s/==1/==9/ $app/requirements.txt",
        *(update, f"({agents}) > refused 2>&1", "cp starts starts-before; mark; whole one"),
        "sed -i s/==9/==1/ $app/requirements.txt",
        *(update, agents, "whole two; cp starts starts-after"),
        # A release that fails at its start gets no further than one host. It is spared the wait.
        "echo 'raise SystemExit' >> $app/release.py",
        *(update, f"(sleep() {{ :; }}; export -f sleep; {agents}) > stopped 2>&1"),
        "sed -i s/raise.*// $app/release.py; cp starts starts-broken",
        *(update, "host=host1 sh ring/agent-1/install.sh; mark; whole two"),
        "for file in *.pid; do kill -9 $(cat $file); done",
        "for file in *.pid; do tail --pid $(cat $file) -s 0.02 -f /dev/null; done; mark",
        "for name in broker coordinator; do host=host100 systemctl start ringavg-$name; done",
        "for id in 1 2 3 4 5; do host=host$id systemctl start ringavg-agent-$id; done",
        "whole two; ls -d /opt/ringavg-programs/agent-1/*/ > kept",
        change,
        "systemd-analyze verify /etc/systemd/system/ringavg-*.service > complaints 2>&1",
        "setpriv --reuid ringavg --regid ringavg --clear-groups ls /etc/ringavg/broker || echo no",
    ]
    shown = run("\n".join(steps), tmp_path, ALONE, PIP_FIND_LINKS=str(tmp_path))
    assert '["one", 11.0, ' in shown and re.search(r"^joined +\d of 5", shown, re.M)
    assert all(text in shown for text in ("Agent 6 is added", "Agent 3 is removed", "new cert"))
    assert shown.endswith("\nno\n")
    assert "ringavg" not in (tmp_path / "complaints").read_text()

    assert (tmp_path / "refused").read_text().count("requirements cannot be installed") == 1
    assert (tmp_path / "stopped").read_text().count("it is not back") == 1
    before, after, broken = (
        (tmp_path / f"starts-{when}").read_text() for when in ("before", "after", "broken")
    )
    homes = [f"ringavg-agent-{id}" for id in range(1, 6)]
    assert before.split() == ["ringavg-broker", "ringavg-coordinator", *homes]
    assert after.split() == [*before.split(), *homes]
    assert broken.split() == [*after.split(), homes[0]]
    assert len((tmp_path / "kept").read_text().split()) == 3  # A version, its packages and a link.

    states, last_before_cut, first_after_cut = {}, [], []
    for id, home in enumerate(homes, 1):
        log = (tmp_path / "logs" / home).read_text()
        lines, resumed = (
            [json.loads(line) for line in re.findall(r"^\[.*\]$", text, re.M)]
            for text in (log, log.rpartition("MARK")[2])
        )
        assert {wanted for _, wanted, _ in lines} == {{2: 7.0, 4: 7.4}.get(id, 11.0)}
        versions = [state["version"] for *_, state in lines]
        assert versions == sorted(versions)
        assert all(states.setdefault(state["version"], state) == state for *_, state in lines)
        last_before_cut.append(versions[-len(resumed) - 1])
        first_after_cut.append(versions[-len(resumed)])
        if id == 5:
            releases = {state["version"]: release for release, _, state in lines}
        elif id == 1:
            updated = {state["version"] for release, _, state in lines if release == "two"}
    assert min(first_after_cut) >= max(last_before_cut)
    # The loop went on while the first home ran the new release, and the last one the old.
    assert any(releases.get(version) == "one" for version in updated)


def test_the_walk_through_for_a_private_ring(tmp_path):
    need_namespaces()
    (write,), (hub, agents) = commands("hosts.md", "--private"), set_up()
    as_first = "setpriv --reuid ringavg-agent-1 --regid ringavg-agent-1 --clear-groups"
    steps = [
        STAND_INS,
        *(write, hub, agents),
        *(f"logged ringavg-agent-{id} '^20.0$'" for id in range(1, 6)),
        "logged ringavg-coordinator 'average 1'",
        "journalctl -u ringavg-coordinator",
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
    shown = run(shim + commands("containers.md", "VALUE_6")[0], ROOT, **project)
    results = re.findall(r"agent-\d\S* +\|\S* ([\d.]+)$", shown, re.M)
    assert list(map(float, results)) == pytest.approx([12.5] * 6)

    (tmp_path / "examples").symlink_to(ROOT / "examples")
    wait = "until docker compose logs agent-2 | grep '1, 2, 3, 4, 5'; do sleep 0.2; done"
    script = f"{shim}{commands('containers.md', 'cd ring')[0]}{wait}"
    assert "take part" in run(script, tmp_path, **project)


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
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    run(shims + "".join(needing_no_docker), tmp_path)
    assert "registry.example/chargers:1" in (tmp_path / "cluster" / "ringavg.yaml").read_text()
    assert 'name: "mqtt-login"' in (tmp_path / "mq" / "ringavg.yaml").read_text()
    assert (tmp_path / "private-ring" / "keys" / "agent-3.pem").exists()


async def test_the_secured_run(ringavg, tmp_path):
    broker = await Secured(ringavg, tmp_path).start("mqtts")
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    (command,) = commands("security.md", "8883")
    assert "average  2.0" in run(command.replace("8883", str(broker.port)), tmp_path)
