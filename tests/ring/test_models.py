"""Models as PyTorch holds them, and narrow precisions, on real rings."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

from ringavg import Agent, InputError, MismatchError, UndefinedError, simulate
from ringavg.protocol.errors import LoneInfinityError
from support import lacking
from support.rings import ProcessRing, all_print, library_ring, together


@pytest.fixture(scope="module")
def torch():
    try:
        import torch
    except ImportError:
        lacking("PyTorch")
    return torch


def on_direct_links(id):
    return {"listen": "127.0.0.1:0"}


@pytest.mark.parametrize(
    ("size", "ways", "each"),
    [(3, {}, lambda id: {}), (5, {"fast": True}, on_direct_links)],
    ids=["paper", "fast"],
)
async def test_a_ring_gives_the_simulated_bits_and_names_a_differing_precision(
    mosquitto, size, ways, each
):
    values = np.random.default_rng(3).normal(size=(size, 1_100_000)).astype("f4")
    async with library_ring(mosquitto.url, size, each, **ways) as agents:
        for precision in ("float32", "float32", "int8"):
            calls = (a.average(values[a.id - 1], weight=a.id, precision=precision) for a in agents)
            first, *others = await together(*calls)
            assert all(np.array_equal(first, other) for other in others)
        weights = range(1, size + 1)
        assert abs(first - np.average(values, 0, weights)).max() < 0.1
        assert first.tolist() == simulate(values, weights=weights, precision="int8", **ways).average
        figures = (await anext(agents.coordinator.results())).average
        assert figures["count"] == 1_100_000 and abs(figures["mean"]) < 0.01

        for odd, usual in itertools.permutations(("bfloat16", None)):
            calls = (a.sum(values[0], precision=odd if a.id == 2 else usual) for a in agents)
            for error in await together(*calls):
                assert isinstance(error, MismatchError) and error.field == "precision"
                assert "agent 2 has precision=" in str(error) and "'bfloat16'" in str(error)


async def test_a_private_agent_refuses_a_narrow_precision_and_names_the_key_past_a_bound(mosquitto):
    async with Agent(1, broker=mosquitto.url, private=True) as agent:
        with pytest.raises(InputError, match="masks cancel only if nothing is rounded"):
            await agent.average(1.0, precision="int8")
        with pytest.raises(InputError, match=r"\['bn.num_batches_tracked'\] is past its bound"):
            await agent.average({"w": [0.5], "bn.num_batches_tracked": 11}, bound=10)


@pytest.mark.slow
async def test_the_commands_take_a_precision(ringavg, mosquitto):
    flags = (1, 2.5, 300, "--precision", "bfloat16", "--json")
    run, simulated = ringavg("run", *flags), ringavg("simulate", *flags)
    ring = ProcessRing(ringavg, mosquitto.url)
    ring.coordinator(2)
    # The nearest bfloat16 to 0.1 is 205/2048.
    agents = [ring.agent(id, x, "--precision", "bfloat16") for id, x in ((1, 0), (2, 0.1))]
    await all_print(agents, 205 / 4096)
    averages = {(await command.exits()).lines[0]["average"] for command in (run, simulated)}
    assert len(averages) == 1 and averages <= {101, 101.5}
    await ringavg("run", *flags, "--exact").fails(2, "exact")


@pytest.mark.parametrize("precision", [None, "float32"])
async def test_infinities_and_none_pass_through_only_if_all_have_them(mosquitto, precision):
    def value(id, **changes):
        return {"mask": np.array([-np.inf, id, np.inf], "f4"), "grad": None, "g": [None]} | changes

    async with library_ring(mosquitto.url, 2) as (one, two):

        def both(**changes):
            values = (value(1, **changes), value(2))
            return together(
                *map(lambda a, v: a.average(v, precision=precision), (one, two), values)
            )

        for mean in await both():
            assert mean["mask"].tolist() == [-math.inf, 1.5, math.inf]
            assert (mean["grad"], mean["g"]) == (None, [None])
        for mask in ([-np.inf, np.inf, np.inf], [np.inf, 1, np.inf], [0, 1, 0]):
            errors = await both(mask=np.array(mask, "f4"))
            assert all(isinstance(e, MismatchError) and "['mask']" in str(e) for e in errors)
            assert isinstance(errors[1], InputError) and "infinities" in str(errors[0])
        for error in await both(grad=np.zeros(0)):
            assert "agent 1 has numbers at ['grad'], but agent 2 has value None" in str(error)
        assert "NaN" in str((await both(mask=np.array([-np.inf, np.nan, np.inf])))[0])
        assert "over 100,000 items" in str((await both(grad=itertools.count()))[0])


async def test_a_lone_infinity_beside_an_integer_column_is_named_in_a_narrow_precision(embedded):
    tables = [pd.DataFrame({"n": [5], "x": [x]}) for x in (math.inf, 1.0)]
    async with library_ring(embedded.url, 2) as agents:
        calls = (a.average(t, precision="float32") for a, t in zip(agents, tables, strict=True))
        assert list(map(type, await together(*calls))) == [LoneInfinityError, MismatchError]


@pytest.mark.slow
@pytest.mark.parametrize("precision", [None, "bfloat16"])
async def test_a_model_loads_its_average_as_it_is(mosquitto, torch, precision):
    def model(id):
        layers = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2))
        layers.append(torch.nn.Linear(2, 2, dtype=torch.bfloat16))
        layers.append(torch.ao.quantization.MinMaxObserver(eps=2**-12))
        layers.register_buffer("mask", torch.full((2, 2), -math.inf, dtype=torch.bfloat16).triu(1))
        for parameter in layers.parameters():
            torch.nn.init.constant_(parameter, id)
        layers[1].num_batches_tracked += 100_000 * id + 1
        return layers

    models = {id: model(id) for id in (1, 2)}
    async with library_ring(mosquitto.url, 2) as agents:

        def average(part):
            return together(*(a.average(part(models[a.id]), precision=precision) for a in agents))

        parameters = (await average(lambda own: own.parameters()))[0]
        assert [p.dtype for p in parameters] == [p.dtype for p in models[1].parameters()]
        assert all((parameter == 1.5).all() for parameter in parameters)
        assert (await average(lambda own: [p.grad for p in own.parameters()]))[0] == [None] * 6
        (own := models[1]).load_state_dict((await average(lambda own: own.state_dict()))[0])
    assert (own[3].eps, own[3].min_val, own[1].num_batches_tracked) == (2**-12, math.inf, 150_001)
    assert own.mask.tolist() == [[0, -math.inf], [0, 0]] and (own[2].weight == 1.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("precision", [None, "int8"])
@pytest.mark.parametrize("name", ["cuda", "mps"])
async def test_a_tensor_goes_back_to_its_device(mosquitto, torch, precision, name, monkeypatch):
    """With no accelerator to test on, a subclass stands in for a tensor that numpy cannot read."""

    class Elsewhere(torch.Tensor):
        device = torch.device(name)

        def cpu(self):
            return self.as_subclass(torch.Tensor)

        def __deepcopy__(self, memo):
            return self.cpu().clone().as_subclass(Elsewhere)

        def __array__(self, *arguments, **keywords):
            raise TypeError("it is not on the CPU")

        def __array_wrap__(self, array):
            return torch.from_numpy(array)

    Elsewhere.__module__, Elsewhere.__name__ = "torch", "Tensor"

    def to(tensor, where, convert=torch.Tensor.to):
        is_move = str(where) == name
        if is_move and (name, tensor.dtype) == ("mps", torch.float64):
            raise TypeError("the MPS framework doesn't support float64")
        return tensor.as_subclass(Elsewhere) if is_move else convert(tensor, where)

    monkeypatch.setattr(torch.Tensor, "to", to)
    async with library_ring(mosquitto.url, 1) as (agent,):
        for turn, dtype in enumerate((torch.float32, torch.bfloat16)):
            own = torch.ones(3, dtype=dtype).to(Elsewhere.device)
            _, state = await agent.sync(own, turn=turn)
            for got in (state, await agent.average(own, precision=precision, turn=turn)):
                assert (got.device.type, got.dtype) == (name, dtype)
                assert got.cpu().tolist() == pytest.approx([1] * 3)
        count = torch.tensor(2**24 + 1).to(Elsewhere.device)  # As BatchNorm keeps one.
        got = await agent.average(count, precision=precision, turn=2)
        assert (got.device.type, got.cpu().item()) == ("cpu" if name == "mps" else name, 2**24 + 1)


@pytest.mark.parametrize(
    ("keywords", "variables", "mean"),
    [
        ({}, {}, 0.5),
        ({"exact": False}, {}, 0),
        ({"precision": "float64"}, {}, 0),
        ({}, {"RINGAVG_PRECISION": "float64"}, 0),
        ({}, {"RINGAVG_BOUND": "1e17"}, 0),
        ({"exact": True}, {"RINGAVG_BOUND": "1", "RINGAVG_PRECISION": "int8"}, 0.5),
    ],
)
async def test_a_small_value_is_exact_unless_told_otherwise(
    mosquitto, monkeypatch, keywords, variables, mean
):
    for name, text in variables.items():
        monkeypatch.setenv(name, text)
    values, seen = [1e16, 1.0, -1e16, 1.0], []

    def each(id):
        return {"on_round": lambda _, seats: seen.append(seats[0][0])} if id == 1 else {}

    async with library_ring(mosquitto.url, 4, each) as agents:
        means = await together(*(a.average(values[a.id - 1], **keywords) for a in agents))
        assert (means, seen) == ([mean] * 4, [1e16, 5e15, mean])
        sums = await together(*(a.sum(values[a.id - 1], **keywords) for a in agents))
        assert sums == [4 * mean] * 4


async def test_the_widest_exact_numbers_pass_a_small_message_limit(mosquitto):
    values = {1: [1.7e308, 5e-324], 2: [-1.7e308, 5e-324], 3: [3.0, 5e-324]}
    async with library_ring(mosquitto.url, 3, max_message_bytes=4000) as agents:
        for weight in (1.7e308, 5e-324):
            means = await together(*(a.average(values[a.id] * 128, weight=weight) for a in agents))
            assert means == [[1, 5e-324] * 128] * 3


async def test_a_rounded_extreme_fails_a_named_turn_for_all(mosquitto):
    async with library_ring(mosquitto.url, 3, min_agents=2) as agents:
        for error in await together(*(a.max(2**60 + (a.id == 2), turn=0) for a in agents)):
            assert isinstance(error, UndefinedError) and "past 2**53" in str(error)
        assert await together(*(a.max(a.id, turn=1) for a in agents)) == [3] * 3
