"""What `--program` ships, where the variables of `--env` arrive, and what an update keeps."""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import yaml

from ringavg.protocol.errors import InputError
from support.deployed import ANY_TEXT, deploy

TARGETS = ["hosts", "compose", "kubernetes"]
KEY = "-----BEGIN PRIVATE KEY-----\n"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    """Into `app`. A Path is a link to that."""
    for name, content in files.items():
        (path := Path("app", name)).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Path):
            path.symlink_to(content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())


def shipped(out="ring"):
    (data,) = {path.read_bytes() for path in Path(out).glob("*/program.tar")}
    with tarfile.open(fileobj=io.BytesIO(data)) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def contents():
    return {str(path): path.read_bytes() for path in Path("ring").rglob("*") if path.is_file()}


def variables(target, id):
    """Those of an agent, as a shell, Compose or a kubelet reads them."""
    if target == "hosts":
        script = (
            'set -a; . ./ringavg.env; "$0" -Sc "import os, json; print(json.dumps({**os.environ}))"'
        )
        words = ["sh", "-c", script, sys.executable]
        return json.loads(subprocess.check_output(words, cwd=f"ring/agent-{id}", env={}))
    if target == "compose":
        services = yaml.safe_load(Path("ring/docker-compose.yml").read_text())["services"]
        found = services[f"agent-{id}"]["environment"].items()
        return {name: re.sub(r"\$(\$?)", r"\1", text) for name, text in found}
    objects = yaml.safe_load_all(Path("ring/ringavg.yaml").read_text())
    named = {(made["kind"], made["metadata"]["name"]): made for made in objects}
    (container,) = named["Job", f"ringavg-agent-{id}"]["spec"]["template"]["spec"]["containers"]
    found = {
        v["name"]: v["valueFrom"]["secretKeyRef"] for v in container["env"] if "value" not in v
    }
    return {
        name: named["Secret", at["name"]]["stringData"][at["key"]] for name, at in found.items()
    }


def test_only_the_programs_own_files_are_shipped():
    own = {"main.py": "import lib.model", "lib/model.py": "", "state/__init__.py": ""}
    own |= {"data/caf\udce9 1.bin": b"\xff\0\r\n", "tool": "#!/bin/sh"}
    write(own | {"same.bin": Path("data/caf\udce9 1.bin"), "alias": Path("lib")})
    left = [".env", "lib/.git/config", "lib/__pycache__/model.pyc", "x.egg-info/PKG-INFO"]
    left += ["env/pyvenv.cfg", "conda/conda-meta/history", "state/agent-1/record.ringavg"]
    write(dict.fromkeys(left, KEY) | {"env/bin/python": Path("/usr/bin/python3")})
    Path("app/tool").chmod(0o700)
    os.mkfifo("app/pipe")
    deploy("hosts --size 2 --out app/earlier")
    for flags in ("", "--force"):
        deploy(f"hosts --size 2 --program app --out app/ring {flags}")
        files = {n[6:]: data for n, data in shipped("app/ring").items() if n.startswith("files/")}
        assert files.keys() == {*own, "same.bin", "alias/model.py"}
        assert files["same.bin"] == files["data/caf\udce9 1.bin"] == b"\xff\0\r\n"
    with tarfile.open("app/ring/agent-1/program.tar") as archive:
        assert [m.name for m in archive if m.mode & 0o111] == ["files/tool", "run"]
    assert not list(Path("app/ring/coordinator").glob("program*"))
    deploy("hosts --size 2 --out app/ring --force")
    assert not list(Path("app/ring").glob("*/program.tar"))


PROJECT = '[project]\nname = "app"\n'


@pytest.mark.parametrize(
    ("files", "needs", "follows_code"),
    [
        ({"pyproject.toml": "[tool.ruff]"}, None, False),
        ({"pyproject.toml": PROJECT + 'dependencies = ["six>=1", "a[b]"]'}, "six>=1 a[b]", False),
        ({"pyproject.toml": PROJECT + 'dynamic = ["dependencies"]'}, ".", True),
        ({"pyproject.toml": PROJECT, "src/app/__init__.py": ""}, ".", True),
        ({"requirements.txt": "six==1 \\\n  --hash=x # a/b"}, "-r files/requirements.txt", False),
        ({"requirements.txt": "-r more.txt"}, "-r files/requirements.txt", True),
        ({"requirements.txt": "vendor/x"}, "-r files/requirements.txt", True),
    ],
)
def test_packages_are_installed_again_only_if_they_may_differ(files, needs, follows_code):
    write({"main.py": "", **files})
    deploy("compose --size 1 --program app --out ring")
    first = shipped().get("needs.txt")
    assert (first and " ".join(first.decode().splitlines()[:-1])) == needs
    write({"main.py": "print()"})
    deploy("update ring --program app")
    assert (shipped().get("needs.txt") != first) == follows_code


@pytest.mark.parametrize(
    ("files", "flags", "cause"),
    [
        ({}, "--program app --entry ev.py", "no ev.py; name the file"),
        ({"needs.txt": "six"}, "--program app/needs.txt", "no Python file"),
        ({"state": ""}, "--program app", "has its own state"),
        ({}, "--entry main.py", "give that folder"),
        ({"model.py": "def ("}, "--program app", "model.py is not valid Python"),
        ({"ev.py": "import model", "model.py": ""}, "--program app/ev.py", "with --entry ev.py"),
        ({"up": Path("..")}, "--program app", "link app/up leads out"),
        ({".env": "s3cret", "env.txt": Path(".env")}, "--program app", "leads out"),
        ({"gone": Path("nothing")}, "--program app", "leads out"),
        ({"a/b": Path("../c"), "c/d": Path("../a")}, "--program app", "circle"),
        ({"keys/1.key": KEY}, "--program app", "private key in keys/1.key"),
        ({"pyproject.toml": "[project"}, "--program app", "pyproject.toml: Expected"),
        ({"pyproject.toml": "project = 1"}, "--program app", r"bad \[project\]"),
        (
            {"x.csv": "x\n1\n2\n3"},
            "--program app --file app/x.csv --private",
            "every private input",
        ),
        ({}, "--env 4:A=s3cret", "only agents 1, 2, 3"),
        ({}, "--env A-B=s3cret", "letters, digits"),
        ({}, "--env A=s3cret\udcff", "UTF-8"),
        ({}, "--env NEVER_SET", "export it"),
        ({}, "--env RINGAVG_PRIVATE=s3cret", "sets RINGAVG_PRIVATE itself"),
        ({}, "--env RINGAVG_LAUNCHED_AS=s3cret", "sets RINGAVG_LAUNCHED_AS itself"),
        ({}, "--env RINGAVG_GRACE=s3cret", "no agent reads RINGAVG_GRACE"),
        ({}, "--env RINGAVG_PRECISION=float3", "RINGAVG_PRECISION must be"),
        ({}, "--env 2:RINGAVG_MAX_AGE=0", "RINGAVG_MAX_AGE must be"),
    ],
)
def test_a_bad_program_or_variable_is_refused_and_nothing_is_written(files, flags, cause):
    write({"main.py": "", **files})
    with pytest.raises(InputError, match=cause) as caught:
        deploy(f"hosts --size 3 --out ring {flags}")
    assert "s3cret" not in str(caught.value) and not Path("ring").exists()


@pytest.mark.parametrize("place", ["", "--links mesh --host a --host b --host c"])
def test_no_file_of_a_program_is_hidden_by_one_of_its_agent(place):
    write({"main.py": ""})
    deploy(f"hosts --size 3 --private {place} --program app --out ring")
    installed = {p.name for p in Path("ring/agent-1").glob("[!.]*") if p.suffix != ".service"}
    for name in installed - {"install.sh"}:
        write({name: ""})
        with pytest.raises(InputError, match=f"has its own {name}"):
            deploy("compose --size 1 --program app --out other")
        Path("app", name).unlink()


def test_a_huge_file_is_named():
    write({"main.py": "", "weights.bin": ""})
    os.truncate("app/weights.bin", 10**11)
    with pytest.raises(InputError, match=r"weights\.bin it is over 100 MB"):
        deploy("hosts --size 1 --program app --out ring")


@pytest.mark.parametrize("target", TARGETS)
def test_variables_arrive_unchanged_at_their_own_agents_and_outlast_updates(target, monkeypatch):
    def found():
        return [[variables(target, id).get(n) for n in ("NO", "KW", "TOKEN")] for id in (1, 2)]

    monkeypatch.setenv("TOKEN", "s3cret")
    flags = ["--env", f"NO={ANY_TEXT}", "--env", "2:KW=22", "--env", "KW=7", "--env", "2:TOKEN"]
    deploy(f"{target} --size 2 --out ring", *flags)
    assert found() == [[ANY_TEXT, "7", None], [ANY_TEXT, "22", "s3cret"]]
    deploy("update ring --env KW=")
    assert found() == [[ANY_TEXT, "", None], [ANY_TEXT, "22", "s3cret"]]
    for name in (name for name, data in contents().items() if b"s3cret" in data):
        assert Path(name).stat().st_mode & 0o777 == 0o600
        assert name == "ring/agent-2/ringavg.env" or target != "hosts"
    if target == "hosts":
        deploy("add ring --env MINE=1")
        added = variables(target, 3)
        assert [added.get(n) for n in ("NO", "KW", "TOKEN", "MINE")] == [ANY_TEXT, "", None, "1"]
        assert "MINE" not in variables(target, 2) and added["RINGAVG_ID"] == "3"
    deploy("update ring --unset 2:KW --unset TOKEN")
    assert found() == [[ANY_TEXT, "", None]] * 2
    assert not any(b"s3cret" in data for data in contents().values())


@pytest.mark.parametrize("target", TARGETS)
def test_an_update_replaces_the_program_whole_and_keeps_all_else(target):
    write({"ev.py": "", "main.py": "", "old.py": ""})
    deploy(f"{target} 1 2 9 --private --bound 9 --fast --program app --entry ev.py --out ring")
    before = contents()
    assert "already" in deploy("update ring --program app") and contents() == before
    Path("app/old.py").unlink()
    printed = deploy("update ring --program app")
    assert shipped()["entry"] == b"ev.py" and "files/old.py" not in shipped()
    after = contents()
    changed = {name for name in before | after if before.get(name) != after.get(name)}
    if target == "hosts":
        assert changed == {f"ring/agent-{id}/program.tar" for id in (1, 2, 3)}
        assert re.findall(r"sh (\S+)/install", printed) == ["agent-1", "agent-2", "agent-3"]
    else:
        (name,) = changed - {"ring/source/program.tar", "ring/deployment.json"}
        (old,), (new,) = (set(re.findall(rb"ringavg:\d[\w.-]+", d[name])) for d in (before, after))
        assert old != new and after[name] == before[name].replace(old, new)


def test_a_program_that_version_0_3_shipped_is_replaced_and_keeps_its_arguments():
    write({"main.py": ""})
    deploy("hosts --size 1 --out ring")
    unit = Path("ring/agent-1/ringavg-agent-1.service")
    unit.write_text(unit.read_text().replace("bin/ringavg agent", "bin/python -u program.py -v"))
    Path("ring/agent-1/program.py").touch()
    for _ in range(2):
        deploy("update ring --program app")
        assert "ExecStart=/opt/ringavg-programs/agent-1/current/run -v\n" in unit.read_text()
    assert not Path("ring/agent-1/program.py").exists()


def test_an_update_keeps_a_copy_of_an_edited_file_and_the_images_repository():
    write({"main.py": ""})
    deploy("kubernetes --size 1 --image registry.example:5000/app:1 --out ring")
    edited = Path("ring/ringavg.yaml").read_text().replace("1Gi", "9Gi")
    Path("ring/ringavg.yaml").write_text(edited)
    printed = deploy("update ring --program app")
    assert "ringavg.yaml.old" in printed and Path("ring/ringavg.yaml.old").read_text() == edited
    (image,) = re.findall(r"docker push (registry\.example:5000/app:\S\S+)", printed)
    assert f'image: "{image}"' in Path("ring/ringavg.yaml").read_text()


@pytest.mark.parametrize("target", ["compose", "kubernetes"])
def test_a_folder_that_has_lost_its_record_is_not_written_without_its_variables(target):
    deploy(f"{target} --size 3 --private --env TOKEN=s3cret --out ring")
    Path("ring/deployment.json").unlink()
    before = contents()
    with pytest.raises(InputError, match=r"deployment\.json is gone; restore"):
        deploy("update ring")
    assert contents() == before


def test_an_image_with_no_registry_is_not_pushed():
    deploy("kubernetes --size 1 --out ring")
    printed = deploy("update ring --env RINGAVG_NAME=Attic")
    assert "docker build" in printed and "push" not in printed


def test_an_odd_ring_is_told_of_a_faster_schedule(caplog):
    caplog.set_level("INFO")
    for flags in ("--size 50", "--size 49 --fast", "--size 49 --schedule paper"):
        deploy(f"compose {flags} --out ring --force")
    deploy("hosts --size 4 --out hosts")
    assert "rounds" not in caplog.text
    deploy("compose --size 49 --out ring --force")
    assert "72 rounds for 49 agents" in caplog.text and "--schedule fastest" in caplog.text
    deploy("add hosts")
    assert "6 rounds for 5 agents" in caplog.text


@pytest.mark.slow
def test_deploy_needs_no_fcntl_which_windows_lacks():
    code = "import sys; sys.modules['fcntl'] = None; from ringavg.cli.main import main; main()"
    for words in ("hosts --size 1 --out ring", "add ring"):
        subprocess.run([sys.executable, "-c", code, "deploy", *words.split()], check=True)
    assert Path("ring/agent-2/password").exists()
