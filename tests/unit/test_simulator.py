"""A quick set of seeds, and proof that the simulator's checks can fail."""

import pytest

from simulator import mutations
from simulator.__main__ import named_seeds, scenario_of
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


@pytest.mark.parametrize("seeds", [[7], named_seeds(0, 10)], ids=["counted", "named"])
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
    assert any(has_way(scenario_of(seed)) for seed in named_seeds(0, 40))


@pytest.mark.slow
@pytest.mark.parametrize("part", mutations.MUTATIONS)
def test_the_simulator_fails_without(part):
    killer = mutations.stored_killers().get(part)
    cure = f"to find another killer: cd tests && python -m simulator.mutations {part!r}"
    assert killer is not None, cure
    assert mutations.failure_of(killer) is None
    assert mutations.find_killer(part, [killer]) == killer, cure
