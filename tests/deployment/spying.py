"""What someone who reads a broker's traffic learns of a deployment's inputs."""

import json
import struct

from support.exact_lanes import holds_lane

# Each agent's value and weight. The weights are powers of two, so the products are exact.
INPUTS = {1: (8123.4567, 2.0), 2: (-77.7123, 4.0), 3: (0.314159, 0.5), 4: (55.501, 1.0)}
MEAN = sum(x * w for x, w in INPUTS.values()) / sum(w for _, w in INPUTS.values())


def input_flags(folder):
    table = folder / "inputs.json"
    table.write_text(json.dumps([{"x": x, "w": w} for x, w in INPUTS.values()]))
    return ["--file", table, "--weight-column", "w"]


def exposed(traffic):
    """The agents whose value is in these bytes, weighted or not, as float64, a lane or text."""
    return {
        id
        for id, (x, w) in INPUTS.items()
        for number in (x, x * w)
        if struct.pack("<d", number) in traffic
        or repr(number).encode() in traffic
        or holds_lane(traffic, number)
    }
