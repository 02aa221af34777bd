"""Races that random seeds rarely reach, each told once in tests/transcripts/."""

import pytest

from simulator import transcripts
from simulator.checks import Violation

STORIES = transcripts.read_all()


@pytest.mark.parametrize("name", STORIES)
def test_story(name):
    transcripts.play(STORIES[name])


@pytest.mark.parametrize(
    "line",
    [
        "expect 1,2 outcomes 1:1",
        "expect 1 outcomes none",
        "expect 1 outcomes 1:1.5 *:*",
        "expect 1 raised *",
        "expect 1 error *",
        "expect 1 gone",
        "expect 1 logged *MEMBER* times=100..",
        "expect 1 sent welcome",
        "expect 1 sent report fault=*",
        "expect 1 heard state verdict.number=2",
        "expect coordinator published 1 average=2",
        "expect 1 counted reports=none",
        "expect_traffic ..1",
        "until 1 outcomes * 2:*",
    ],
)
def test_a_false_expectation_fails_its_story(line):
    text = f"== story\ncoordinator size=2\nstart 1,2\nmark\ncall 1,2 id\nwait 1\n{line}"
    ((_, lines),) = transcripts.read("file", text)
    with pytest.raises(Violation, match="file:7: "):
        transcripts.play(lines)
