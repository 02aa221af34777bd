"""What the three commands write, and what they refuse to."""

import json
import os
import re
import stat
import subprocess
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from ringavg.cli.commands.deploy import command
from ringavg.deploy.templating import systemd_word
from ringavg.protocol.errors import InputError
from support import ROOT, program
from support.deployed import AWKWARD

TARGETS = ["compose", "hosts", "kubernetes"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def deploy(words, out="ring"):
    done = CliRunner().invoke(command, [*words.split(), "--out", out], catch_exceptions=False)
    assert done.exit_code == 0, done.output


def contents(folder="."):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def test_the_root_files_are_what_deploy_compose_writes():
    deploy("compose --size 6")
    expected = (
        Path("ring/docker-compose.yml")
        .read_text()
        .replace(f"ringavg:{version('ringavg')}", "ringavg:checkout")
        .replace("{context: source}", "{context: ., dockerfile: deploy/Dockerfile}")
        .replace("./deploy/mosquitto.conf", "./deploy/templates/compose/mosquitto.conf")
    )
    # What only the dashboard's profile has.
    extras = r"  page: [^\n]*\n|\n  # A live ring.*(?=\nvolumes:\n)|  history:\n"
    assert re.sub(extras, "", (ROOT / "docker-compose.yml").read_text(), flags=re.S) == expected
    for own, written in (
        ("Dockerfile", "source/Dockerfile"),
        ("templates/compose/mosquitto.conf", "deploy/mosquitto.conf"),
    ):
        assert (ROOT / "deploy" / own).read_text() == Path("ring", written).read_text()


def test_the_source_folder_has_every_package():
    deploy("compose --size 1")
    ours, written = (
        tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
        for folder in (ROOT, Path("ring/source"))
    )
    assert written == sorted(ours)


def test_a_users_text_stays_text_in_every_language():
    text = AWKWARD + "{{ 7 }}"
    Path("rows.json").write_text(json.dumps([{text.strip(): 1, "b": 2}] * 3))

    def written(target, *flags):
        words = [target, "--file", "rows.json", "--ring", text, "--out", target, "--force", *flags]
        assert CliRunner().invoke(command, words, catch_exceptions=False).exit_code == 0
        return Path(target)

    project = yaml.safe_load((written("compose") / "docker-compose.yml").read_text())
    own = project["services"]["agent-1"]["environment"]
    pair = own["RINGAVG_RING"], own["RINGAVG_VALUE"]
    assert not any("$" in one.replace("$$", "") for one in pair)
    found = [[one.replace("$$", "$") for one in pair]]

    script = '. ./ringavg.env; printf "%s\\n" "$RINGAVG_RING" "$RINGAVG_VALUE"'
    shown = subprocess.check_output(["sh", "-c", script], cwd=written("hosts") / "agent-1")
    found.append(shown.decode().splitlines())

    for flags in ([], ["--private"]):
        data = {}
        for made in yaml.safe_load_all(
            (written("kubernetes", *flags) / "ringavg.yaml").read_text()
        ):
            data |= made.get("data", {}) | made.get("stringData", {})
        found.append([data["RINGAVG_RING"], data["value"]])
    for ring, value in found:
        assert (ring, json.loads(value)) == (text, {text.strip(): 1, "b": 2})


@pytest.mark.parametrize("target", TARGETS)
def test_help_has_an_example(target):
    shown = CliRunner().invoke(command, [target, "--help"]).output
    assert f"ringavg deploy {target}" in shown.partition("Example")[2]


@pytest.mark.parametrize("target", TARGETS)
def test_files_are_overwritten_only_with_force(target):
    deploy(f"{target} --size 2")
    Path("ring/notes.txt").write_text("mine")
    before = contents()
    with pytest.raises(InputError, match="--force"):
        deploy(f"{target} --size 3")
    assert contents() == before
    deploy(f"{target} --size 3 --force")
    assert contents() != before
    assert Path("ring/notes.txt").read_text() == "mine"
    assert not list(Path("ring").glob(".ringavg-*"))


def test_a_compose_project_that_would_fill_the_arp_table_gets_a_warning(caplog):
    deploy("compose --size 500")
    assert "gc_thresh3" not in caplog.text
    deploy("compose --size 501 --force")
    assert "sysctl -w net.ipv4.neigh.default.gc_thresh" in caplog.text
    deploy("compose --size 400 --links direct --force")
    assert "400 agents can overflow" in caplog.text


def test_the_limit_on_messages_reaches_the_coordinator():
    deploy("compose --size 2 --max-message-bytes 5000")
    assert (
        '["coordinator", "--max-message-bytes", "5000"]'
        in Path("ring/docker-compose.yml").read_text()
    )
    deploy("hosts --size 2 --max-message-bytes 5000", "hosts")
    unit = Path("hosts/coordinator/ringavg-coordinator.service").read_text()
    assert "coordinator --max-message-bytes 5000 --forever" in unit


@pytest.mark.parametrize("target", TARGETS)
def test_fast_opens_no_port_and_the_shell_decides_nothing(target, monkeypatch, caplog):
    for name, text in {"INSECURE": "1", "LINKS": "direct", "BARRIER": "round"}.items():
        monkeypatch.setenv(f"RINGAVG_{name}", text)
    caplog.set_level("INFO")
    deploy(f"{target} --size 3 --fast")
    written = b"".join(text for name, text in contents().items() if text and "source" not in name)
    assert b"--fast" in written
    assert not any(word in written for word in (b"_LISTEN", b"_INSECURE", b"--barrier"))
    assert "--links direct" in caplog.text
    monkeypatch.setenv("RINGAVG_PRIVATE", "1")
    with pytest.raises(InputError, match="give --private, or unset it"):
        deploy(f"{target} --size 3", "other")


@pytest.mark.parametrize(
    ("words", "file", "line"),
    [
        ("hosts --topic t --every 5 --topic-broker mqtt://site", "agent-1/ringavg.env", '="1"'),
        ("kubernetes --size 1 --broker mqtt://mq --login-secret mq", "ringavg.yaml", ': "1"'),
    ],
)
def test_insecure_reaches_the_agents(words, file, line):
    deploy(f"{words} --insecure")
    assert f"RINGAVG_INSECURE{line}" in Path("ring", file).read_text()


@pytest.mark.parametrize("links", ["broker", "direct", "mesh"])
def test_a_compose_project_publishes_nothing_and_has_only_internal_networks(links):
    deploy(f"compose --size 3 --links {links}")
    project = yaml.safe_load(Path("ring/docker-compose.yml").read_text())
    for service in project["services"].values():
        assert not service.keys() & {"ports", "network_mode"}
        assert all(project["networks"][n]["internal"] for n in service.get("networks", ["default"]))


@pytest.mark.parametrize("target", TARGETS)
def test_a_weight_is_on_no_command_line(target):
    Path("rows.csv").write_text("x,w\n1,2\n3,4\n5,6\n")
    deploy(f"{target} --file rows.csv --weight-column w --private")
    written = b"".join(t for name, t in contents("ring").items() if t and "source" not in name)
    assert b"--weight" not in written and written.count(b"RINGAVG_WEIGHT") == 3


@pytest.mark.parametrize("words", ["compose --private", "kubernetes", "hosts --private"])
def test_git_takes_no_secret_and_still_ignores_what_it_did(words):
    def git(*arguments):
        return subprocess.check_output([program("git"), "-C", "ring", *arguments], text=True)

    Path("ring").mkdir()
    Path("ring/.gitignore").write_bytes(b"# Caf\xe9\n*.log")
    Path("ring/mine.log").write_text("71.251")
    git("init", "-q")
    deploy(f"{words} 71.251 71.252 71.253")
    taken = git("ls-files", "--others", "--exclude-standard").split()
    assert "source/pyproject.toml" in taken
    for name in taken:
        assert not re.search(rb"71\.25|PRIVATE KEY-----", Path("ring", name).read_bytes()), name


@pytest.mark.parametrize("target", TARGETS)
def test_the_group_size_reaches_the_agents(target):
    deploy(f"{target} --size 4 --private --group-size 1")
    written = b"".join(t for name, t in contents("ring").items() if t and "source" not in name)
    found = re.findall(rb'RINGAVG_GROUP_SIZE(?:=|: )"1"', written)
    assert len(found) == (4 if target == "hosts" else 1)


@pytest.mark.parametrize(
    ("words", "groups", "warns"),
    [
        ("--size 5 --min-agents 4", "1-5", True),
        ("--size 7 --min-agents 5", "1-4 | 5-7", True),
        ("--size 7 --min-agents 4", "1-4 | 5-7", False),
        ("--size 8 --colluders 2", "1-4 | 5-8", False),
        ("--size 5 --min-agents 4 --group-size 1", None, False),
    ],
)
def test_hosts_shows_the_groups_and_warns_if_nobody_could_be_left_out(words, groups, warns, caplog):
    caplog.set_level("INFO")
    deploy(f"hosts --private {words}")
    assert re.findall("these groups: (.*)", caplog.text) == ([groups] if groups else [])
    assert ("needs every agent" in caplog.text) == warns


def test_in_compose_each_agent_of_each_ring_has_a_volume_and_the_coordinator_has_none():
    seen = []
    for words in ("", "--ring Other", "--ring other --private --links mesh"):
        deploy(f"compose --size 3 --force {words}")
        project = yaml.safe_load(Path("ring/docker-compose.yml").read_text())
        hub = project["services"]["coordinator"]
        assert "volumes" not in hub and "RINGAVG_STATE_DIR" not in hub["environment"]
        for agent in (project["services"][f"agent-{id}"] for id in (1, 2, 3)):
            volume, place = agent["volumes"][0].split(":")
            assert volume in project["volumes"] and agent["read_only"]
            assert agent["working_dir"] == place
            assert agent["environment"]["RINGAVG_STATE_DIR"] == f"{place}/state"
            seen.append(volume)
    assert len(set(seen)) == 9


def test_the_timeout_reaches_every_process():
    deploy("hosts --size 5 --min-agents 2 --grace 0.5 --timeout 7 --standby")
    assert ['TIMEOUT="7"' in path.read_text() for path in Path("ring").glob("*/*.env")] == [
        True
    ] * 8
    for name in ("coordinator", "standby"):
        assert "--grace 0.5 --standby" in Path(f"ring/{name}/ringavg-{name}.service").read_text()


def test_a_colouring_reaches_the_coordinator():
    deploy("hosts --size 3 --schedule paper --coloring 2,1,3 --barrier final")
    unit = Path("ring/coordinator/ringavg-coordinator.service").read_text()
    assert "coordinator --schedule paper --coloring 2,1,3 --barrier final --forever" in unit


@pytest.mark.parametrize(
    ("broker", "addresses"),
    [
        ("hub:17402", ["0.0.0.0:17401", "0.0.0.0:17403"]),
        ("[fd00::1]", ["[::]:17401", "[::]:17402"]),
        ("localhost", ["localhost:17401", "localhost:17402"]),
    ],
)
def test_each_host_listens_on_a_port_of_its_own(broker, addresses):
    deploy(f"hosts --size 2 --links direct --broker mqtts://{broker}")
    for id, address in enumerate(addresses, 1):
        assert f'RINGAVG_LISTEN="{address}"' in Path(f"ring/agent-{id}/ringavg.env").read_text()


@pytest.mark.parametrize(
    ("target", "holders"),
    [
        (
            "hosts",
            [f"agent-{id}/{name}" for id in "123" for name in ("identity.pem", "ringavg.env")],
        ),
        (
            "compose",
            ["deployment.json", "docker-compose.yml", *(f"keys/agent-{id}.pem" for id in "123")],
        ),
        ("kubernetes", ["deployment.json", "ringavg.yaml"]),
    ],
)
def test_only_the_owner_can_read_private_inputs_and_identities(target, holders, caplog):
    Path("ring/keys").mkdir(parents=True)
    deploy(f"{target} 71.251 71.252 71.253 --private")
    files = {name: text for name, text in contents("ring").items() if text}
    files = {name: text for name, text in files.items() if not name.endswith(".key")}
    found = [n for n, text in files.items() if b"71.25" in text or b"PRIVATE KEY-----" in text]
    assert sorted(found) == [f"ring/{name}" for name in holders]
    for path in map(Path, found):
        assert not path.stat().st_mode & 0o077 or not path.parent.stat().st_mode & 0o077
    assert "holds every" in caplog.text


def test_a_private_ring_of_sensors_keeps_readings_off_the_hub_and_says_what_it_hides(caplog):
    sensors = "hosts --size 3 --topic t/{id} --every 5 --private --bound 1 --broker mqtts://hub"
    deploy(f"{sensors} --topic-broker mqtt://localhost --share-result")
    assert "no averages" not in caplog.text
    with pytest.raises(InputError, match="would see every reading"):
        deploy(f"{sensors} --topic-broker mqtt://hub --force")
    deploy(f"{sensors} --topic-broker mqtt://localhost --force")
    assert "add --share-result" in caplog.text


def test_a_failure_part_way_leaves_everything_as_it_was():
    deploy("hosts --size 2")
    Path("ring/agent-4").write_text("a file where a folder must go")
    before = contents()
    with pytest.raises(InputError, match="cannot write to ring"):
        deploy("hosts --size 4 --force")
    assert contents() == before


def test_each_secret_is_private_and_in_one_folder_only():
    mask = os.umask(0)
    try:
        deploy("hosts --size 3 --broker mqtts://hub")
    finally:
        os.umask(mask)
    files = {name: text for name, text in contents("ring").items() if text}
    passwords = [name for name in files if name.endswith("/password")]
    assert len(passwords) == 5
    for name in passwords:
        assert [other for other in files if files[name].strip() in files[other]] == [name]
    keys = [name for name in files if b"PRIVATE KEY-----" in files[name]]
    assert sorted(keys) == ["ring/broker/server.key", "ring/ca/ca.key"]
    for name in [*passwords, *keys, "ring/broker/passwords", "ring/agent-1/ringavg.env"]:
        assert stat.S_IMODE(Path(name).stat().st_mode) == 0o600


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compose", "no size"),
        ("compose --size 0", "at least 1"),
        ("compose --size 1001", "deploy kubernetes"),
        ("compose --size 3 1 2", "--size is 3"),
        ("compose 1 nan", "not finite"),
        ("compose 1 --sise 2", "no such option: --sise"),
        ("compose --size 2 --column a", "--file"),
        ("compose --size 2 --ring a/b", "--ring must be a ring name"),
        ("compose --file gaps.csv --skip-missing --agents 2", "weight for each column"),
        ("compose --file wide.csv", "too long for a variable"),
        ("hosts --size 2 --broker mqtt://hub", "use mqtts://"),
        ("hosts --size 2 --broker mqtts://0.0.0.0", "cannot reach"),
        ("hosts --size 2 --broker mqtts://me:s3cret@hub", "no user, password"),
        ("hosts --size 2 --min-agents 3", "from 1 to the size"),
        ("hosts --size 2 --every 5", "go with --topic"),
        ("hosts --size 2 --topic t/{id}", "goes with --every"),
        ("hosts --topic t/{id} --every 5", "give --size"),
        ("hosts 1 2 --topic a --topic b --every 5", "no values"),
        ("hosts --size 3 --topic a --topic b --every 5", "one for each agent"),
        ("hosts --topic a --topic a --every 5", "count twice"),
        ("hosts --topic a/# --every 5", "wildcard"),
        ("hosts --size 2 --topic ringavg/default/from/{id}/to/2 --every 5", "cannot grant"),
        ("hosts --topic a --every 5 --topic-broker mqtt://me:s3cret@site", "TOPIC_PASSWORD"),
        ("hosts --size 1 --name " + "n" * 65, "1 to 64"),
        ("hosts --size 2 --host a", "goes with --links mesh"),
        ("hosts --links mesh --size 2", "needs --host"),
        ("hosts --links mesh --host a 1 2", "2 agents, but 1 of --host"),
        ("hosts --links mesh --host a/b", "bad --host"),
        ("hosts --links mesh --host a --broker mqtts://hub", "leave out --broker"),
        ("hosts --links mesh --host a --topic t --every 5", "give --topic-broker"),
        ("compose --links mesh --size 25", "few networks"),
        ("kubernetes --links mesh --size 2", "use --links direct"),
        ("hosts --size 2 --grace 1", "needs --min-agents"),
        ("hosts --size 2 --timeout 0", "at least 0.1"),
        ("hosts --size 2 --program none.py", "No such file"),
        ("hosts --size 2 --program wide.csv --topic t/{id} --every 5", "leave out --topic"),
        ("hosts --size 2 --bridge", "nothing to carry"),
        ("hosts --topic a/b --every 5 --gateway #", "bad --gateway"),
        ("hosts --topic a/b --every 5 --gateway c/#", "matches no --topic"),
        ("hosts --topic a --every 5 --range 5", "bad --range"),
        ("hosts --size 2 --unit K", "for the dashboard"),
        ("kubernetes --size 2 --broker wss://mq/mqtt?token=s3cret", "--login-secret"),
        ("kubernetes --size 2 --broker mqtt://mq --login-secret a", "unencrypted.*--insecure"),
        ("kubernetes --size 2 --login-secret login", "give --broker"),
        ("kubernetes --size 2 --broker mqtt://mq --tls-secret client", "not encrypted"),
        ("kubernetes --size 2 --broker mqtts://mq --login-secret Login", "--login-secret must be"),
        ("kubernetes --size 2 --broker mqtts://mq --ca-file gaps.csv", "not a PEM certificate"),
        ("compose --size 2 --max-message-bytes 100", "too small"),
        ("hosts --size 2 --broker mqtts://a,mqtts://b", "one URL"),
        ("kubernetes --size 2 --broker mqtt://a,mqtt://me:s3cret@b", "--login-secret"),
        ("kubernetes --size 2 --alpn mqtt", "give --broker"),
        ("kubernetes --size 2 --broker mqtt://mq --alpn mqtt", "not encrypted"),
        ("kubernetes --size 2 --image $(IMAGE)", "--image must be"),
        ("compose --size 3 --fast --coloring 1,2,3", "leave out --coloring"),
        ("compose --size 2 --private", "needs 3 agents, not 2.*add agents"),
        ("kubernetes --size 4 --private --colluders 3", "needs 5 agents.*lower --colluders"),
        ("hosts --size 5 --private --min-agents 2", "not 2.*raise --min-agents"),
        ("hosts --size 1001 --private", "up to 1,000"),
        ("hosts --size 3 --private --colluders 0", "from 1 to"),
        ("hosts --size 3 --group-size 1", "--group-size goes with --private"),
        ("hosts --size 6 --private --group-size 2", "only if it has 3 agents"),
        ("hosts --size 3 --colluders 1", "--colluders goes with --private"),
        ("compose --size 3 --share-result", "--share-result goes with --private"),
        ("compose 1 -7 2 --private --bound 5", "agent 2: the value is past its bound"),
        ("hosts --topic a --every 5 --bound 0", "--bound must be a number"),
        ("kubernetes --file many.json --private", "10,001 numbers.*--bound B"),
        ("hosts --size 3 --topic t/{id} --every 5 --private", "see every reading.*--topic-broker"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(words, cause):
    Path("gaps.csv").write_text("a,b\n1,2\n3,\n5,6\n7,8\n")
    names = [f"column-{n:090}" for n in range(1100)]
    Path("wide.csv").write_text(f"{','.join(names)}\n{','.join('1' * len(names))}\n")
    Path("many.json").write_text(str([[1] * 10_001] * 3))
    with pytest.raises(InputError, match=cause) as caught:
        deploy(words)
    assert "s3cret" not in str(caught.value)
    assert not Path("ring").exists()


async def test_a_refusal_is_one_line_and_exit_2(ringavg, tmp_path):
    (tmp_path / "file").touch()
    refused = ringavg("deploy", "compose", -1, 2, "--out", tmp_path / "file" / "ring")
    await refused.fails(2, "cannot write", "--out")


def test_any_text_stays_one_word_of_a_units_command():
    """The escapes are those of "Command lines" in systemd.service(5)."""
    assert systemd_word("--coloring") == "--coloring" and systemd_word("1,2,3") == "1,2,3"
    assert systemd_word('it\'s "all" $HOME 100%h\n;\\') == r'''"it's \"all\" $$HOME 100%%h\n;\\"'''
    assert [systemd_word(word) for word in ("", ";")] == ['""', '";"']
