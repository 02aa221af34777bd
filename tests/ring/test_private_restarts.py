"""What one private agent remembers when its hub lies, with a state folder and without."""

import itertools
import json

import pytest
from msgspec.structs import replace

from ringavg.agent.core import AgentConfig, AgentMachine, Write
from ringavg.agent.private.policy import PrivacyPolicy
from ringavg.agent.private.sealer import PrivateSealer
from ringavg.protocol.addresses import COORDINATOR
from ringavg.protocol.machine import Context, Failed
from ringavg.protocol.messages import VERSION, Profile, State, Voters, Welcome
from ringavg.protocol.turns import Turn
from ringavg.protocol.wire import decode, encode
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import Contribution
from support.inmemory import MemoryRing


class Victim:
    """Agent 1, with no roster. The test is its hub, and edits the welcome of a ring of three."""

    def __init__(self, has_folder=True):
        ring = MemoryRing(3, policy=lambda id: PrivacyPolicy())
        sent = (decode(payload) for _, to, payload in ring.sent if to == 1)
        self._welcome = next(message for message in sent if type(message) is Welcome)
        self._terms = itertools.count(self._welcome.term)
        self.folder, self.is_disk_stuck = Write() if has_folder else None, False
        self.restart()

    def restart(self):
        own = self._welcome
        context = Context(1, own.to, Topics("test"), 0)
        config = AgentConfig(30, 300, Profile(), has_steps=False)
        self._machine = AgentMachine(
            context, config, PrivateSealer(context, PrivacyPolicy()), self.folder
        )
        self.error = None
        self._act("receive", COORDINATOR, encode(State(own.coordinator, 1, to=own.to)))

    def _act(self, event, *arguments):
        """Whether the agent sends anything to a partner."""
        getattr(self._machine, event)(*arguments, 0)
        output = self._machine.take_output()
        has_sent = any(to != COORDINATOR for to, _ in output.messages)
        for told in output.events:
            if type(told) is Failed:
                self.error = str(told.error)
            elif type(told) is Write and not self.is_disk_stuck:
                self.folder = told
                has_sent |= self._act("note_written", None)
        return has_sent

    def welcome(self, number=1, ring="1-3", go=None, version=VERSION):
        job = replace(self._welcome.job, voters=(Voters(ring, 1),))
        lie = replace(self._welcome, term=next(self._terms), number=number, job=job, go=go)
        message = json.loads(encode(lie)) | {"v": version}
        return self._act("receive", COORDINATOR, json.dumps(message).encode())

    def sends(self, turn=None, **told):
        """Whether a new call's input goes out after such a welcome."""
        go = None if turn is None else Turn((turn,), True)
        self._act("submit", Contribution(1.0, private=True), go)
        return self.welcome(go=go, **told)


@pytest.mark.parametrize("kind", ["turn", "number"])
@pytest.mark.parametrize("has_folder", [True, False])
def test_only_with_a_folder_does_a_restart_give_no_turn_a_second_input(kind, has_folder):
    agent = Victim(has_folder)
    assert agent.sends(**{kind: 5})
    # An earlier turn in between must not make it forget.
    for again in (5, 4, 5):
        agent.restart()
        assert agent.sends(**{kind: again}) == (not has_folder)
    agent.restart()
    assert agent.sends(**{kind: 6})


@pytest.mark.parametrize("kind", ["turn", "number"])
def test_no_input_goes_out_before_the_folder_has_it(kind):
    agent = Victim()
    agent.is_disk_stuck = True
    assert not agent.sends(**{kind: 5})


def test_a_hub_cannot_talk_an_agent_into_an_earlier_version():
    agent = Victim(has_folder=False)
    assert not agent.sends(version=1)
    assert agent.welcome()


def test_with_no_roster_an_agent_still_refuses_a_partial_group():
    agent = Victim(has_folder=False)
    assert not agent.sends(ring="1-4")
    assert agent.error is None


@pytest.mark.parametrize(
    ("ring", "words"),
    [("1-4", "would now be agents 1, 2, 3, 4"), ("2-4", "members are not all on the ring")],
)
@pytest.mark.parametrize("restarts", [False, True])
def test_with_no_roster_a_hub_cannot_change_a_group_or_have_it_forgotten(ring, words, restarts):
    agent = Victim(has_folder=restarts)
    assert agent.sends()
    if restarts:
        agent.restart()
    assert not agent.welcome(number=2, ring=ring)
    assert words in agent.error
