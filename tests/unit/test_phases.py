"""The phases of the two state machines, in the log and in the manual."""

import re

import pytest

from ringavg.agent.core import phases as agent_phases
from ringavg.coordinator.core import ring as coordinator_phases
from simulator.plain import RingSettings
from simulator.story import Story
from support import ROOT


def test_every_change_of_phase_is_logged():
    story = Story()
    coordinator, one = story.coordinator(RingSettings(1)), story.agent(1)
    story.wait(1)
    one.step(one.adapter.leave, None)
    story.wait(1)

    def phases(member):
        return re.findall(r"-> (\w+)", "\n".join(member.log))

    assert phases(one) == ["JOINING", "JOINING", "MEMBER", "LEAVING", "GONE"]
    assert phases(coordinator) == ["PREPARING", "RUNNING", "ENDING", "ENDED"]


@pytest.mark.parametrize("machine", [agent_phases, coordinator_phases])
def test_the_manual_draws_just_the_transitions_of_the_table(machine):
    diagrams = re.findall(r"```mermaid\n(.*?)```", (ROOT / "docs" / "design.md").read_text(), re.S)
    (diagram,) = [text for text in diagrams if f"--> {next(iter(machine.Phase)).name}" in text]
    arrows = re.findall(r"(\w+) --> (\w+): (.*)", diagram)
    drawn = {(a, b, event) for a, b, events in arrows for event in events.split(" / ")}
    assert drawn == {
        (phase.name, after.name, event.value)
        for phase, moves in machine.TRANSITIONS.items()
        for event, after in moves.items()
        if after is not phase
    }
