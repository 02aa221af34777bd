"""A quick set of seeds, and proof that the simulator's checks can fail."""

import json

import pytest

from ringavg import MissedError, WithdrawnError
from ringavg.agent.core import Choice, Outcome, SyncState
from ringavg.agent.core.states import Rank
from ringavg.agent.core.sync import Tally
from ringavg.agent.loop import Agreed, Clocks, Loop, Missed, Sync
from ringavg.protocol.messages import Verdict
from ringavg.protocol.turns import Turn
from simulator.__main__ import scenario_of, seeds_of
from simulator.adapters import AgentAdapter, CoordinatorAdapter
from simulator.checks import Violation
from simulator.disks import Disk
from simulator.mutations import KILLERS
from simulator.scenario import Scenario


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(50, 400, 50))]
)
def test_seeds(first):
    for seed in range(first, first + 50):
        try:
            scenario_of(seed).play()
        except Exception as error:
            error.add_note(f"to watch it: cd tests && python -m simulator --show {seed}")
            raise


@pytest.mark.parametrize(
    "seed",
    sorted({k for k in json.loads(KILLERS.read_text()).values() if type(k) is int and k >= 50}),
)
@pytest.mark.slow
def test_a_seed_that_needs_a_safety_rule(seed):
    scenario_of(seed).play()


@pytest.mark.parametrize(
    "seeds",
    [[5, 11], seeds_of("named", 0, 10), seeds_of("loops", 0, 10)],
    ids=["counted", "named", "loops"],
)
def test_a_seed_always_tells_the_same_story(seeds):
    # The keys of a private ring are new each time.
    seed = next(seed for seed in seeds if not scenario_of(seed).kind.privacy)
    first, second = scenario_of(seed), scenario_of(seed)
    first.play()
    second.play()
    assert first.world.recording == second.world.recording != []


def test_the_seeds_draw_a_roster_that_needs_fewer_than_all():
    scenarios = [Scenario(seed) for seed in range(400)]
    assert any(s.kind.has_roster and s.settings.needed < s.settings.size for s in scenarios)


@pytest.mark.parametrize(
    "has_way",
    [
        lambda s: s.loop.gap > 1,
        lambda s: s.loop.averages > 1,
        lambda s: s.loop.period_s and s.settings.grace_s,
        lambda s: s.loop.syncs and s.loop.is_forever,
        lambda s: s.kind.privacy,
        lambda s: s.listeners,
    ],
    ids=["gaps", "tuples", "timeouts and grace", "sync and forever", "private", "direct links"],
)
def test_the_seeds_that_name_their_turns_draw(has_way):
    assert any(has_way(scenario_of(seed)) for seed in seeds_of("named", 0, 40))


@pytest.mark.parametrize(
    "has_way",
    [
        lambda s: s.has_groups and s.able_without(1),
        lambda s: s.kind.privacy and not s.has_groups,
        lambda s: s.listeners and s.disks,
        lambda s: s.settings.is_standby and s.coordinators_disks,
        lambda s: 2 * s.settings.needed <= s.settings.size and not s.disks,
        lambda s: s.program.work_s and s.program.timeout_s and not s.program.every_s,
    ],
    ids=["groups", "groups of one", "direct links", "standbys", "a minority", "long steps"],
)
def test_the_seeds_that_run_loops_draw(has_way):
    assert any(has_way(scenario_of(seed)) for seed in seeds_of("loops", 0, 200))


def test_a_step_that_fails_just_after_its_agent_has_caught_up_is_a_miss():
    state, late = SyncState(b"state"), Outcome(MissedError("it is late", field="timeout"))

    def synced(version):
        choice = Choice(state, Tally(Rank(version=version), [], wants_step=True))
        return Outcome(None, Verdict("epoch", 1, "1", turn=Turn((1,), False)), choice)

    # It joins and loses a period. Its next sync brings version 1, and then the step fails.
    outcomes, told = [synced(0), synced(0), late, synced(1), late], []
    for action in Loop(state, None, None, None, 30, Clocks(float, float)).actions():
        if isinstance(action, Sync):
            if not outcomes:
                break
            action.note(outcomes.pop(0))
        elif isinstance(action, Agreed | Missed):
            told.append(type(action))
    assert told == [Missed, Agreed, Missed]


COUNTED_SEEDS = [seed for seed in range(0, 60, 2) if type(scenario_of(seed)) is Scenario]


def assert_caught(seeds, complaint):
    """Some of these seeds must fail in this way. An earlier one may fail in another."""
    failures = []
    for seed in seeds:
        try:
            scenario_of(seed).play()
        except Violation as violation:
            if complaint in str(violation):
                return
            failures.append(str(violation)[:100])
    pytest.fail(f"no seed has {complaint!r}; they have {failures}")


def falsify(outcome, before):
    return [outcome._replace(result=[*outcome.result[:-1], outcome.result[-1] + 1e-6])]


def repeat(outcome, before):
    return [before or outcome]


def deny(outcome, before):
    return [outcome._replace(members=None, result=None, error=WithdrawnError("it did not count"))]


def swallow(outcome, before):
    return []


@pytest.mark.parametrize(
    ("seeds", "lie", "complaint"),
    [
        (COUNTED_SEEDS, falsify, "wrong value"),
        (COUNTED_SEEDS, repeat, "the result of other steps"),
        (COUNTED_SEEDS, deny, "failed for no reason"),
        (COUNTED_SEEDS, swallow, "no progress"),
        (seeds_of("named", 0, 30), falsify, "wrong value"),
        (seeds_of("loops", 0, 30), falsify, "wrong sum"),
        (seeds_of("named", 0, 30), repeat, "another turn's result"),
        (seeds_of("named", 0, 30), deny, "failed for no reason"),
    ],
)
def test_the_checks_catch_an_agent_that_lies_about_a_result(seeds, lie, complaint, monkeypatch):
    real, latest = AgentAdapter.output, {}

    def output(adapter):
        true = real(adapter)
        match true.outcomes:
            case [outcome] if not outcome.error and type(outcome.result) is not bytes:
                before, latest[adapter] = latest.get(adapter), outcome
                return true._replace(outcomes=lie(outcome, before))
        return true

    monkeypatch.setattr(AgentAdapter, "output", output)
    assert_caught(seeds, complaint)


@pytest.mark.parametrize(
    ("seeds", "complaint"),
    [(COUNTED_SEEDS, "counts twice"), (seeds_of("named", 0, 30), "mixed turns")],
)
def test_the_checks_catch_an_agent_that_sends_an_earlier_input(seeds, complaint, monkeypatch):
    real, first = AgentAdapter.call, {}

    def call(adapter, given, now):
        real(adapter, given._replace(value=first.setdefault(adapter, given.value)), now)

    monkeypatch.setattr(AgentAdapter, "call", call)
    assert_caught(seeds, complaint)


@pytest.mark.parametrize(
    "seeds", [COUNTED_SEEDS, seeds_of("named", 0, 30)], ids=["counted", "named"]
)
def test_the_checks_catch_a_coordinator_that_changes_a_verdict(seeds, monkeypatch):
    real = CoordinatorAdapter.output

    def output(adapter):
        true = real(adapter)
        for receiver, payload in list(true.messages):
            if verdict := (message := json.loads(payload)).get("verdict"):
                verdict["fault"] = {"code": "withdrawn", "message": "it has failed after all"}
                true.messages.append((receiver, json.dumps(message).encode()))
        return true

    monkeypatch.setattr(CoordinatorAdapter, "output", output)
    assert_caught(seeds, "two outcomes")


@pytest.mark.parametrize(
    ("kind", "complaint"), [("loops", "versions fall"), ("stored", "do not rise across jobs")]
)
def test_the_checks_catch_a_disk_that_keeps_nothing(kind, complaint, monkeypatch):
    monkeypatch.setattr(Disk, "write_now", lambda disk, write: True)
    assert_caught(seeds_of(kind, 1290, 30), complaint)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1012, 2892, 3932, 6929, 9562, 9883])
def test_a_seed_in_which_the_ring_once_stood_still(seed):
    scenario_of(seed).play()
