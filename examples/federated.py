"""Private federated training of a classifier for handwritten digits.

Each agent holds a different number of images. Nobody is sent another's images, gradient or count,
and the hub does not see the model. All end with the model that central training on all the images
gives.

    ringavg launch -n 6 --private --min-agents 3 --grace 1 --state-dir state/federated \
        -- python examples/federated.py

Training goes on without a worker that is slow, broken or dead. A private ring leaves out that
worker's whole group of three, since two means that differ by one worker would give its gradient
away. One that comes back gets the model from the others. While a group stays away, the rest move
towards the central model of their own images.

A ring that is not private can send the gradients in an eighth of the bytes:

    RINGAVG_PRECISION=int8 ringavg launch -n 4 -- python examples/federated.py

The images are the UCI set of E. Alpaydin and C. Kaynak, as scikit-learn ships it, which comes with
the `examples` extra.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.datasets import load_digits

from ringavg import BlockingAgent

Array = NDArray[np.float64]

PENALTY = 0.01
TRAINING_IMAGES = 1500
# Nesterov's accelerated gradient descent.
STEPS, RATE, MOMENTUM = 120, 0.8, 0.84


def digits() -> tuple[Array, NDArray[np.int64]]:
    """Each image is 64 pixels from 0 to 1, and a 1 for the intercept."""
    pixels, labels = load_digits(return_X_y=True)
    return np.column_stack([pixels / 16, np.ones(len(pixels))]), labels


def own_rows(agent: int, size: int) -> slice:
    """Stands in for an owner's own data: ever larger shares of the images."""
    return slice(*(TRAINING_IMAGES * id**2 // size**2 for id in (agent - 1, agent)))


def train(agent: BlockingAgent, images: Array, labels: NDArray[np.int64]) -> Array:
    def step(ring, state: dict[str, Array]) -> dict[str, Array]:
        ahead = state["model"] + MOMENTUM * state["velocity"]
        own = images.T @ (softmax(images @ ahead, axis=1) - np.eye(10)[labels]) / len(images)
        mean = ring.average(own, weight=len(images), bound=1)
        velocity = MOMENTUM * state["velocity"] - RATE * (mean + PENALTY * ahead)
        return {"model": state["model"] + velocity, "velocity": velocity}

    # The optimiser's velocity is part of the state, since a worker that comes back needs it too.
    start = {"model": np.zeros((65, 10)), "velocity": np.zeros((65, 10))}
    for state in agent.loop(step, start, steps=STEPS):
        model = state["model"]
    return model


def main() -> None:
    images, labels = digits()
    with BlockingAgent() as agent:
        rows = own_rows(agent.id, agent.ring_size)
        model = train(agent, images[rows], labels[rows])
    is_right = (images @ model).argmax(axis=1) == labels
    print(
        f"{len(images[rows])} images; the shared model gets "
        f"{is_right[TRAINING_IMAGES:].mean():.1%} of the test images right"
    )


if __name__ == "__main__":
    main()
