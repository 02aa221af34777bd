"""The examples that are built on `loop`, against central solutions and under faults."""

import importlib
import itertools
import signal
import time

import numpy as np
import pytest
import watched
from watched import versions, yielded

from ringavg import launch
from support import lacking, pack, until
from support.processes import all_gone

pytestmark = pytest.mark.slow

ONE_THREAD = {"OMP_NUM_THREADS": "1"}
# Longer than a test may take. So the slow are waited for, and a ring that waits for the dead fails.
FOR_EVER_S = 600


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(watched.EXAMPLES)
    return importlib.import_module


@pytest.fixture
def tell(ringavg, tmp_path):
    """Launch an example in a story, with state folders."""

    def tell(name, story, *flags):
        flags += ("--fast", "--timeout", FOR_EVER_S, "--state-dir", "state")
        return ringavg(
            "launch", *flags, "--", *watched.command(name, story), cwd=tmp_path, env=ONE_THREAD
        )

    return tell


def line_ups(states):
    return [members for members, _ in itertools.groupby(s.members for s in states.values())]


async def test_periodic_dispatch_goes_on_after_a_power_cut_and_a_death(tell, tmp_path):
    first = tell("periodic", watched.LosesGenerator, "-n", 3)
    await until(lambda: 18 in versions(tmp_path), "18 steps")
    family = first.descendants()
    first.kill()
    await all_gone(family)
    newest = max(before := yielded(tmp_path))
    # At equal marginal cost, 50 (p - 1.25) + 25 (p - 1.5) + 50 / 3 (p - 1.75) = 25 + 30 + 35.
    # The first of those would be 56.7 MW, so no generator is at its limit.
    price = (90 + 62.5 + 37.5 + 87.5 / 3) / (75 + 50 / 3)
    assert before[newest].state == pytest.approx(price, abs=1e-5)

    for path in tmp_path.glob("*.state"):
        path.unlink()
    done = await tell("periodic", watched.LosesGenerator, "-n", 3, "--min-agents", 2).exits()
    after = yielded(tmp_path)
    assert min(after) >= newest and after.get(newest, before[newest]) == before[newest]
    # Generators 1 and 2 meet their own loads: 50 (p - 1.25) + 25 (p - 1.5) = 25 + 30.
    assert after[50] == ((1, 2), pytest.approx(155 / 75, abs=1e-6))
    assert "[1] price 2.0667 $/MWh, output 40.83 MW" in done.out


def central_classifier(images, labels):
    from sklearn.linear_model import LogisticRegression

    penalty = {"C": 1 / (0.01 * len(images)), "fit_intercept": False}
    return LogisticRegression(**penalty, tol=1e-9, max_iter=999).fit(images, labels).coef_.T


@pytest.mark.parametrize(
    ("private", "precision", "least", "most"),
    [(True, "float64", 0, 1e-4), (False, "int8", 1e-4, 0.02)],
)
def test_federated_training_matches_central_training(
    example, monkeypatch, private, precision, least, most
):
    monkeypatch.setenv("RINGAVG_PRECISION", precision)
    federated = example("federated")
    images, labels = federated.digits()

    def work(agent):
        rows = federated.own_rows(agent.id, 3)
        return federated.train(agent, images[rows], labels[rows])

    (model,) = np.unique(launch(work, 3, fast=True, private=private), axis=0)
    assert least <= abs(model - central_classifier(images[:1500], labels[:1500])).max() < most


@pytest.mark.alone
async def test_private_federated_training_survives_nan_a_restart_and_a_death(
    example, tell, tmp_path
):
    flags = ("-n", 6, "--private", "--min-agents", 3, "--grace", FOR_EVER_S)
    done = await tell("federated", watched.BrokenWorkers, *flags).exits()
    states = yielded(tmp_path)
    everyone, first, second = (1, 2, 3, 4, 5, 6), (1, 2, 3), (4, 5, 6)
    assert line_ups(states) == [everyone, second, everyone, second, everyone, first]

    images, labels = example("federated").digits()
    model = states[120].state["model"]
    assert abs(model - central_classifier(images[:375], labels[:375])).max() < 0.01
    accuracy = ((images @ model).argmax(axis=1) == labels)[1500:].mean()
    assert accuracy > 0.8 and done.out.count(f"gets {accuracy:.1%} of") == 5


@pytest.fixture
def torch():
    try:
        import torch
    except ImportError:
        lacking("PyTorch")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    yield torch
    torch.set_num_threads(threads)


class CentralDiloco:
    """Three workers in one process, each with a lasting Adam, and the outer rule written out."""

    def __init__(self, torch, diloco):
        self.torch, (self.images, self.labels) = torch, diloco.digits()
        self.models = {id: diloco.network() for id in (1, 2, 3)}
        self.adams, self.velocity = {}, {}
        for id in self.models:
            self.restart(id)

    def restart(self, id):
        self.adams[id] = self.torch.optim.Adam(self.models[id].parameters(), lr=0.003)

    def train(self, id, weights, version):
        torch, model, adam = self.torch, self.models[id], self.adams[id]
        model.load_state_dict(weights)
        order = torch.Generator().manual_seed(1000 * version + id)
        for rows in 3 * torch.randint(500, (10, 32), generator=order) + id - 1:
            adam.zero_grad()
            torch.nn.functional.cross_entropy(
                model(self.images[rows]), self.labels[rows]
            ).backward()
            adam.step()
        return model.state_dict()

    def step(self, weights, version, members):
        """Gives the new weights, and the most by which int8 may have moved any of them."""
        trained = [self.train(id, weights, version) for id in members]
        new = {name: sum(own[name] for own in trained) / len(members) for name in weights}
        largest = 0.0
        for name, _ in self.models[1].named_parameters():
            largest = max(largest, *((weights[name] - own[name]).abs().max() for own in trained))
            gradient = weights[name] - new[name]
            self.velocity[name] = 0.7 * self.velocity.get(name, 0) + gradient
            new[name] = weights[name] - 0.7 * (gradient + 0.7 * self.velocity[name])
        # The manual's bound is m + 1 roundings of 1/250, which the outer step then scales.
        return new, 0.7 * (1 + 0.7) * (len(members) + 1) / 250 * largest

    def check(self, start, states, restarts=None):
        """Each state is the central step from the one before, to within the error of int8."""
        before, worst = start, 0.0
        for version, (members, state) in enumerate(states):
            if id := (restarts or {}).get(version):
                self.restart(id)
            expected, bound = self.step(before, version, members)
            error = max((state["model"][name] - expected[name]).abs().max() for name in expected)
            assert error <= bound, f"version {version + 1}"
            before, worst = state["model"], max(worst, error)
            outer = [own["momentum_buffer"] for own in state["outer"]["state"].values()]
            self.velocity = dict(zip(self.velocity, outer, strict=True))
        assert worst > 1e-5, "nothing has been rounded to int8"

    def accuracy(self, weights):
        self.models[1].eval().load_state_dict(weights)
        is_right = self.models[1](self.images[1500:]).argmax(1) == self.labels[1500:]
        return is_right.double().mean().item()


def test_diloco_matches_one_process_and_learns(example, torch):
    diloco = example("diloco")
    start, (images, labels) = diloco.network().state_dict(), diloco.digits()
    workers = [diloco.Worker(i + 1, images[i:1500:3], labels[i:1500:3]) for i in range(3)]

    def work(agent):
        worker, states = workers[agent.id - 1], []
        worker.model.load_state_dict(start)
        for state in agent.loop(worker.step, worker.shared_state(), steps=10):
            worker.adopt(state)
            states.append(((1, 2, 3), state))
        return states

    states, *others = launch(work, 3, fast=True)
    assert all(pack(other) == pack(states) for other in others)
    CentralDiloco(torch, diloco).check(start, states)

    central, weights = CentralDiloco(torch, diloco), start
    for version in range(10):
        weights, _ = central.step(weights, version, (1, 2, 3))
    accuracy = central.accuracy(states[-1][1]["model"])
    assert accuracy > 0.85 and accuracy == pytest.approx(central.accuracy(weights), abs=0.015)


async def test_diloco_replicas_end_the_same_after_overflows_a_kill_and_a_restart(
    example, torch, tell, tmp_path
):
    running = tell("diloco", watched.Overflows, "-n", 3, "--min-agents", 2, "--grace", FOR_EVER_S)
    diloco = example("diloco")
    start, central = diloco.network().state_dict(), CentralDiloco(torch, diloco)
    await running.exits()
    states = yielded(tmp_path)
    assert all(20 in versions(tmp_path, id) for id in (1, 2, 3))
    everyone = (1, 2, 3)
    assert line_ups(states) == [everyone, (2, 3), everyone, (2, 3), everyone, (1, 3), everyone]
    central.check(start, states.values(), restarts={6: 2})
    assert central.accuracy(states[20].state["model"]) > 0.88


LIMIT_KW, FALLBACK_KW = 24.0, 2.0


class Street:
    """Homes and a hub as processes, and a meter that reads only the chargers."""

    def __init__(self, ringavg, broker, folder, size, story, **env):
        self.ringavg, self.broker, self.folder, self.story = ringavg, broker, folder, story
        self.ids, self.homes = range(1, size + 1), {}
        self.env = ONE_THREAD | {"RINGAVG_BROKER": broker.url, "RINGAVG_SIZE": str(size), **env}
        self.start_coordinator()
        for id in self.ids:
            self.start_home(id)

    def start_coordinator(self):
        size = len(self.ids)
        flags = ("--size", size, "--min-agents", (size + 1) // 2, "--forever", "--fast")
        place = ("--broker", self.broker.url, "--state-dir", self.folder / "hub")
        self.coordinator = self.ringavg("coordinator", *flags, *place)

    def start_home(self, id):
        env = self.env | {"RINGAVG_ID": str(id), "RINGAVG_STATE_DIR": f"home-{id}"}
        program = watched.command("chargers.main", self.story)
        self.homes[id] = self.ringavg.start(*program, cwd=self.folder, env=env)

    def commands(self, id):
        """Rows of: when it was given, the setpoint, and the end of its lease."""
        path = self.folder / "wallboxes" / str(id)
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        return np.array([[0, FALLBACK_KW, 0], *(line.split() for line in lines)], float)

    @staticmethod
    def drawn_kw(commands, moments):
        _, kw, ends = commands[np.searchsorted(commands[:, 0], moments, side="right") - 1].T
        return np.where(moments < ends, kw, FALLBACK_KW)

    def peak_kw(self):
        """A draw changes only at a command or at the end of a lease, so this misses no instant."""
        now, chargers = time.monotonic(), [self.commands(id) for id in self.ids]
        moments = np.concatenate(chargers)[:, [0, 2]].clip(0, now).ravel()
        return sum(self.drawn_kw(commands, moments) for commands in chargers).max()

    def central_kw(self, present):
        from scipy.optimize import LinearConstraint, minimize

        cars = [(11.0, 1.5), (22.0, 0.6), (11.0, 1.2), (7.4, 3.0), (11.0, 1.7), (3.7, 1.0)]
        wanted, urgency = np.array(cars[: len(self.ids)]).T
        bounds = [
            (FALLBACK_KW, wanted[id - 1] if id in present else FALLBACK_KW) for id in self.ids
        ]
        return minimize(
            lambda kw: urgency @ (wanted - kw) ** 2,
            np.full(len(wanted), FALLBACK_KW),
            bounds=bounds,
            constraints=LinearConstraint(np.ones(len(wanted)), ub=LIMIT_KW),
        ).x

    async def settles(self, *present):
        """Wait until the chargers draw what a central solver gives these homes."""
        best = pytest.approx(self.central_kw(present), abs=0.02)
        await until(
            lambda: [self.drawn_kw(self.commands(id), time.monotonic()) for id in self.ids] == best,
            f"the best shares for homes {present}",
        )


async def test_chargers_reach_the_best_shares_and_never_pass_the_limit(
    ringavg, mosquitto, tmp_path
):
    story = watched.FreezesWithAGrant
    street = Street(ringavg, mosquitto, tmp_path, 6, story, RINGAVG_PRIVATE="1")
    await street.settles(1, 2, 3, 4, 5, 6)

    street.homes[5].kill()
    await street.settles(1, 2, 3)

    # Home 2 wakes with a large grant, long after its power has gone to the other group.
    (tmp_path / "2.freeze").touch()
    street.start_home(5)
    await street.settles(4, 5, 6)
    street.homes[2].signal(signal.SIGCONT)
    await street.settles(1, 2, 3, 4, 5, 6)

    street.coordinator.signal(signal.SIGSTOP)
    await street.settles()
    for process in (street.coordinator, mosquitto, street.homes[1]):
        process.kill()
    await mosquitto.start()
    street.start_coordinator()
    await street.settles(4, 5, 6)
    assert LIMIT_KW - 0.1 < street.peak_kw() <= LIMIT_KW + 1e-9


@pytest.mark.parametrize("story", [watched.NoReserve, watched.NoLease, watched.NoHandover])
async def test_chargers_pass_the_limit_without_any_one_safeguard(
    ringavg, mosquitto, tmp_path, story
):
    street = Street(ringavg, mosquitto, tmp_path, 3, story)
    await street.settles(1, 2, 3)
    street.homes[3].kill()
    await until(lambda: street.peak_kw() > LIMIT_KW + 1, "an overload")
