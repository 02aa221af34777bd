"""Programs that keep their own checkpoints go on from the newest after a power cut."""

import json
import signal
import sys
from pathlib import Path

import pytest

from ringavg.protocol.messages import Chunk, Report, State
from ringavg.protocol.turns import Turn
from support import until
from support.wiretap import Wiretap

IDS = (1, 2, 3, 4)

# Dual ascent. Generator i makes i MW for each unit of the price, and has a load of 10 + i MW.
# Each line of input allows one average, and says whether its checkpoint reaches the disk.
PROGRAM = """
import json, pathlib, sys
from ringavg import BlockingAgent

with BlockingAgent(int(sys.argv[1]), broker=sys.argv[2]) as agent:
    path = pathlib.Path(f"{agent.id}.json")
    turn, price = json.loads(path.read_text()) if path.exists() else (0, 0.0)
    while True:
        turn, price = agent.sync(price, turn=turn)
        print(json.dumps(["synced", turn, price]), flush=True)
        order = input()
        price += 0.1 * agent.average(10 + agent.id - agent.id * price, turn=turn, exact=True)
        turn += 1
        if order == "save":
            path.with_suffix(".new").write_text(json.dumps([turn, price]))
            path.with_suffix(".new").replace(path)
        print(json.dumps(["stepped", turn, price]), flush=True)
"""


def central_price(steps):
    """The mean shortfall is 12.5 - 2.5 p, so each step closes a quarter of the gap to 5."""
    return 5 * (1 - 0.75**steps)


class Plant:
    """Agents 1 and 2, and the coordinator, are behind the first wiretap; 3 and 4 the second."""

    def __init__(self, ringavg, broker, taps, folder):
        self._ringavg, self._broker, self.taps, self._folder = ringavg, broker, taps, folder

    def switch_on(self):
        flags = ("--size", 4, "--barrier", "final", "--broker", self.taps[0].url)
        self._coordinator = self._ringavg("coordinator", *flags)
        self.agents = [
            self._ringavg.start(
                sys.executable, "-c", PROGRAM, id, self.taps[id > 2].url, cwd=self._folder
            )
            for id in IDS
        ]

    async def cut_power(self):
        processes = [self._broker.process, self._coordinator, *self.agents]
        for process in processes:  # First, so that none can act on the death of another.
            process.signal(signal.SIGSTOP)
        for process in processes:
            process.kill()
        await self._broker.start()
        for tap in self.taps:
            tap.heal()

    def said(self, word, turn):
        """By id: the price that each agent has printed with this word and turn."""
        lines = ((id, line) for id in IDS for line in self.agents[id - 1].lines)
        return {id: line[2] for id, line in lines if line[:2] == [word, turn]}

    async def agree_at(self, turn):
        def latest():
            return [(agent.lines or [[None]])[-1] for agent in self.agents]

        await until(lambda: all(a[0] == "synced" and a[1] >= turn for a in latest()), "a sync")
        price = latest()[0][2]
        assert latest() == [["synced", turn, price]] * 4
        assert price == pytest.approx(central_price(turn), abs=1e-12)

    def step(self, savers=IDS, lose=lambda seen: False, taps=(0, 1)):
        for tap in self.taps:
            tap.seen.clear()
            tap.lost.clear()
        for index in taps:
            self.taps[index].lose(lose)
        for id in IDS:
            self.agents[id - 1].feed("save" if id in savers else "forget")

    def checkpointed_turns(self):
        return [json.loads((self._folder / f"{id}.json").read_text())[0] for id in IDS]


def is_chunk(seen):
    return isinstance(seen.message, Chunk)


def is_finish(seen, turn):
    report = seen.message
    return (
        isinstance(report, Report)
        and report.position.final
        and report.call.turn == Turn((turn,), True)
    )


def finishers(messages, turn):
    return {seen.sender for seen in messages if is_finish(seen, turn)}


async def nobody_has_finished(plant, turn):
    plant.step(lose=is_chunk)
    await until(lambda: all(tap.lost for tap in plant.taps), "the inputs to go out")
    assert not finishers(plant.taps[0].seen, turn)
    return [turn] * 4


async def some_have_finished(plant, turn):
    plant.step(lose=lambda seen: is_chunk(seen) and seen.message.exchange == 2, taps=[0])
    await until(lambda: finishers(plant.taps[0].seen, turn), "an agent to finish")
    assert finishers(plant.taps[0].seen, turn) <= {"3", "4"}
    return [turn] * 4


async def all_have_finished_with_no_verdict(plant, turn):
    plant.step(lose=lambda seen: is_finish(seen, turn))
    await until(lambda: len(finishers(plant.taps[0].lost, turn)) == 4, "all to finish")
    return [turn] * 4


async def some_have_heard_the_verdict(plant, turn):
    def is_verdict(seen):
        verdict = isinstance(seen.message, State) and seen.message.verdict
        return verdict and verdict.turn == Turn((turn,), True)

    plant.step(lose=is_verdict, taps=[0])
    await until(lambda: plant.said("stepped", turn + 1).keys() == {3, 4}, "two results")
    return [turn, turn, turn + 1, turn + 1]


async def all_have_heard_and_one_has_a_checkpoint(plant, turn):
    plant.step(savers=[4])
    await until(lambda: len(plant.said("stepped", turn + 1)) == 4, "four results")
    return [turn, turn, turn, turn + 1]


@pytest.mark.slow
async def test_a_power_cut_at_each_point_of_a_commit(ringavg, mosquitto, tmp_path):
    """The agents that fall behind have the lowest ids, which would win a tie in `sync`."""
    async with Wiretap(mosquitto) as first, Wiretap(mosquitto) as second:
        plant, turn = Plant(ringavg, mosquitto, (first, second), tmp_path), 0
        plant.switch_on()
        await plant.agree_at(turn)
        for reach_point in (
            nobody_has_finished,
            some_have_finished,
            all_have_finished_with_no_verdict,
            some_have_heard_the_verdict,
            all_have_heard_and_one_has_a_checkpoint,
        ):
            print(reach_point.__name__)
            plant.step()
            await plant.agree_at(turn := turn + 1)
            turns = await reach_point(plant, turn)
            await plant.cut_power()
            assert plant.checkpointed_turns() == turns
            plant.switch_on()
            await plant.agree_at(turn := max(turns))
        for agent in plant.agents:
            agent.feed(*["save"] * (100 - turn))
        await plant.agree_at(100)
        assert plant.said("synced", 100) == pytest.approx(dict.fromkeys(IDS, 5), abs=1e-11)


class PeriodicRing:
    """Five copies of examples/periodic.py as version 0.3 had it, of which three are needed."""

    def __init__(self, ringavg, broker, folder, timeout_s):
        self._ringavg, self._broker, self._folder = ringavg, broker, folder
        self._rules = ("--size", 5, "--min-agents", 3, "--grace", 0.03, "--timeout", timeout_s)
        self.processes = {}
        self._steps = dict.fromkeys(range(1, 6), 0)

    def start(self, *names):
        env = {"RINGAVG_BROKER": self._broker.url}
        for name in names:
            if name == "coordinator":
                self.processes[name] = self._ringavg("coordinator", *self._rules, env=env)
            else:
                program = (sys.executable, Path(__file__).with_name("periodic_of_0_3.py"))
                own = env | {"RINGAVG_ID": str(name)}
                self.processes[name] = self._ringavg.start(*program, self._folder, 10**6, env=own)

    def kill(self, *names):
        for name in names:
            self.processes[name].signal(signal.SIGSTOP)
        for name in names:
            self.processes[name].kill()

    def steps(self, *ids):
        """The step in each of these checkpoints. No checkpoint may ever fall."""
        for id, before in self._steps.items():
            if (path := self._folder / f"{id}.json").exists():
                self._steps[id] = json.loads(path.read_text())[1]["step"]
                assert self._steps[id] >= before, f"agent {id} has overwritten step {before}"
        return [self._steps[id] for id in ids]


@pytest.mark.slow
@pytest.mark.parametrize("hub_dies", [False, True])
async def test_a_sleeper_does_not_take_the_ring_back_to_its_step(
    ringavg, mosquitto, tmp_path, hub_dies
):
    # A hub that lives on ends the ring unless agents 1 and 2 start again within its timeout.
    timeout_s = 3 if hub_dies else 6
    ring, first_back = PeriodicRing(ringavg, mosquitto, tmp_path, timeout_s), (1, 2, 5)
    ring.start("coordinator", 1, 2, 3, 4, 5)
    await until(lambda: min(ring.steps(5)) >= 2, "agent 5 to take part")
    ring.processes[5].signal(signal.SIGSTOP)
    await until(lambda: min(ring.steps(1, 2, 3, 4)) >= ring.steps(5)[0] + 10, "the rest to go on")
    ring.kill(1, 2, 3, 4, *["coordinator"] * hub_dies)
    reached = max(ring.steps(1, 2))
    if hub_dies:
        mosquitto.kill()
        await mosquitto.start()
        ring.start("coordinator")
    ring.processes[5].signal(signal.SIGCONT)
    ring.start(1, 2)
    if hub_dies:  # The sleeper alone remembers the job, which therefore ends by name.
        await ring.processes["coordinator"].fails(1, "start all agents again")
        ring.kill(*first_back)
        ring.start("coordinator", 1, 2, 3, 4, 5)
    await until(lambda: min(ring.steps(*first_back)) > reached, "the ring to go on")
