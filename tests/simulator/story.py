"""A ring on the simulator's network and clock, for tests that direct every move themselves."""

from random import Random

from ringavg.agent.calls import Call
from ringavg.agent.machine import AgentMachine
from ringavg.coordinator.machine import CoordinatorMachine
from ringavg.coordinator.rules import Rules
from ringavg.protocol.addresses import COORDINATOR
from ringavg.transport.mqtt.topics import Topics
from ringavg.values.contribution import Contribution

from .world import Process, World

TOPICS = Topics("lab")


class Member(Process):
    """`results` has each call's number, with its result or else its error."""

    def __init__(self, story, address):
        super().__init__(story, address, 30)
        self.results = []
        self.open_call = None
        token, now = story.token(), self.clock()
        if address == COORDINATOR:
            self.start(CoordinatorMachine(story.rules, token, TOPICS, now, lambda: story.now))
        else:
            self.start(AgentMachine(address, token, TOPICS, 30, story.join_timeout_s, now))

    def react(self):
        if self.open_call and (outcome := self.open_call.outcome):
            error, self.open_call = outcome.error, None
            self.results.append(((error or outcome.verdict).number, error or outcome.result))

    def call(self, value, operation="average", tag=None):
        self.open_call = Call(Contribution(value, operation, exact=True, tag=tag))
        self.step(self.machine.submit, self.open_call)
        return self

    def cancel(self):
        call, self.open_call = self.open_call, None
        self.step(self.machine.cancel, call, "its call was cancelled")

    def expire(self):
        self.step(self.machine.expire, self.open_call)

    def read(self, value, age_s=0.0):
        self.step(self.machine.note_reading, Contribution(value, exact=True), age_s)

    def stand_aside(self):
        self.step(self.machine.stand_aside, True)

    def leave(self, reason=None):
        self.step(self.machine.leave, reason)


class Story(World):
    def __init__(self, size, join_timeout_s=300, **rules):
        super().__init__(Random(0))
        self.join_timeout_s = join_timeout_s
        self.rules = Rules(size, timeout_s=30, join_timeout_s=300, **rules)
        self.coordinator = Member(self, COORDINATOR)

    def agents(self, *ids):
        return [Member(self, id) for id in ids]

    def calling(self, *ids):
        return [agent.call(agent.address) for agent in self.agents(*ids)]

    def restart_coordinator(self):
        self.coordinator.kill()
        self.coordinator = Member(self, COORDINATOR)
