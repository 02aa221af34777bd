"""Judges a soak of named turns. A sum itself shows each input that is in it, and its turn."""

import itertools
from collections import defaultdict


def audit(told, published):
    """`told` has each agent process's lines, and `published` the coordinators'. Gives totals."""
    lines, of_kind = list(itertools.chain(*told)), defaultdict(list)
    for line in lines:
        of_kind[line["kind"]].append(line)
    calls = {line["serial"]: line for line in of_kind["call"]}
    sums = [line for line in of_kind["result"] + of_kind["other"] if line["result"]]
    sums += [line | {"result": line["average"]} for line in published]
    inputs = {line["turn"]: _inputs_in(line, calls) for line in sums}
    numbers = _numbers_of(sums)
    _check_answers(lines, inputs)
    _check_syncs(of_kind["sync"], of_kind["offer"], numbers)
    size = max((len(line["result"]) // 2 for line in sums), default=0)
    return {
        "averages": len(inputs),
        "averages that left an agent out": sum(len(calls) < size for calls in inputs.values()),
        "syncs": len({line["turn"] for line in of_kind["sync"]}),
        "stale states mended": sum(
            line["state"]["after"] != line["own"]["after"] for line in of_kind["sync"]
        ),
        "repeats with another input": len(of_kind["other"]),
        "results missed": len(of_kind["missed"]),
    }


def _inputs_in(line, calls):
    """The call of each agent that is in this sum, by id."""
    size, inputs = len(line["result"]) // 2, {}
    lanes = zip(line["result"][:size], line["result"][size:], strict=True)
    for id, (serial, turn) in enumerate(lanes, 1):
        if serial or turn:
            assert turn == line["turn"], f"an input of another turn is in {line}"
            inputs[id] = call = calls.get(serial)
            is_real = call and (call["id"], call["turn"]) == (id, turn)
            assert is_real, f"an input that nobody gave is in {line}"
    if "agents" in line:
        members = [agent["id"] for agent in line["agents"]]
        assert members == list(inputs), f"other members are named than are in {line}"
    return inputs


def _numbers_of(sums):
    """The number of each turn. A turn has one outcome, and turns rise with their numbers."""
    outcomes = {}
    for line in sums:
        first = outcomes.setdefault(line["turn"], outcome := (line["number"], line["result"]))
        assert first == outcome, f"two outcomes for one turn: {first} and {line}"
    numbers = {turn: number for turn, (number, _) in outcomes.items()}
    for before, after in itertools.pairwise(sorted(numbers)):
        assert numbers[before] < numbers[after], f"turns do not rise from {before} to {after}"
    return numbers


def _check_answers(lines, inputs):
    last_words = {}
    for line in lines:
        if line["kind"] in ("offer", "sync") or line["turn"] not in inputs:
            continue
        counted = inputs[line["turn"]].get(line["id"], {})
        is_in = counted.get("life") == line["life"]
        if line["kind"] in ("result", "other") or line.get("counted"):
            assert is_in, f"a call was told of an average that lacks it: {line}"
        if line["kind"] in ("result", "other"):
            is_same = counted["serial"] == line["serial"]
            assert is_same == (line["kind"] == "result"), f"a repeat got the wrong answer: {line}"
        last_words[line["life"], line["turn"]] = (line, is_in)
    # After `counted=False`, only a further call may put an input in.
    for line, is_in in last_words.values():
        assert not (is_in and line.get("counted") is False), f"it counts, though told not: {line}"


def _check_syncs(syncs, offers, numbers):
    offered, states = {repr(line["state"]) for line in offers}, {}
    for line in syncs:
        state = line["state"]
        assert repr(state) in offered, f"a state that nobody gave is in {line}"
        assert states.setdefault(line["turn"], state) == state, f"two states for one sync: {line}"
        # A sync takes a number too. If it alone lies between two sums, the first was the newest.
        if line["held"] and numbers.get(line["turn"]) == line["held"] + 2:
            is_fresh = state["after"] == line["own"]["after"]
            assert is_fresh, f"a stale state has replaced that of a holder: {line}"
