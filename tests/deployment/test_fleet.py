"""A fleet with TLS on separate hosts is changed by the printed steps, while a loop runs on it."""

import json
import re
from collections import Counter

import pytest

from support.deployed import need_namespaces
from support.walks import ALONE, STAND_INS, run

pytestmark = pytest.mark.slow

LOOP = """
import json, time
from ringavg import AverageError, BlockingAgent

with BlockingAgent(KEYWORDS) as agent:
    while True:
        time.sleep(0.25 - time.time() % 0.25)
        turn = round(time.time() * 4)
        try:
            total = agent.sum(turn + 2**agent.id, exact=True, turn=turn, timeout=1)
            print(json.dumps([turn, total, agent.members]))
        except AverageError:
            pass
"""
HELPERS = """
set -o pipefail
among() { : > mark; lines=$(wc -l < logs/ringavg-agent-1 || echo 0)
  for _ in $(seq 1200); do
    tail -n +$((lines + 1)) logs/ringavg-agent-1 | grep -F ", [$1]]" > /dev/null && return
    sleep 0.05
  done; tail logs/* >&2; return 1; }
# Whether the copy of an agent's folder lets `status` in within so many seconds, or a minute.
gets_in() { (cd "$1"; set -a; . ./ringavg.env; unset RINGAVG_MESH
  ip netns exec host100 ringavg status --timeout ${2:-60} >> $work/status 2>&1); }
set_up() { host=host$1 sh "ring/$2/install.sh"; }
"""
MESH = "--links mesh " + " ".join(f"--host 10.77.0.{id}" for id in (1, 2, 3, 4))


@pytest.mark.parametrize("kind", ["hub", "mesh"])
def test_devices_are_added_retired_and_replaced(tmp_path, kind):
    need_namespaces()
    is_mesh = kind == "mesh"
    (tmp_path / "loop.py").write_text(LOOP.replace("KEYWORDS", 'state_dir="own"' * is_mesh))
    place = MESH if is_mesh else "--size 4 --standby --broker mqtts://10.77.0.100"
    hub = ["set_up 100 broker", "set_up 100 coordinator", "set_up 1 standby"]
    served = "ip netns exec host1 openssl s_client -connect 10.77.0.100:8883 < /dev/null 2>&1"
    new_certificate = [
        "ringavg deploy renew ring | follow",
        f'until {served} | grep -F -- "$(sed -n 2p ring/broker/server.pem)"; do sleep 0.1; done',
        "gets_in ring/viewer; among '1, 3, 4, 5'",
    ]
    steps = [
        *(STAND_INS, HELPERS, "network 5"),
        f"ringavg deploy hosts {place} --min-agents 3 --grace 0.2 --program loop.py --out ring",
        *([] if is_mesh else hub),
        *(f"set_up {id} agent-{id}" for id in (1, 2, 3, 4)),
        "among '1, 2, 3, 4'",
        f"ringavg deploy add ring {'--host 10.77.0.5' * is_mesh} | follow",
        "among '1, 2, 3, 4, 5'",
        "cp -r ring/agent-2 old-2; gets_in old-2",
        "ringavg deploy remove ring --id 2 | follow",
        "among '1, 3, 4, 5'",
        "cp -r ring/agent-4 old-4",
        "ringavg deploy renew ring --id 4 | follow",
        "among '1, 3, 4, 5'",
        *([] if is_mesh else new_certificate),
        "gets_in old-2 3 && exit 1 || gets_in old-4 3 && exit 1 || gets_in ring/agent-4",
        "find /var/lib/ringavg-* /etc/ringavg -name record.ringavg | sort > records",
        "for id in 1 3 4 5; do kill -0 $(cat ringavg-agent-$id.pid); done",
    ]
    run("\n".join(steps), tmp_path, ALONE)

    starts = Counter((tmp_path / "starts").read_text().split())
    # On a mesh, even the renewed agent takes in its new files as it runs.
    assert [starts[f"ringavg-agent-{id}"] for id in range(1, 6)] == [1, 1, 1, 2 - is_mesh, 1]
    assert starts["ringavg-broker"] == (not is_mesh)
    assert "joined       4 of 4: agents 1, 3" in (tmp_path / "status").read_text()
    # Each agent has had one state folder all along, and no coordinator has any.
    records = re.sub("-[0-9a-f]{8}/", "/", (tmp_path / "records").read_text()).split()
    own = "own" if is_mesh else "state"
    assert records == [f"/var/lib/ringavg-agent-{id}/{own}/record.ringavg" for id in range(1, 6)]
    outcomes = {}
    for log in (tmp_path / "logs").glob("*agent*"):
        for line in log.read_text().splitlines():
            if line.startswith("["):
                turn, total, members = json.loads(line)
                assert total == sum(turn + 2**id for id in members)
                assert outcomes.setdefault(turn, members) == members
    assert len(outcomes) >= 4
