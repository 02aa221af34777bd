"""The package as users get it, away from the checkout."""

import shutil
import subprocess
import sys
import tomllib

import pytest

from support import ROOT, program
from support.installs import OFFLINE, PIP, install


@pytest.fixture
def source(tmp_path):
    unwanted = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__", "tests")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)


def wheel_of(source):
    subprocess.run(
        [sys.executable, *PIP, "wheel", *OFFLINE, "-w", source.parent, source], check=True
    )
    return next(source.parent.glob("ringavg-*.whl"))


def git_url_of(source):
    git = [program("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "Test"]):
        subprocess.run(git + words, check=True)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel_of, git_url_of])
async def test_the_command_runs_beside_a_users_own_agent_py(ringavg, tmp_path, source, package):
    python, command, site = install(package(source), tmp_path / "venv")
    shutil.rmtree(source)
    work = tmp_path / "work"
    work.mkdir()
    (work / "coordinator.py").write_text("raise SystemExit('the wrong coordinator')")
    (work / "agent.py").write_text(
        "import ringavg.agent\n"
        "with ringavg.agent.BlockingAgent() as agent:\n"
        "    print(agent.average(agent.id), ringavg.agent.__file__)\n"
    )

    def installed(*arguments):
        return ringavg.start(command, *arguments, cwd=work).exits()

    assert (await installed("run", 1, 2, "--json")).lines[0]["average"] == 1.5
    launched = await installed("launch", "-n", 2, "--", python, "agent.py")
    assert launched.out.count(f"1.5 {site}") == 2
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert (await installed("--version")).out == f"ringavg {version}\n"
    module = await ringavg.start(python, "-m", "ringavg", "run", 1, 4, "--json", cwd=work).exits()
    assert module.lines[0]["average"] == 2.5
    code = "import ringavg; print(ringavg.__version__, ringavg.Coordinator.__name__)"
    named = await ringavg.start(python, "-c", code, cwd=work).exits()
    assert named.out == f"{version} Coordinator\n"
    assert {path.name for path in site.iterdir() if path.is_dir()} == {
        "ringavg",
        f"ringavg-{version}.dist-info",
    }
    assert (site / "ringavg" / "py.typed").exists()
    page = {path.name for path in (ROOT / "dashboard").iterdir() if path.is_file()}
    assert page <= {path.name for path in (site / "ringavg" / "dashboard").iterdir()}


def files_in(folder):
    paths = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in paths if path.is_file()}


@pytest.mark.slow
async def test_a_wheel_and_a_deployed_copy_hold_the_same_files_and_can_deploy(
    ringavg, tmp_path, source
):
    templates, package = files_in(ROOT / "deploy" / "templates"), wheel_of(source)
    for name in ("wheel", "copy"):
        _, command, site = install(package, tmp_path / name)
        assert files_in(site / "ringavg" / "deploy" / "templates") == templates
        out = tmp_path / f"from-{name}"
        await ringavg.start(command, "deploy", "compose", 1, "--out", out, cwd=tmp_path).exits()
        package = out / "source"
        assert files_in(package / "ringavg") == files_in(site / "ringavg")
    mesh = ["deploy", "compose", 1, "--links", "mesh", "--out", tmp_path / "mesh"]
    await ringavg.start(command, *mesh, cwd=tmp_path).exits()
    project = tomllib.loads((tmp_path / "mesh/source/pyproject.toml").read_text())["project"]
    assert any(need.startswith("eclipse-zenoh") for need in project["dependencies"])
    assert files_in(tmp_path / "from-wheel/source/ringavg") == files_in(package / "ringavg")
