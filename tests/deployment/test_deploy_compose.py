"""Compose projects on a real engine."""

import contextlib
import json
import secrets
import subprocess

import docker
import pytest
from spying import MEAN, exposed, input_flags

from support import ROOT, until
from support.dashboards import exported, fetch
from support.deployed import ANY_TEXT, AWKWARD, compose_command

# The first build may have to fetch its images and packages.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]


class Project:
    def __init__(self, engine, command):
        self.engine, self.name = engine, f"ringavg-test-{secrets.token_hex(4)}"
        self.command = [*command, "--project-name", self.name]
        self.folder = None

    def __call__(self, *arguments):
        command = [*self.command, *arguments]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True)

    def must(self, *arguments):
        done = self(*arguments)
        assert done.returncode == 0, done.stdout + done.stderr
        return done

    def containers(self):
        label = f"com.docker.compose.project={self.name}"
        found = self.engine.containers.list(all=True, filters={"label": label})
        return {one.labels["com.docker.compose.service"]: one for one in found}

    def results(self):
        agents = [one for name, one in self.containers().items() if name.startswith("agent")]
        return [json.loads(agent.logs(stderr=False)) for agent in agents]


@pytest.fixture
def compose():
    command = compose_command()
    with contextlib.closing(docker.from_env()) as engine:
        project = Project(engine, command)
        yield project
        if project.folder:
            project.must("down", "--timeout", "0", "--volumes")
            assert not project.containers()


UP = ["up", "--build", "--exit-code-from", "coordinator"]


def test_the_root_project_runs_six_agents(compose):
    compose.folder = ROOT
    shown = compose.must(*UP).stdout
    assert compose.results() == pytest.approx([3.5] * 6)
    assert "(6 agents, 3 rounds)" in shown
    members = compose.containers()
    assert not members.pop("broker").attrs["HostConfig"]["PortBindings"]
    assert members.keys() == {"coordinator", *(f"agent-{id}" for id in range(1, 7))}
    assert len({member.image.id for member in members.values()}) == 1
    for member in members.values():
        assert member.attrs["State"]["ExitCode"] == 0
        assert member.attrs["Config"]["User"] == "10001:10001"


async def test_the_dashboard_profile_shows_a_live_ring(compose):
    compose.folder = ROOT
    compose.command += ["--profile", "dashboard"]
    compose.must("up", "--build", "--detach")

    def whole_average():
        with contextlib.suppress(OSError):
            state = json.loads(fetch("http://127.0.0.1:8321/state.json"))
            # Names come with the coordinator's heartbeat, which may trail the first result.
            is_named = all(agent["name"] for agent in state["agents"])
            sizes = [row["agents"] for row in exported("http://127.0.0.1:8321/")]
            return is_named and "5" in sizes and state
        return None

    state = await until(whole_average, "an average of all five, and their names")
    assert [a["name"] for a in state["agents"]] == ["Kitchen", "Office", "Cellar", "Hall", "Attic"]
    assert all(16 <= float(row["value"]) <= 26 for row in exported("http://127.0.0.1:8321/"))
    assert "drawRing" in fetch("http://127.0.0.1:8321/ring.js")
    bound = {n: one.attrs["HostConfig"]["PortBindings"] for n, one in compose.containers().items()}
    assert bound.pop("dashboard") == {"8321/tcp": [{"HostIp": "127.0.0.1", "HostPort": "8321"}]}
    assert not any(bound.values())
    assert compose.engine.networks.get(f"{compose.name}_default").attrs["Internal"]


def test_a_bad_value_in_the_environment_fails_the_project(compose, monkeypatch):
    compose.folder = ROOT
    monkeypatch.setenv("VALUE_2", "warm")
    monkeypatch.setenv("RINGAVG_JOIN_TIMEOUT", "5")  # Compose 2 waits for the coordinator.
    assert compose(*UP).returncode != 0
    assert compose.containers()["coordinator"].attrs["State"]["ExitCode"] != 0
    # By itself, since `up` stops an agent that is still starting when the coordinator gives up.
    alone = compose("run", "--rm", "--no-deps", "-T", "agent-2")
    assert alone.returncode == 2
    assert "not a number: 'warm'" in alone.stderr


HOLD = """
services:
  broker:
    command: [mosquitto, -c, /hold/mosquitto.conf]
    volumes: ["./hold:/hold:ro"]
"""


async def test_a_container_killed_in_mid_average_comes_back(compose, ringavg, tmp_path):
    out, table = tmp_path / "ring", tmp_path / "table.json"
    table.write_text(json.dumps([{AWKWARD.strip(): n, "b": 1} for n in range(1, 10)]))
    arguments = ["--size", 7, "--file", table, "--agents", 7, "--ring", AWKWARD, "--out", out]
    await ringavg("deploy", "compose", *arguments).exits()
    # The broker withholds what agent 3 says to agent 4, so the average cannot get past them.
    hold, everything = out / "hold", "topic readwrite #\n"
    hold.mkdir()
    usual = (out / "deploy" / "mosquitto.conf").read_text()
    (hold / "mosquitto.conf").write_text(f"{usual}acl_file /hold/acl\n")
    (hold / "acl").write_text(f"topic deny ringavg/+/from/3/to/4\n{everything}")
    (out / "docker-compose.override.yml").write_text(HOLD)
    compose.folder = out
    compose.must("up", "--build", "--detach")
    members = compose.containers()

    def status():
        code, text = members["coordinator"].exec_run(["ringavg", "status", "--json"], stderr=False)
        seen = json.loads(text) if code == 0 else {}
        return seen.get("phase") == "exchanging" and seen

    assert (await until(status, "the average to begin"))["ring"] == AWKWARD
    members["agent-3"].kill()
    assert members["agent-3"].wait()["StatusCode"] == 137
    (hold / "acl").write_text(everything)
    members.pop("broker").kill("SIGHUP")
    members["agent-3"].start()
    assert [member.wait(timeout=60)["StatusCode"] for member in members.values()] == [0] * 8
    assert compose.results() == [pytest.approx({AWKWARD.strip(): 5, "b": 1})] * 7
    assert b"agent 3 has restarted" in members["coordinator"].logs()

    # In the image there is no checkout, only the installed package.
    script = "cd /tmp && ringavg deploy compose --size 1 --out ring && find ring/source -type f"
    image = members["coordinator"].image
    listed = compose.engine.containers.run(image, ["-c", script], entrypoint="sh", remove=True)
    files = [path for path in (out / "source").rglob("*") if path.is_file()]
    assert set(listed.decode().split()) == {str(path.relative_to(tmp_path)) for path in files}


# The spy copies all that the broker carries. Agent 4 holds its value back until `go` exists.
WATCH = """
services:
  spy:
    image: eclipse-mosquitto:2
    command: [sh, -c, "until mosquitto_sub -h broker -t '#' -F %x; do sleep 0.1; done"]
    stop_signal: SIGKILL
  agent-4:
    entrypoint: [sh, -c, '(until [ -e /dev/shm/go ]; do sleep 0.05; done; echo $$RINGAVG_VALUE) |
      ringavg "$$@" --stdin --no-tag-lines', sh]
"""


async def test_a_private_project_on_direct_links(compose, ringavg, tmp_path):
    out, ways = tmp_path / "ring", ["--private", "--fast", "--links", "direct"]
    await ringavg("deploy", "compose", *input_flags(tmp_path), *ways, "--out", out).exits()
    (out / "docker-compose.override.yml").write_text(WATCH)
    compose.folder = out
    compose.must("up", "--build", "--detach", "coordinator", "spy")
    spy = compose.containers()["spy"]
    await until(lambda: spy.logs(stderr=False), "the spy to hear the coordinator")
    compose.must("up", "--detach")
    members = compose.containers()

    def linked():
        code, text = members["coordinator"].exec_run(["ringavg", "status", "--json"], stderr=False)
        seen = json.loads(text) if code == 0 else {}
        return seen.get("links") and seen["links"]["direct"] == 4 and seen

    status = await until(linked, "four direct links")
    assert status["private"] and not status["links"]["relayed"]
    _, mounted = members["agent-4"].exec_run(["sh", "-c", "cat /etc/ringavg/*.pem"])
    assert mounted == (out / "keys" / "agent-4.pem").read_bytes()
    assert not members["coordinator"].attrs["Mounts"]
    members["agent-4"].exec_run(["touch", "/dev/shm/go"])
    for name in members.keys() - {"broker", "spy"}:
        assert members[name].wait(timeout=60)["StatusCode"] == 0
        assert not members[name].attrs["HostConfig"]["PortBindings"]
    assert compose.results() == [pytest.approx(MEAN)] * 4

    def traffic():
        heard = bytes.fromhex(spy.logs(stderr=False).decode())
        return b'"withheld"' in heard and heard

    assert not exposed(await until(traffic, "the coordinator's result"))


LOOP = """
import json, os
import six
from ringavg import BlockingAgent

factor = int(open("factor.txt").read())
with BlockingAgent(state_dir=os.environ.get("FOLDER")) as agent:
    for total in agent.loop(lambda ring, total: total + factor * ring.sum(ring.id), 0, every=0.1):
        print(json.dumps([total, six.text_type(os.environ["NO"]), os.environ.get("FOLDER")]))
"""


async def test_a_program_keeps_its_state_through_an_update_and_a_kill(compose, ringavg, tmp_path):
    compose.folder = out = tmp_path / "ring"
    (app := tmp_path / "app").mkdir()
    for name, text in {"main.py": LOOP, "factor.txt": "1", "requirements.txt": "six"}.items():
        (app / name).write_text(text)
    # One program names a folder of its own, and the other takes the variable's.
    flags = ["--program", app, "--env", f"NO={ANY_TEXT}", "--env", "1:FOLDER=own"]
    await ringavg("deploy", "compose", "--size", 2, *flags, "--out", out).exits()

    def totals():
        members, found = compose.containers(), []
        for name, folder in (("agent-1", "own"), ("agent-2", None)):
            lines = list(map(json.loads, members[name].logs(stderr=False).splitlines()))
            assert all(line[1:] == [ANY_TEXT, folder] for line in lines)
            found.append([line[0] for line in lines])
        return found

    async def start():
        compose.must("up", "--build", "--detach")
        await until(lambda: all(len(own) > 3 for own in totals()), "a few steps")

    await start()
    assert [own[:3] for own in totals()] == [[3, 6, 9]] * 2
    compose.must("kill")
    newest = max(own[-1] for own in totals())
    (app / "factor.txt").write_text("100")
    await ringavg("deploy", "update", out, "--program", app).exits()
    await start()
    for own in totals():
        # A step may have been stored, and not yet printed.
        assert own[0] in (newest, newest + 3) and own[1] == own[0] + 300


async def test_a_mesh_has_a_network_for_each_link(compose, ringavg, tmp_path):
    compose.folder = out = tmp_path / "ring"
    await ringavg("deploy", "compose", 1, 2, 3, 10, "--links", "mesh", "--out", out).exits()
    compose.must(*UP)
    assert compose.results() == [4] * 4
    joined = {
        name: sorted(network[-1] for network in one.attrs["NetworkSettings"]["Networks"])
        for name, one in compose.containers().items()
    }
    links = {f"agent-{id}": list(pair) for id, pair in enumerate(("14", "12", "23", "34"), 1)}
    assert joined == links | {"coordinator": ["1"]}
