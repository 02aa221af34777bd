"""The tutorial's three hosts, each in a network namespace. test_docs.py runs its first part."""

import re

import pytest

from support import ROOT, program
from support.deployed import need_namespaces
from support.walks import ALONE, STAND_INS, blocks, run

# The hub is the first host, and the reader's own machine is on the same network.
NETWORK = """
echo "10.77.0.1 pi1.local" >> /etc/hosts
network 3
ip address add 10.77.0.200/24 dev lan
"""
HELPERS = """
eventually() {
  for _ in $(seq 300); do "$@" && return; sleep 0.1; done
  echo "never: $*" >&2; tail logs/* >&2; return 1
}
has_printed() { grep ^step logs/ringavg-agent-$1 | tail -1 | grep -q "$2"; }
fetch() (
  exec 3<> /dev/tcp/127.0.0.1/8321
  printf 'GET %s HTTP/1.0\\r\\nHost: 127.0.0.1:8321\\r\\n\\r\\n' "$1" >&3
  cat <&3
)
has_metric() { fetch /metrics 2> /dev/null | grep -q "^ringavg_$1"; }
"""


@pytest.mark.slow
@pytest.mark.alone
def test_the_loop_is_installed_watched_unplugged_and_updated(tmp_path):
    need_namespaces()
    for name in ("mosquitto", "ip", "setpriv", "useradd"):
        program(name)
    page = (ROOT / "docs" / "tutorial.md").read_text()
    (tmp_path / "price.py").write_text(re.search(r"```python\n(.*?)```", page, re.S)[1])
    _install, _launch, write, hub, agents, journal, dashboard, update = blocks("tutorial.md")
    # The price that balances the ring is the sum of the loads over the sum of the ids.
    steps = [
        *(STAND_INS, NETWORK, HELPERS, write, hub, agents),
        f"{{ {dashboard} }} > logs/dashboard 2>&1 &",
        "eventually has_metric 'healthy.* 1.0$'",
        "eventually has_metric 'average{call=\"shortfall\"'",
        "fetch / > page",
        "eventually has_printed 1 price",  # An average is published before its step has ended.
        f"{{ {journal} }} > journal",
        "ip link set to3 down",
        f"eventually has_printed 1 'price {23 / 3:.2f} from agents (1, 2)'",
        "eventually has_metric 'agent_up{id=\"3\".* 0.0$'",
        "ip link set to3 up",
        f"eventually has_printed 3 'price {36 / 6:.2f} from agents (1, 2, 3)'",
        *(update, agents),
        f"eventually has_printed 3 'price {66 / 6:.2f} from agents (1, 2, 3)'",
    ]
    run("\n".join(steps), tmp_path, ALONE)

    assert "<title>" in (tmp_path / "page").read_text()
    assert re.search(r"^step \d+: price", (tmp_path / "journal").read_text(), re.M)
    steps_seen = set()
    for id in (1, 2, 3):
        log = (tmp_path / "logs" / f"ringavg-agent-{id}").read_text()
        numbers = [int(number) for number in re.findall(r"^step (\d+)", log, re.M)]
        assert numbers == sorted(numbers)
        steps_seen.update(numbers)
    assert min(steps_seen) == 1  # Any one agent may have been late for it.
