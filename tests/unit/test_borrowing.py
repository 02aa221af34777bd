"""A large narrow average works in its caller's arrays, and lets go of them when the call ends."""

import itertools

import numpy as np
import pytest

from ringavg import WithdrawnError
from ringavg.agent.core import Outcome
from ringavg.algorithm.arithmetic import Weighted
from ringavg.algorithm.schedules import Schedule
from ringavg.local.stepping import exchange
from ringavg.protocol.messages import Want
from ringavg.protocol.wire import encode
from ringavg.values.borrowing import Borrowing
from ringavg.values.narrowing import Narrowing
from support.written_out import EPOCH, NUMBER, chunk, control, to_partners, welcomed_agent


@pytest.mark.parametrize(("size", "topology"), [(4, "grid"), (8, "grid"), (6, "ring")])
def test_long_float32_arrays_are_sent_from_the_input_and_finished_in_out(size, topology):
    def value(factor):
        lengths = {"a": 700_001, "bias": 9, "c": 600_000}
        return {key: np.arange(length, dtype="f4") * factor for key, length in lengths.items()}

    def by_path(arrays):
        return {f"[{key!r}]": array for key, array in arrays.items()}

    def bytes_within(data, arrays):
        memory = np.frombuffer(data, np.uint8)
        return len(memory) * any(np.shares_memory(memory, array) for array in arrays.values())

    values, outs = ([value(id * factor) for id in range(size)] for factor in (1, 0))
    how = ("average", 3, None, None, "float32")
    inputs = [
        Borrowing(own, *how, reads_in_place=True, outputs=by_path(out))
        for own, out in zip(values, outs, strict=True)
    ]
    schedule = Schedule(size, "auto", topology)
    plans, traders = zip(*(c.begin(schedule, at) for at, c in enumerate(inputs, 1)), strict=True)
    from_input = into_out = 0
    for round in range(1, plans[0].rounds + 1):
        moves = [plans[0].move(place, round) for place in range(1, size + 1)]
        if not any(moves):
            continue
        offers = [own.offer(move) for own, move in zip(traders, moves, strict=True)]
        from_input += bytes_within(offers[0].lanes, values[0])
        sent = [(bytes(offer.lanes), offer.weight) for offer in offers]
        for own, move in zip(traders, moves, strict=True):
            data, weight = sent[move.partner - 1]
            room = own.room(move, len(data)) or memoryview(bytearray(len(data)))
            room[:] = data
            into_out += bytes_within(room, outs[0])
            own.absorb(move, Weighted.of(room, weight))
    # On a grid the first offer is half of the value, and on this ring a third.
    all_bytes = sum(array.nbytes for array in values[0].values())
    assert from_input == pytest.approx(all_bytes / (2 if topology == "grid" else 3), abs=99)
    assert into_out == all_bytes
    for own, trader, out in zip(inputs, traders, outs, strict=True):
        own.finish_seats(trader, size)
        for key, mean in value((size - 1) / 2).items():
            assert np.allclose(out[key], mean, rtol=1e-6, atol=0)


@pytest.mark.parametrize("is_tied", [False, True])
def test_nothing_is_received_into_an_out_that_two_keys_share(is_tied):
    """Their segments could be under way at once, and each would then pool the other's numbers."""
    own, out = np.ones(600_000, "f4"), np.zeros(600_000, "f4")
    outputs = {"['a']": out, "['b']": out if is_tied else out.copy()}
    how = ("average", None, None, None, "float32")
    given = Borrowing({"a": own, "b": own}, *how, reads_in_place=True, outputs=outputs)
    plan, trader = given.begin(Schedule(2), 1)
    move = plan.move(1, 1)
    room = trader.room(move, trader.max_bytes(move))
    assert np.shares_memory(np.asarray(room), out) != is_tied


@pytest.mark.parametrize("ends_after", range(6))
def test_a_call_may_end_after_any_chunk_and_its_average_still_comes_out_right(ends_after):
    """Agent 2 of 4 has the value x. The others have 2x, 3x and 6x, so the mean is 3x."""
    x = np.arange(120_000, dtype="f4")
    own, out, (low, high) = x.copy(), np.zeros_like(x), np.split(x, 2)
    how = ("average", None, None, None, "float32")
    given = Borrowing(own, *how, reads_in_place=True, outputs={"": out})
    agent = welcomed_agent(given)
    # For each exchange: the partner, and the means and weight that it gets and gives.
    trades = {
        1: (1, (low, 1), (2 * high, 1)),
        2: (3, (1.5 * high, 2), (4.5 * high, 2)),
        3: (1, (3 * high, 4), (3 * low, 4)),
    }

    def chunk_of(step, means, weight, position):
        return chunk(step, given.digest, means.tobytes(), weight, position)

    for count, (step, position) in enumerate(itertools.product(trades, (0, 1))):
        if count == ends_after:
            agent.release_arrays()
            given.keep_copies(may_be_repeated=True)
            given.give_back()
            own[:] = out[:] = -7
        partner, sent, answer = trades[step]
        agent.take_output()
        want = Want(epoch=EPOCH, number=NUMBER, exchange=step, chunks=[position])
        agent.receive(partner, encode(want), 0)
        assert to_partners(agent) == [(partner, chunk_of(step, *sent, position))]
        agent.receive(partner, chunk_of(step, *answer, position), 0)
    verdict = {"epoch": EPOCH, "number": NUMBER, "members": "1-4"}
    agent.receive(0, control("state", stamp=2, verdict=verdict), 0)
    (outcome,) = [event for event in agent.take_output().events if type(event) is Outcome]
    assert np.array_equal(outcome.result.get(), 3 * x) and (out == -7).all()


@pytest.mark.parametrize("is_cut_off", [False, True])
def test_a_finished_agent_sends_nothing_again_from_arrays_that_it_has_lost(is_cut_off):
    """A second Ctrl-C can end a call before the machine hears of the first."""
    own, out = np.ones(1000, "f4"), np.zeros(1000, "f4")
    how = ("average", None, None, None, "float32")
    given = Borrowing(own, *how, reads_in_place=True, outputs={"": out})
    agent, half = welcomed_agent(given), own[:500].tobytes()
    for step, partner, weight in ((1, 1, 1), (2, 3, 2), (3, 1, 4)):
        agent.receive(partner, chunk(step, given.digest, half, weight), 0)
    assert (out == 1).all()
    if is_cut_off:
        given.give_back()
        own[:] = out[:] = -7
    agent.take_output()
    agent.receive(1, encode(Want(epoch=EPOCH, number=NUMBER, exchange=3, chunks=[0])), 0)
    assert to_partners(agent) == ([] if is_cut_off else [(1, chunk(3, given.digest, half, 4))])


@pytest.mark.parametrize("has_copies", [True, False])
def test_an_average_that_has_given_back_its_arrays_goes_on_from_copies_or_not_at_all(has_copies):
    values = [np.arange(2_000_000, dtype="f4") * k for k in (1, 3)]
    mean, out, how = (
        values[0] * 2,
        np.zeros_like(values[0]),
        ("average", None, None, None, "float32"),
    )
    repeat, theirs = (Narrowing(value, *how) for value in values)
    own = Borrowing(values[0], *how, reads_in_place=True, outputs={"": out})
    (plan, first), (_, second) = own.begin(Schedule(2), 1), theirs.begin(Schedule(2), 2)

    def trade(rounds):
        for round in rounds:
            exchange([first, second], [plan.move(place, round) for place in (1, 2)])

    trade([1, 2, 3])
    if has_copies:
        first.copy_seats()
        own.keep_copies(may_be_repeated=True)
    own.give_back()
    assert out[1] == 2 and out[-1] == 0
    values[0][:] = out[:] = -7
    assert own.has_numbers_of(repeat) == has_copies
    if has_copies:
        trade(range(4, plan.rounds + 1))
        assert np.array_equal(own.finish_seats(first, 2).result.get(), mean)
        assert np.array_equal(theirs.finish_seats(second, 2).result, mean)
    else:
        with pytest.raises(WithdrawnError):
            trade([4])
    assert (out == -7).all()
