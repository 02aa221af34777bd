"""DiLoCo (Douillard et al. 2023) on a small convolutional network for handwritten digits.

In each step every worker trains the shared model for a while on its own images, with Adam. The mean
of their changes is the outer gradient. It travels in int8, and is applied with Nesterov momentum.

    ringavg launch -n 3 --min-agents 2 --grace 5 --state-dir state/diloco \
        -- python examples/diloco.py

A worker that is late, dies or overflows is left out, and gets the model back from the others. Stop
them all, and the same command goes on from the last step.

- Shared, and so the same bits everywhere: the weights, BatchNorm's statistics and outer momentum.
- A worker's own: Adam's moments. A step trains with a copy, and keeps it only if the step counted,
  so an overflow cannot poison them. A worker that restarts warms them up again.
- Neither: the order of the images follows from the id and the version, so a step can run twice.

It needs `torch` beside the `examples` extra. The images are the UCI set of E. Alpaydin and C.
Kaynak, as scikit-learn ships it.
"""

import copy

import torch
from sklearn.datasets import load_digits
from torch import nn

from ringavg import BlockingAgent

STEPS, INNER_STEPS, BATCH_SIZE = 20, 10, 32
TRAINING_IMAGES = 1500


def digits() -> tuple[torch.Tensor, torch.Tensor]:
    pixels, labels = load_digits(return_X_y=True)
    return torch.Tensor(pixels / 16).view(-1, 1, 8, 8), torch.tensor(labels)


def network() -> nn.Module:
    features = nn.Conv2d(1, 8, 3, bias=False), nn.BatchNorm2d(8), nn.ReLU()
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(8 * 6 * 6, 10))


class Worker:
    def __init__(self, id: int, images: torch.Tensor, labels: torch.Tensor) -> None:
        self.id, self.images, self.labels, self.model = id, images, labels, network()
        self.inner = torch.optim.Adam(self.model.parameters(), lr=0.003)
        self.outer = torch.optim.SGD(self.model.parameters(), lr=0.7, momentum=0.7, nesterov=True)
        self.moments = self.inner.state_dict()

    def shared_state(self, members: tuple[int, ...] = ()) -> dict:
        return {
            "model": self.model.state_dict(),
            "outer": self.outer.state_dict(),
            "members": members,
        }

    def train_alone(self, weights: dict, version: int) -> None:
        self.model.train().load_state_dict(weights)
        self.inner.load_state_dict(copy.deepcopy(self.moments))
        order = torch.Generator().manual_seed(1000 * version + self.id)
        for rows in torch.randint(len(self.images), (INNER_STEPS, BATCH_SIZE), generator=order):
            self.inner.zero_grad()
            nn.functional.cross_entropy(self.model(self.images[rows]), self.labels[rows]).backward()
            self.inner.step()

    def step(self, ring, state: dict) -> dict:
        self.train_alone(state["model"], ring.version)
        parameters = dict(self.model.named_parameters())
        changes = {name: state["model"][name] - trained for name, trained in parameters.items()}
        gradient = ring.average(changes, precision="int8")
        # Statistics are only averaged, since momentum could carry a variance below zero.
        statistics = ring.average(dict(self.model.named_buffers()))

        self.model.load_state_dict(state["model"] | statistics)
        self.outer.load_state_dict(state["outer"])
        for name, parameter in parameters.items():
            parameter.grad = gradient[name]
        self.outer.step()
        return self.shared_state(ring.members)

    def adopt(self, state: dict) -> None:
        self.model.eval().load_state_dict(state["model"])
        if self.id in state["members"]:
            self.moments = self.inner.state_dict()


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    images, labels = digits()
    with BlockingAgent() as agent:
        own = slice(agent.id - 1, TRAINING_IMAGES, agent.ring_size)
        worker = Worker(agent.id, images[own], labels[own])
        for state in agent.loop(worker.step, worker.shared_state(), steps=STEPS):
            worker.adopt(state)
            is_right = worker.model(images[TRAINING_IMAGES:]).argmax(1) == labels[TRAINING_IMAGES:]
            print(f"workers {state['members']}: {is_right.sum() / len(is_right):.1%} right")


if __name__ == "__main__":
    main()
