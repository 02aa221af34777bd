"""Private federated training of a classifier for handwritten digits.

Each agent holds a different number of images. Nobody is sent another's images, gradient or count,
and the hub does not see the model. All end with the model that central training on all the images
gives.

    ringavg launch -n 4 --private -- python examples/federated.py

With `--min-agents 3 --grace 1`, training goes on without a worker that is slow, broken or dead. One
that comes back takes the model from the others. One that stays away takes its images with it, and
the rest reach the central model of theirs. A private ring needs at least three members. They can
estimate the gradient of an absent worker, by comparing the means with and without it.

A ring that is not private can send the gradients in an eighth of the bytes:

    RINGAVG_PRECISION=int8 ringavg launch -n 4 -- python examples/federated.py

The images are the UCI set of E. Alpaydin and C. Kaynak, as scikit-learn ships it, which comes with
the `examples` extra.
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax
from sklearn.datasets import load_digits

from ringavg import AgentLeftError, AverageError, BlockingAgent, InputError

Array = NDArray[np.float64]

PENALTY = 0.01
TRAINING_IMAGES = 1500
# Nesterov's accelerated gradient descent.
TURNS, RATE, MOMENTUM = 120, 0.8, 0.84


def digits() -> tuple[Array, NDArray[np.int64]]:
    """Each image is 64 pixels from 0 to 1, and a 1 for the intercept."""
    pixels, labels = load_digits(return_X_y=True)
    return np.column_stack([pixels / 16, np.ones(len(pixels))]), labels


def own_rows(agent: int, size: int) -> slice:
    """Stands in for an owner's own data: ever larger shares of the images."""
    return slice(*(TRAINING_IMAGES * id**2 // size**2 for id in (agent - 1, agent)))


def train(agent: BlockingAgent, images: Array, labels: NDArray[np.int64]) -> Array:
    # The optimiser's velocity is part of the state, since a worker that comes back needs it too.
    turn, model, velocity = 0, np.zeros((65, 10)), np.zeros((65, 10))
    while turn < TURNS:
        try:
            turn, (model, velocity) = agent.sync((model, velocity), turn=turn)
            ahead = model + MOMENTUM * velocity
            own = images.T @ (softmax(images @ ahead, axis=1) - np.eye(10)[labels]) / len(images)
            mean = agent.average(own, weight=len(images), bound=1, turn=turn)
            velocity = MOMENTUM * velocity - RATE * (mean + PENALTY * ahead)
            model = model + velocity
        except (AverageError, InputError) as error:  # A NaN is an InputError, at its owner only.
            print(f"no step in turn {turn}: {error}", file=sys.stderr)
        turn += 1
    return model


def main(model_file: str | None = None) -> None:
    images, labels = digits()
    with BlockingAgent() as agent:
        rows = own_rows(agent.id, agent.ring_size)
        try:
            model = train(agent, images[rows], labels[rows])
        except AgentLeftError:
            print("the others have left")
            return
    is_right = (images @ model).argmax(axis=1) == labels
    print(
        f"{len(images[rows])} images; the shared model gets "
        f"{is_right[TRAINING_IMAGES:].mean():.1%} of the test images right"
    )
    if model_file and agent.members[:1] == (agent.id,):
        np.save(model_file, model)


if __name__ == "__main__":
    main(*sys.argv[1:])
