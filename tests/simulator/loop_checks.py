"""What must hold of `agent.loop`, judged from the states that loops have yielded.

A state records what its step summed and counted, and the mark of the state that it was made from.
Each input has a lane for every agent, and its number follows from that mark. So a state shows by
itself who was in each call of its step, and that all of them began from the same state.

The promise of one state for each version holds for good while all state folders survive. Otherwise
it holds within one job, and so the oracle reads from the welcomes which job an epoch is of.
"""

import json
import zlib

from .checks import require, require_whole_groups


def mark_of(state):
    return zlib.crc32(state)


def first_state(agent):
    return json.dumps({"version": 0, "by": agent}).encode()


def input_of(agent, size, parent, call):
    """The last lane counts heads."""
    return [(parent + call) * (lane == agent) for lane in range(1, size + 1)] + [1]


def next_state(state, author, sums, members):
    made = {"version": json.loads(state)["version"] + 1, "parent": mark_of(state), "by": author}
    return json.dumps(made | {"sums": sums, "members": members}).encode()


class LoopChecks:
    def __init__(self, kind, settings, calls, has_folders):
        self.kind, self._settings, self._calls = kind, settings, calls
        self._has_folders, self._lost_folders = has_folders, 0
        self._job_of = {}
        # By job, or under None for all jobs: the state of each version.
        self._states = {}
        self._first_marks = {mark_of(first_state(a)) for a in range(1, settings.size + 1)}
        # Every sync and average that some agent has seen committed.
        self.verdicts = set()

    @property
    def is_for_good(self):
        return self._has_folders and not self._lost_folders

    def note_lost_folder(self):
        self._lost_folders += 1

    def announced(self, payload, needed):
        if payload.startswith(b'{"v":2,"kind":"welcome"'):
            welcome = json.loads(payload)
            self._job_of[welcome["epoch"]] = welcome["job"]["id"]

    def published(self, result):
        """A loop's results are judged in the states that are made of them."""

    def newest_versions(self):
        return {scope: max(states) for scope, states in self._states.items()}

    def yielded(self, agent, state, epoch, newest_before):
        """`newest_before` is what `newest_versions` gave as the agent's sync began."""
        fields = json.loads(state)
        version, job = fields["version"], self._job_of[epoch]
        require(version > 0, f"agent {agent} has yielded a starting state")
        self._judge_step(fields)
        # Every state has as many holders as the ring needs, and they may all have lost it.
        if self._lost_folders >= self._settings.needed:
            return
        scope = None if self.is_for_good else job
        states = self._states.setdefault(scope, {})
        first = states.setdefault(version, state)
        require(first == state, f"two states for version {version}: {first} and {state}")
        newest = newest_before.get(scope, 0)
        require(version >= newest, f"versions fall: agent {agent} has {version} after {newest}")
        if version == 1:
            require(fields["parent"] in self._first_marks, f"{state} follows no starting state")
        elif before := states.get(version - 1):
            require(fields["parent"] == mark_of(before), f"{state} does not follow from {before}")
        else:  # A job may begin with a state that its agents have kept from the one before.
            require(scope is not None, f"version {version} follows one that was never yielded")

    def _judge_step(self, fields):
        size, members, sums = self._settings.size, fields["members"], fields["sums"]
        require(len(sums) == self._calls(fields["version"] - 1), f"a call is missing in {fields}")
        for call, got in enumerate(sums):
            covered = [agent for agent in range(1, size + 1) if got[agent - 1]]
            require(covered == members, f"the calls of a step cover different members: {fields}")
            inputs = [input_of(agent, size, fields["parent"], call) for agent in members]
            require(got == list(map(sum, zip(*inputs, strict=True))), f"wrong sum in {fields}")
        if sums:
            require(fields["by"] in members, f"one that was left out has made {fields}")
            require(len(members) >= self._settings.needed, f"too few members: {fields}")
            require_whole_groups(self.kind.privacy, size, members)

    def audit(self):
        """Every check has been made as things happened."""
