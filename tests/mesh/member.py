"""An agent that makes one call for each line that it reads: a turn, a length and a timeout."""

import json
import sys

import numpy as np

from ringavg import BlockingAgent, MissedError

with BlockingAgent(forever=True, **json.loads(sys.argv[1])) as agent:
    print("{}", flush=True)
    for line in sys.stdin:
        turn, length, timeout = json.loads(line)
        own = np.full(length, 1000.0 * turn + 2**agent.id)
        try:
            mean = agent.average(own, turn=turn, timeout=timeout)
            told = {"members": agent.members, "ends": [mean.min(), mean.max()]}
        except MissedError as error:
            told = {"counted": error.counted}
        print(json.dumps(told | {"turn": turn}), flush=True)
