"""Every mistake on the command line is one line in one style, with exit code 2."""

import re
import sys

import pytest

from ringavg.cli.app import dispatch
from ringavg.protocol.errors import InputError

COMMANDS = ["run", "agent", "coordinator", "broker", "launch", "simulate", "schedule", "status"]
COMMANDS += ["dashboard", "keygen", "deploy", "deploy compose", "deploy hosts", "deploy kubernetes"]


def refusal(line):
    with pytest.raises(InputError) as caught:
        dispatch(line.split(" "))
    return str(caught.value)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_names_an_unknown_flag(command):
    assert re.match(r"no such option: --hlep\b.*--help", refusal(f"{command} --hlep"))
    assert re.match(
        f"no such option: --zzz.*`ringavg {command} --help`", refusal(f"{command} --zzz")
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run 1 -2 --exat", "no such option: --exat; did you mean --exact?"),
        ("simulate 1 -topology", "no such option: -topology; did you mean --topology?"),
        ("run 1 --topology grd", "--topology must be ring or grid, not 'grd'; did you mean grid?"),
        ("deploy hosts --out o --links=tcp", "--links must be broker, direct or mesh, not 'tcp'"),
        ("agent --id 1.5", "--id must be a whole number from 1 to 10,000, not '1.5'"),
        (
            "status --timeout 3s",
            "--timeout must be a finite number of seconds, at least 0.1, not '3s'",
        ),
    ],
)
def test_a_bad_setting_is_named_with_its_cure(line, message):
    assert refusal(line) == message


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("simulat 1", ["'simulat'", "'simulate'"]),
        ("deploy k8s", ["'k8s'", "`ringavg deploy --help`"]),
        ("--verison", ["--verison", "--version"]),
        ("schedule --jsn 5", ["--jsn"]),
        ("agent --password=s3cret", ["--password-file"]),
        ("agent --\x1b[2J\n", [r"--\x1b[2J"]),
        ("launch -nx true", ["--size", "integer"]),
        ("schedule", ["M", "`ringavg schedule --help`"]),
        ("keygen --id 1", ["--out"]),
        ("deploy compose 1 2", ["--out"]),
        ("agent --id", ["--id"]),
        ("status --json=1", ["--json"]),
        ("status ws://me:s3cret@a", ["ws://..."]),
        ("status --timeout ws://me:s3cret@a", ["--timeout", "ws://..."]),
    ],
)
def test_a_mistake_is_one_line_that_names_it_and_shows_no_secret(line, names):
    said = refusal(line)
    assert said.isprintable() and "s3cret" not in said
    assert all(name in said for name in names), said


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("RINGAVG_TAG_LINES", "maybe")
    assert refusal("agent") == "RINGAVG_TAG_LINES must be 1 or 0, not 'maybe'"


async def test_the_process_prints_one_line_and_exits_with_2(ringavg):
    done = await ringavg("coordinator", "--barrier", "fnal").exits(2)
    line = "ringavg: error: --barrier must be round or final, not 'fnal'; did you mean final?\n"
    assert (done.out, done.err) == ("", line)


async def test_values_and_a_programs_own_flags_are_not_taken_for_mistakes(ringavg):
    simulated = ringavg("simulate", "-1e1", "-.5", "--json", "--", "-4.5")
    program = [sys.executable, "-c", "import sys; print(sys.argv[1])", "--zzz"]
    launched = ringavg("launch", "-n1", "--ring", "--odd", *program)
    assert (await simulated.exits()).lines[0]["average"] == pytest.approx(-5)
    assert "--zzz" in (await launched.exits()).out
