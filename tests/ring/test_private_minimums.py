"""The signed minimum and group size, in memory: under a hub that tampers with it."""

import json
from collections import deque

import pytest

from simulator.adapters import AgentAdapter, CoordinatorAdapter
from simulator.plain import ALL, COORDINATOR, RESULTS, AgentSettings, Input, Privacy, RingSettings

IDS = range(1, 5)


def run(minimums, edit_key):
    """Agents 1 to 4 average their ids. Gives each one's result or error."""
    machines = {COORDINATOR: CoordinatorAdapter("c" * 16, RingSettings(4), float, 0)}
    for id, minimum in zip(IDS, minimums, strict=True):
        settings = AgentSettings(privacy=Privacy(roster_size=4, min_agents=minimum))
        machines[id] = AgentAdapter(id, f"{id:016x}", settings, 0)
    ends, unsent = {}, deque()

    def act(address, event, *arguments, now=0):
        getattr(machines[address], event)(*arguments, now)
        output = machines[address].output()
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
            if b'"kind":"welcome"' in payload:
                welcome = json.loads(payload)
                welcome["place"]["keys"] = list(map(edit_key, welcome["place"]["keys"]))
                payload = json.dumps(welcome).encode()
            for receiver in {ALL: IDS, RESULTS: []}.get(to, [to]):
                act(receiver, "receive", sender, payload, now=now)
        if len(ends) == len(IDS):
            break
        for address in machines:
            act(address, "tick", 0.0, now=now + 1)
    return [ends.get(id) for id in IDS]


@pytest.mark.parametrize(
    "lie", [{"needs": 4}, {"needs": 4, "signature": None}, {"roster": None}, {"group_size": 4}]
)
def test_a_minimum_group_size_or_roster_that_the_hub_has_changed_is_refused(lie):
    assert "is not signed by its identity" in str(run([3, 3, 3, None], lambda key: key | lie)[3])


@pytest.mark.parametrize("withheld", ["needs", "group_size"])
def test_no_agent_enters_a_ring_whose_hub_withholds_what_was_signed(withheld):
    assert run([3] * 4, lambda key: key) == [2.5] * 4
    assert run([3] * 4, lambda key: {k: v for k, v in key.items() if k != withheld}) == [None] * 4
