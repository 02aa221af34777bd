"""A ring on the simulator's network and clock, for tests that direct every move themselves."""

import json
from random import Random

from .disks import Disk
from .plain import ALL, COORDINATOR, AgentSettings, Privacy
from .world import Process, World


def kinds_of(receiver, payload):
    """The message under each name that it goes by. An estimate has none."""
    message = json.loads(payload) if payload.startswith(b"{") else {}
    kinds = [message["kind"]] if "kind" in message else []
    if receiver == ALL and "status" in message:
        kinds.append("heartbeat")
    return dict.fromkeys(kinds, message)


class Member(Process):
    """Does nothing unasked, and keeps all that can be seen of it."""

    def __init__(self, story, address, disk=None):
        super().__init__(story, address, disk)
        self.outcomes = []
        self.results = []
        self.is_gone = False
        self.held_at_mark = None
        self.start_counting()

    def start_counting(self):
        # The latest message of each kind.
        self.sent, self.heard = {}, {}
        self.ticks = 0
        self.reported_at = []

    def receive(self, sender, payload, now):
        self.heard |= kinds_of(self.address, payload)
        super().receive(sender, payload, now)

    def tick(self, now):
        self.ticks += 1
        super().tick(now)

    def observe(self, output):
        self.outcomes += output.outcomes
        self.results += output.results
        self.is_gone = output.is_gone
        for receiver, payload in output.messages:
            kinds = kinds_of(receiver, payload)
            self.sent |= kinds
            if "report" in kinds:
                self.reported_at.append(self.world.now)


class Story(World):
    def __init__(self):
        super().__init__(Random(0))
        # By address, for those that have a state folder.
        self.disks = {}

    def give_folder(self, address):
        self.disks[address] = Disk(self, write_s=0.01)

    def coordinator(self, settings):
        member = Member(self, COORDINATOR, self.disks.get(COORDINATOR))
        member.start_coordinator(settings)
        return member

    def agent(self, id, is_private=False, group_size=None, **settings):
        """It has no steps unless the story says so."""
        member = Member(self, id, self.disks.get(id))
        settings["privacy"] = Privacy(group_size=group_size) if is_private else None
        member.start_agent(AgentSettings(**{"has_steps": False} | settings))
        return member
