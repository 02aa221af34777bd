"""Every mistake on the command line is one line in one style, with exit code 2."""

import sys

import pytest

from ringavg.cli.app import _build
from ringavg.protocol.errors import InputError

COMMANDS = ["run", "agent", "coordinator", "broker", "launch", "simulate", "schedule", "status"]
COMMANDS += ["dashboard", "keygen", "deploy", "deploy compose", "deploy hosts", "deploy kubernetes"]


def refusal(line):
    words = line.split(" ")
    with pytest.raises(InputError) as caught:
        _build(words[0])(words, prog_name="ringavg")
    return str(caught.value)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_names_an_unknown_flag(command):
    assert refusal(f"{command} --hlep") == "there is no option --hlep; did you mean --help?"
    assert (
        refusal(f"{command} --zzz") == f"there is no option --zzz; see `ringavg {command} --help`"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulat 1", "there is no command 'simulat'; did you mean simulate?"),
        (
            "deploy k8s",
            "there is no command 'k8s'; use compose, hosts, kubernetes, add, "
            "remove, renew or update",
        ),
        (
            "deploy --",
            "the command is missing; use compose, hosts, kubernetes, add, remove, renew or update",
        ),
        ("--verison", "there is no option --verison; did you mean --version?"),
        ("run 1 -2 --exat", "there is no option --exat; did you mean --exact?"),
        ("simulate 1 -schedule", "there is no option -schedule; did you mean --schedule?"),
        ("schedule --jsn 5", "there is no option --jsn; did you mean --json?"),
        ("agent --min 3", "there is no option --min; did you mean --min-agents?"),
        ("agent --password=s3cret", "there is no option --password; did you mean --password-file?"),
        ("agent --\x1b[2J\n", r"there is no option --\x1b[2J\n; see `ringavg agent --help`"),
        ("run 1 --topology grd", "--topology must be ring or grid, not 'grd'; did you mean grid?"),
        ("deploy hosts --out o --links=tcp", "--links must be broker, direct or mesh, not 'tcp'"),
        ("agent --id 1.5", "--id must be a whole number, not '1.5'"),
        ("agent --id --value 3", "--id must be a whole number, not '--value'"),
        ("status --timeout 3s", "--timeout must be a number, not '3s'"),
        ("launch -nx true", "--size must be a whole number, not 'x'"),
        ("schedule six", "the argument M must be a whole number, not 'six'"),
        ("schedule", "the argument M is missing; see `ringavg schedule --help`"),
        ("keygen --id 1", "--out is missing; see `ringavg keygen --help`"),
        ("agent --id", "--id needs a value; see `ringavg agent --help`"),
        ("status --json=1", "--json takes no value; give it alone, or leave it out"),
        ("status json", "unexpected argument 'json'; did you mean --json?"),
        ("status ws://me:s3cret@a", "unexpected argument 'ws://...'; see `ringavg status --help`"),
    ],
)
def test_a_mistake_is_named(line, message):
    assert refusal(line) == message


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
