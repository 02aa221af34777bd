"""What `deploy add`, `remove` and `renew` change in a folder, and what they leave."""

import itertools
import os
import re
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import rsa
from typer.testing import CliRunner

from ringavg import Agent, Coordinator
from ringavg.cli.commands.deploy import command
from ringavg.protocol.errors import InputError
from ringavg.transport.identities import read_keys
from support.deployed import deploy
from support.rings import together

HUB = "hosts --out ring --broker mqtts://hub"
SENSORS = f"{HUB} --size 3 --topic rooms/{{id}} --name Room{{id}} --every 5 --field t"
MESH = "hosts --out ring --links mesh " + " ".join(f"--host pi{id}" for id in range(1, 7))
LOGINS = {"broker/access.acl", "broker/passwords"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def contents():
    found = Path("ring").rglob("*")
    return {
        str(path)[5:]: path.is_file() and (path.read_text(), path.stat().st_mode) for path in found
    }


def changed_by(words, *but):
    """The files that it changes outside the folders `but`, and what it prints."""
    before, printed, after = contents(), deploy(words), contents()
    names = {name for name in before | after if before.get(name) != after.get(name)}
    return {name for name in names if name.split("/")[0] not in but}, printed


def text(name):
    return Path("ring", name).read_text()


def lines_of(written):
    """In any order, and without the random mark of a StateDirectory."""
    return sorted(re.sub(r"-[0-9a-f]{8}$", "", written, flags=re.M).split("\n"))


def state_directory(id):
    unit = text(f"agent-{id}/ringavg-agent-{id}.service")
    (name,) = re.findall("^StateDirectory=(.*)", unit, re.M)
    assert re.findall("^WorkingDirectory=(.*)", unit, re.M) == [f"/var/lib/{name}"]
    return name


def setting(folder, key):
    found = re.search(f'^RINGAVG_{key}="(.*)"', text(f"{folder}/ringavg.env"), re.M)
    return found and found[1]


def test_each_command_changes_only_what_it_must():
    deploy(f"{SENSORS} --min-agents 3")
    with Path("ring/broker/access.acl").open("a") as file:
        file.write("\nuser mine\n# A remark.\ntopic read #\n")
    changed, printed = changed_by("add ring", "agent-4", "sensor-4")
    assert changed == {*LOGINS, "coordinator/ringavg.env"}
    assert [line.split(" to ")[0] for line in printed.splitlines()[1:]] == [
        "1. Copy ring/broker",
        "2. Copy ring/source and ring/coordinator",
        "3. Copy ring/source and ring/agent-4",
        "4. Give the sensor of agent 4 the files in ring/sensor-4.",
        "No other agent restarts.",
    ]
    added = contents()
    deploy(f"{SENSORS} --min-agents 3 --size 4 --out fresh")
    for path in Path("fresh/agent-4").iterdir():
        assert added[f"agent-4/{path.name}"][1] == path.stat().st_mode
        if path.name not in ("password", "ca.pem"):
            assert lines_of(text(f"agent-4/{path.name}")) == lines_of(path.read_text())

    assert changed_by("renew ring --id 2")[0] == {"broker/passwords", "agent-2/password"}
    assert changed_by("renew ring")[0] == {"broker/server.pem", "broker/server.key"}
    server, ca = (
        x509.load_pem_x509_certificate(text(n).encode())
        for n in ("broker/server.pem", "agent-1/ca.pem")
    )
    server.verify_directly_issued_by(ca)
    assert isinstance(server.public_key(), rsa.RSAPublicKey)

    changed, _ = changed_by("remove ring --id 2", "agent-2", "sensor-2")
    assert changed == {*LOGINS, "coordinator/ringavg.env"} and not list(Path("ring").glob("*-2"))
    assert 'RINGAVG_MEMBERS="1,3-4"' in text("coordinator/ringavg.env")
    assert not any("-2" in text(name) or "rooms/2" in text(name) for name in LOGINS)
    assert "user mine\n# A remark.\ntopic read #\n" in text("broker/access.acl")
    deploy("remove ring --id 4")
    assert "--min-agents 2" in text("coordinator/ringavg-coordinator.service")
    deploy("add ring --id 2")
    assert "MEMBERS" not in text("coordinator/ringavg.env")


def test_a_private_ring_gets_new_rosters_and_is_told_who_restarts():
    deploy(f"{HUB} --size 3 --private --min-agents 3 --links direct")
    for words, restarting, ids in [
        ("add ring --value 7 --value 8 --value 9", "agents 1, 2, 3", [1, 2, 3, 4, 5, 6]),
        ("remove ring --id 1-3", "agents 4, 5, 6", [4, 5, 6]),
    ]:
        assert f"{restarting} must restart" in deploy(words)
        assert len({text(f"agent-{id}/roster.txt") for id in ids}) == 1
        for id in ids:
            own = Path(f"ring/agent-{id}")
            assert sorted(read_keys(id, own / "identity.pem", own / "roster.txt")[1]) == ids
    assert "User=ringavg-agent-4\n" in text("agent-4/ringavg-agent-4.service")
    assert 'RINGAVG_LISTEN="0.0.0.0:17404"' in text("agent-4/ringavg.env")
    assert [setting(f"agent-{id}", "VALUE") for id in (4, 5, 6)] == ["7", "8", "9"]
    changed, printed = changed_by("renew ring --id 4")
    assert changed == {"broker/passwords", "agent-4/password"} and "keeps its identity" in printed


@pytest.mark.parametrize(
    ("size", "earlier", "words", "ids"),
    [
        (3, [], "add ring", "4-6"),
        (4, [], "add ring --id 5-8", "5-10"),
        (7, [], "remove ring --id 6", "5-7"),
        (7, [], "remove ring --id 1-3", "1-4"),
        (9, [], "remove ring --id 3-5", "1-6"),
        # Each of these would be a whole group, but with members of one that has gone.
        (9, ["remove ring --id 4-9"], "add ring --id 5-7", "4-9"),
        (6, ["remove ring --id 4-6"], "add ring --id 4,5,7", "4-6"),
        # Between the ids of the others, a new group would shift theirs.
        (3, ["add ring --id 10,20,30"], "add ring --id 11-13", "31-33"),
    ],
)
def test_a_private_ring_changes_by_whole_groups_and_says_which(size, earlier, words, ids):
    for step in (f"{HUB} --size {size} --private", *earlier):
        deploy(step)
    before = contents()
    with pytest.raises(InputError, match=f"--id {ids}, or give --group-size 1"):
        deploy(words)
    assert contents() == before
    deploy(f"{words.split()[0]} ring --id {ids}")


def test_a_group_size_of_one_allows_any_change_and_is_kept(caplog):
    caplog.set_level("INFO")
    deploy(f"{HUB} --size 4 --private --min-agents 3")
    deploy("add ring --group-size 1")
    caplog.clear()
    deploy("remove ring --id 2")
    assert [setting(f"agent-{id}", "GROUP_SIZE") for id in (1, 3, 4, 5)] == ["1"] * 4
    assert {"agent-1/identity.pem", "agent-3/roster.txt"} <= changed_by("renew ring --id 1")[0]
    assert "groups" not in caplog.text
    assert installed(deploy("update ring --group-size 3")) == [f"agent-{n}" for n in (1, 3, 4, 5)]
    assert "these groups: 1,3-5" in caplog.text and "needs every agent" in caplog.text


async def test_a_private_loop_keeps_its_state_as_groups_come_and_go(embedded):
    async def step(ring, totals):
        return [*totals, await ring.sum(ring.id)]

    async def run(id, steps):
        own = Path(f"ring/agent-{id}")
        keywords = {key: own / setting(own.name, key.upper()) for key in files}
        async with Agent(id, broker=embedded.url, private=True, forever=True, **keywords) as agent:
            return [state async for state in agent.loop(step, [], steps=steps)][-1]

    files, totals = ("identity", "roster", "state_dir"), []
    for words, ids in [
        (f"{HUB} --size 3 --private", range(1, 4)),
        ("add ring --id 4-6", range(1, 7)),
        ("renew ring --id 5", range(1, 7)),
        ("remove ring --id 1-3", range(4, 7)),
    ]:
        deploy(words)
        totals.append(sum(ids))
        async with Coordinator(members=ids, broker=embedded.url, forever=True):
            assert await together(*(run(id, len(totals)) for id in ids)) == [totals] * len(ids)


def test_a_state_directory_lasts_for_as_long_as_its_agent_is_on_its_ring():
    deploy(f"{HUB} --size 3")
    first = {id: state_directory(id) for id in (1, 2, 3)}
    as_if_written_by("0.3.0")
    for words in ("renew ring --id 1", "remove ring --id 2", "add ring --id 2", "update ring"):
        deploy(words)
    kept = {id: state_directory(id) for id in (1, 2, 3)}
    assert [kept[id] == first[id] for id in (1, 2, 3)] == [True, False, True]
    deploy(f"{HUB} --size 3 --force")
    assert len({*first.values(), *kept.values(), *map(state_directory, (1, 2, 3))}) == 7


def test_a_mesh_has_three_coordinators_and_only_the_neighbours_change():
    def leaders():
        return sorted(path.parent.name for path in Path("ring").glob("*/coordinator.env"))

    deploy(MESH)
    assert leaders() == ["agent-1", "agent-3", "agent-5"]
    assert text("agent-1/peers.txt") == "pi2:7400\n"
    assert "eclipse-zenoh" in text("source/pyproject.toml")
    retired = text("agent-5/issuer.pem")
    changed, printed = changed_by("remove ring --id 5", "agent-5")
    assert {name for name in changed if "coordinator" not in name} == {
        *("agent-4/ca.pem", "agent-4/peers.txt", "agent-6/ca.pem")
    }
    assert leaders() == ["agent-1", "agent-3", "agent-6"]
    assert not any(retired in path.read_text() for path in Path("ring").glob("*/ca.pem"))
    assert "disable --now ringavg-agent-5 ringavg-coordinator-5" in printed
    deploy("renew ring --id 4 --host [fd00::4]:7500")
    assert text("agent-3/peers.txt") == "[fd00::4]:7500\n"
    deploy("add ring --id 7-8 --host pi{id}")
    assert text("agent-7/peers.txt") == "pi8:7400\n"
    assert "disable --now ringavg-agent-2\n" in deploy("remove ring --id 1-2")
    assert leaders() == ["agent-3", "agent-4", "agent-6"]
    holders = [path.name for path in Path("ring").glob("*/*.*") if "STATE_DIR" in path.read_text()]
    assert holders == ["ringavg.env"] * 5


def test_a_coordinator_that_is_moved_or_added_keeps_the_quoting_of_its_command():
    def commands():
        units = Path("ring").glob("*/ringavg-coordinator-*.service")
        return [re.findall("^ExecStart=(.*)", unit.read_text(), re.M) for unit in units]

    deploy(MESH)
    for unit in Path("ring").glob("*/ringavg-coordinator-*.service"):
        edited = unit.read_text().replace(" --standby", ' --standby --state-dir "/srv/my ring"')
        unit.write_text(edited)
    edited = commands()[0]
    assert '"/srv/my ring"' in edited[0]
    deploy("remove ring --id 5")
    assert commands() == [edited] * 3
    Path("ring/reach.txt").write_text("2\n")
    deploy("update ring")
    assert commands() == [edited] * 4


def as_if_written_by(release):
    project = Path("ring/source/pyproject.toml")
    project.write_text(project.read_text().replace(version("ringavg"), release, 1))
    Path("ring/source/ringavg/retired.py").touch()


def installed(printed):
    return re.findall(r"sudo sh (\S+)/install.sh", printed)


def test_an_older_fleet_keeps_its_version_for_as_long_as_that_can_run_it(caplog):
    caplog.set_level("INFO")
    deploy(f"{SENSORS} --standby")
    as_if_written_by("0.2.0")
    for words in ("add ring", "renew ring --id 1", "remove ring --id 4"):
        changed, printed = changed_by(words)
        assert not any(name.startswith("source") for name in changed)
        assert "agent-2" not in installed(printed)
    assert "stays on version 0.2.0" in caplog.text and "deploy update" in caplog.text
    # That version's coordinator knows only the ids from 1 to the size.
    printed = deploy("remove ring --id 2")
    hosts = ["coordinator", "standby", "broker", "agent-1", "agent-3", "dashboard"]
    assert installed(printed) == hosts and "every host restarts" in printed
    assert f'version = "{version("ringavg")}"' in text("source/pyproject.toml")


@pytest.mark.parametrize(
    ("written", "order"),
    [
        (f"{HUB} --size 2", ["coordinator", "agent-1", "agent-2"]),
        (MESH, [f"agent-{id}" for id in (1, 3, 5, 2, 4, 6)]),
    ],
)
def test_update_replaces_only_the_source_and_sends_it_to_every_host(written, order):
    deploy(written)
    fresh = contents()
    as_if_written_by("0.2.0")
    assert installed(deploy("update ring")) == order
    assert contents() == fresh
    assert "already" in deploy("update ring")


def test_a_gateway_or_a_bridge_serves_new_sensors_too():
    deploy(f"{SENSORS} --gateway rooms/# --bridge")
    deploy("add ring")
    assert not list(Path("ring").glob("sensor-*")) and " out\n" not in text(
        "bridge/ringavg-bridge.conf"
    )
    assert "bridge/install.sh" in deploy("add ring --topic attic/t")
    lines = text("bridge/ringavg-bridge.conf").splitlines()
    assert lines[-3] == "topic attic/t out" and lines[-1].startswith("topic connected out")
    deploy("remove ring --id 5")
    assert "attic" not in text("bridge/ringavg-bridge.conf") + text("broker/access.acl")


def test_devices_on_one_topic_share_its_login_until_the_last_is_gone():
    deploy(f"{HUB} --size 2 --topic rtl --where channel={{id}} --every 5 --field t --missing 999")
    deploy("add ring")
    assert 'RINGAVG_WHERE="[\\"channel=3\\"]"' in text("agent-3/ringavg.env")
    assert "RINGAVG_MISSING" in text("agent-3/ringavg.env")
    deploy("remove ring --id 1")
    assert [path.name for path in Path("ring").glob("sensor-*")] == ["sensor-1"]


def test_a_stored_journal_is_undone_and_a_damaged_one_is_named():
    deploy(f"{HUB} --size 2")
    before, staging = contents(), Path("ring/.ringavg-killed")
    staging.mkdir()
    Path("ring/agent-1/password").replace(staging / "old-0")
    Path("ring/new").touch()
    (staging / "journal.json").write_text('[["agent-1/password"]]')
    with pytest.raises(InputError, match=r"journal\.json is damaged"):
        deploy("update ring")
    (staging / "journal.json").write_text('[["agent-1/password", true], ["new", false]]')
    deploy("update ring")
    assert contents() == before


def test_a_file_whose_name_is_not_utf_8_goes_with_its_agent():
    deploy(f"{HUB} --size 2")
    Path(os.fsdecode(b"ring/agent-2/caf\xe9")).touch()
    deploy("remove ring --id 2")
    assert not Path("ring/agent-2").exists()


@pytest.mark.slow
@pytest.mark.parametrize("how", ["interrupted", "killed"])
def test_a_command_that_is_cut_short_at_any_step_changes_nothing(how, monkeypatch):
    deploy(f"{HUB} --size 3")
    shutil.rmtree("ring/source/ringavg")
    before, replace = contents(), os.replace

    def cut_short(words, at):
        def replace_until(*paths):
            replace(*paths)
            if next(moves) == at:
                if how == "killed":
                    os._exit(9)
                raise KeyboardInterrupt

        moves = itertools.count()
        if not (child := os.fork()):
            monkeypatch.setattr(os, "replace", replace_until)
            os._exit(CliRunner().invoke(command, words.split()).exit_code)
        return os.waitpid(child, 0)[1] != 0

    for words in ("add ring", "remove ring --id 2"):
        for at in itertools.count():
            if not cut_short(words, at):
                break
            if how == "killed":  # The next command undoes it, even one that is refused.
                with pytest.raises(InputError):
                    deploy("remove ring --id 9")
            assert contents() == before
        assert at > 6 and contents() != before
        before = contents()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("written", "words", "cause"),
    [
        ("compose --size 2 --out ring", "add ring", "no agent's folder"),
        (f"{HUB} --size 1", "add nowhere", "nowhere is no deployment"),
        (f"{HUB} --size 1", "remove ring --id 1", "the last"),
        (f"{HUB} --size 2", "remove ring --id 3", "no agent 3; it has agents 1, 2"),
        (f"{HUB} --size 2", "add ring --id 2", "use deploy renew"),
        (f"{HUB} --size 2", "add ring --id 0", "ids run from 1"),
        (f"{HUB} --size 2", "add ring --value warm", "not a number"),
        (f"{HUB} --size 2", "add ring --host pi", "is for a mesh"),
        (f"{HUB} --size 2", "add ring --id 3-4 --value 1", "one for each agent"),
        (f"{HUB} --size 2", "update ring --group-size 1", "for a private ring"),
        (f"{HUB} --size 3 --private", "remove ring --id 1 --group-size 1", "needs 3 agents"),
        (f"{HUB} --size 4 --private", "remove ring --id 1", "add another group"),
        (f"{HUB} --size 3 --private --group-size 5", "add ring", "leave its members"),
        (f"{HUB} --size 6 --private", "update ring --group-size 6", "keep its group size"),
        (f"{HUB} --size 6 --private", "update ring --group-size 2", "only if it has 3 agents"),
        (f"{HUB} --topic a --topic b --every 5", "add ring", "give the new one's"),
        (SENSORS, "add ring --topic rooms/1", "count twice"),
        (SENSORS, "add ring --topic ringavg/default/result", "cannot grant"),
        (MESH, "add ring", "give --host"),
        (MESH, "add ring --host pi2", "same --host"),
        (MESH, "renew ring", "one host at a time"),
    ],
)
def test_a_bad_change_is_refused_and_nothing_is_touched(written, words, cause):
    deploy(written)
    before = contents()
    with pytest.raises(InputError, match=cause):
        deploy(words)
    assert contents() == before
