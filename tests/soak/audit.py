"""Judges a soak from the lines that its processes printed."""

import itertools


def _generation(serial):
    """How often all agents had been restarted together. The next job may count from 1 again."""
    return serial // 10**10


def audit(told, published):
    """`told` has each agent process's lines, and `published` the coordinators'. Gives totals."""
    results, numbers = {}, {}

    def note(number, result, members):
        number = (_generation(max(result)), number)
        steps = {serial % 10**7 for serial in result if serial}
        assert len(steps) == 1 or number[0] % 2, f"mixed steps in average {number}: {result}"
        assert results.setdefault(number, result) == result, f"two outcomes for average {number}"
        lanes = [id for id, serial in enumerate(result, 1) if serial]
        assert members in (None, lanes), f"average {number} names other members than it has"
        for serial in filter(None, result):
            assert numbers.setdefault(serial, number) == number, f"call {serial} counts twice"

    lines = list(itertools.chain(*told))
    for line in published:
        note(line["number"], line["average"], [agent["id"] for agent in line["agents"]])
    for line in lines:
        if line["result"]:
            note(line["number"], line["result"], line.get("members"))
    for line in lines:
        number = (_generation(line["serial"]), line["number"])
        result, is_sure = results.get(number), "may have" not in line.get("error", "")
        is_in = result is None or result[line["id"] - 1] == line["serial"]
        assert is_in or not is_sure, f"a call was told of an average that lacks it: {line}"
        assert numbers.get(line["serial"], number) == number, f"{line} counts twice"
    return {
        "averages": len(results),
        "cancelled calls that counted": sum(
            "error" in line and bool(line["result"]) for line in lines
        ),
        "results missed": sum(line["result"] is None for line in lines),
    }
