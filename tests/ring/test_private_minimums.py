"""The signed minimum, in memory: beside version 0.2, and under a hub that tampers with it."""

import json
from collections import defaultdict, deque

import pytest

from simulator.plain import ALL, COORDINATOR, RESULTS, AgentSettings, Input, Privacy, RingSettings
from simulator.versions import VERSIONS

IDS = range(1, 5)


def run(minimums, old=(), edit_key=None):
    """Agents 1 to 4 average their ids. Gives each one's result or error, and its log."""
    version = {address: VERSIONS["0.2" if address in old else "today"] for address in range(5)}
    machines = {COORDINATOR: version[COORDINATOR].coordinator("c" * 16, RingSettings(4), float, 0)}
    for id, minimum in zip(IDS, minimums, strict=True):
        settings = AgentSettings(privacy=Privacy(roster_size=4, min_agents=minimum))
        machines[id] = version[id].agent(id, f"{id:016x}", settings, 0)
    ends, logs, unsent = {}, defaultdict(str), deque()

    def act(address, event, *arguments, now=0):
        getattr(machines[address], event)(*arguments, now)
        output = machines[address].output()
        logs[address] += "\n".join(output.log)
        unsent.extend((address, *message) for message in output.messages)
        for end in [o.error or o.result for o in output.outcomes] + [output.error]:
            if end and address:
                ends.setdefault(address, end)

    for id in IDS:
        act(id, "connected")
        act(id, "call", Input(float(id)))
    for now in range(25):
        while unsent:
            sender, to, payload = unsent.popleft()
            if edit_key and b'"kind":"welcome"' in payload:
                welcome = json.loads(payload)
                welcome["keys"] = list(map(edit_key, welcome["keys"]))
                payload = json.dumps(welcome).encode()
            for receiver in {ALL: IDS, RESULTS: []}.get(to, [to]):
                act(receiver, "receive", sender, payload, now=now)
        if len(ends) == len(IDS):
            break
        for address in machines:
            act(address, "tick", 0.0, now=now + 1)
    return [ends.get(id) for id in IDS], logs


def stripped(key):
    return {name: key[name] for name in ("id", "key", "signature")}


def test_the_partners_of_an_agent_of_version_02_warn():
    ends, logs = run([None] * 4, old={2})
    assert ends == [2.5] * 4
    warning = "cannot check the roster and --min-agents of agent 2"
    assert [warning in logs[id] for id in IDS] == [True, False, True, False]


@pytest.mark.parametrize("lie", [{"needs": 4}, {"needs": 4, "policy_signature": None}])
def test_a_minimum_that_the_hub_has_raised_is_refused(lie):
    ends, _ = run([3, 3, 3, None], edit_key=lambda key: key | lie)
    assert "is not signed by its identity" in str(ends[3])


@pytest.mark.parametrize(
    "hub", [{"edit_key": stripped}, {"old": {COORDINATOR}}], ids=["new", "0.2"]
)
def test_minimums_that_are_not_passed_on_must_still_agree(hub):
    ends, logs = run([3] * 4, **hub)
    assert ends == [2.5] * 4 and "cannot check" not in "".join(logs.values())
    ends, _ = run([3, 3, 3, None], **hub)
    assert all(isinstance(end, Exception) for end in ends), ends
    assert any("their rosters or --min-agents differ" in str(end) for end in ends), ends
