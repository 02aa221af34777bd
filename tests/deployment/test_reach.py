"""`deploy --reach`: who dials whom on a mesh, and how many of its hosts may be off."""

import itertools
import re
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from ringavg.cli.commands.deploy import command
from ringavg.protocol.errors import InputError
from support.deployed import need_namespaces
from support.walks import ALONE, STAND_INS, run


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deploy(words):
    done = CliRunner().invoke(command, words.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output


def mesh_of(size, flags=""):
    hosts = " ".join(f"--host pi{id}" for id in range(1, size + 1))
    deploy(f"hosts --out ring --links mesh {hosts} {flags}")


def dialled(folder):
    return {int(id) for id in re.findall("pi([0-9]+)", (folder / "peers.txt").read_text())}


def check_links(reach):
    """Each host is linked to `reach` on each side, from one end, and any 2N - 1 may be off."""
    hosts = {int(path.parent.name[6:]): path.parent for path in Path("ring").glob("*/address.txt")}
    ids = sorted(hosts)
    links = [(id, peer) for id in ids for peer in dialled(hosts[id])]
    near = [
        (ids[a], ids[b])
        for a, b in itertools.combinations(range(len(ids)), 2)
        if min(b - a, len(ids) - b + a) <= reach
    ]
    assert sorted(tuple(sorted(link)) for link in links) == near
    for one, other in itertools.permutations(ids, 2):
        issuer, trusted = hosts[one] / "issuer.pem", hosts[other] / "ca.pem"
        is_near = (min(one, other), max(one, other)) in near
        assert (issuer.read_text() in trusted.read_text()) == is_near
    for off in itertools.combinations(ids, min(2 * reach, len(ids)) - 1):
        on = set(ids).difference(off)
        reached = {min(on)}
        for _ in on:
            reached |= {id for link in links if reached & {*link} for id in link if id in on}
        assert reached == on and on & dialled(Path("ring/viewer"))
        assert any((hosts[id] / "coordinator.env").exists() for id in on)


@pytest.mark.parametrize(
    ("size", "flags", "reach"),
    [
        (2, "", 1),
        (5, "--min-agents 4", 1),
        (5, "--min-agents 3", 2),
        (5, "--min-agents 3 --reach 1", 1),
        (4, "--reach 2", 2),
        (3, "--reach 16", 16),
        (10, "--min-agents 2", 3),
    ],
)
def test_the_links_that_deploy_writes(size, flags, reach):
    mesh_of(size, flags)
    check_links(reach)


def test_the_default_follows_the_ring_as_it_grows_and_shrinks():
    mesh_of(4, "--min-agents 3")
    deploy("add ring --id 5-6 --host pi{id}")
    check_links(2)
    deploy("remove ring --id 2")
    check_links(2)
    deploy("remove ring --id 1")
    check_links(1)


def test_a_given_reach_is_kept_until_its_file_is_changed():
    mesh_of(6, "--reach 2")
    deploy("add ring --host pi7")
    deploy("remove ring --id 1")
    check_links(2)
    Path("ring/reach.txt").write_text("3\n")
    deploy("update ring")
    check_links(3)
    Path("ring/reach.txt").write_text("0\n")
    with pytest.raises(InputError, match=r"reach\.txt is damaged"):
        deploy("update ring")


def test_update_takes_one_dialler_off_each_link_of_an_older_folder():
    mesh_of(5, "--min-agents 3 --reach 1")
    Path("ring/reach.txt").unlink()
    for id in range(1, 6):
        both = f"pi{(id - 2) % 5 + 1}:7400\npi{id % 5 + 1}:7400\n"
        Path(f"ring/agent-{id}/peers.txt").write_text(both)
    deploy("update ring")
    check_links(1)


def test_of_two_containers_only_one_dials():
    deploy("compose --links mesh --size 2 --out ring")
    services = yaml.safe_load(Path("ring/docker-compose.yml").read_text())["services"]
    peers = [services[f"agent-{id}"]["environment"].get("RINGAVG_PEERS") for id in (1, 2)]
    assert peers == ["agent-2:7400", None]


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--size 2 --reach 2", "goes with --links mesh"), ("--links mesh --host a --reach 0", "1 to")],
)
def test_a_bad_reach_is_refused(flags, words):
    with pytest.raises(InputError, match=words):
        deploy(f"hosts --out ring {flags}")


LOOP = """
from ringavg import BlockingAgent

def step(ring, state):
    return [ring.sum(10 ** (ring.id - 1)), *ring.members]

with BlockingAgent(forever=True) as agent:
    for state in agent.loop(step, None, every=0.5, timeout=3):
        print(*map(int, state), flush=True)
"""


@pytest.mark.slow
@pytest.mark.alone
def test_three_of_five_go_on_with_hosts_2_and_5_off(tmp_path):
    need_namespaces()
    (tmp_path / "loop.py").write_text(LOOP)
    hosts = " ".join(f"--host 10.77.0.{id}" for id in range(1, 6))
    rules = "--min-agents 3 --grace 0.3 --program loop.py"
    steps = [
        *(STAND_INS, "network 5"),
        f"ringavg deploy hosts --links mesh {hosts} {rules} --out ring",
        *(f"host=host{id} sh ring/agent-{id}/install.sh" for id in range(1, 6)),
        "logged ringavg-agent-1 '^11111 1 2 3 4 5$'",
        "ip link set to2 down; ip link set to5 down; : > logs/ringavg-agent-1",
        "logged ringavg-agent-1 '^1101 1 3 4$'",
    ]
    run("\n".join(steps), tmp_path, ALONE)
