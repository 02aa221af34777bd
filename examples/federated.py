"""Private federated training of a classifier for handwritten digits.

Each agent holds a different number of images, of only a few of the digits. Nobody sees another's
images, gradient or count, and the hub does not see the model. All end with the model that central
training on all the images gives.

    ringavg launch -n 4 --private -- python examples/federated.py

The images are the UCI set of E. Alpaydin and C. Kaynak, as scikit-learn ships it, which comes with
the `examples` extra.
"""

import sys

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.datasets import load_digits

from ringavg import BlockingAgent

Array = NDArray[np.float64]

PENALTY = 0.01
TRAINING_IMAGES = 1500


def digits() -> tuple[Array, NDArray[np.int64]]:
    """Each image is 64 pixels from 0 to 1, and a 1 for the intercept."""
    pixels, labels = load_digits(return_X_y=True)
    return np.column_stack([pixels / 16, np.ones(len(pixels))]), labels


def own_rows(labels: NDArray[np.int64], agent: int, size: int) -> NDArray[np.int64]:
    """Stands in for an owner's own data: the images in order of digit, in ever larger shares."""
    first, last = (TRAINING_IMAGES * id**2 // size**2 for id in (agent - 1, agent))
    return np.argsort(labels[:TRAINING_IMAGES], kind="stable")[first:last]


def main(model_file: str | None = None) -> None:
    images, labels = digits()
    with BlockingAgent() as agent:
        rows = own_rows(labels, agent.id, agent.size)
        own, wanted = images[rows], np.eye(10)[labels[rows]]

        def objective(flat: Array) -> tuple[float, Array]:
            logs = log_softmax(own @ flat.reshape(-1, 10), axis=1)
            loss, gradient = -(wanted * logs).sum(), own.T @ (np.exp(logs) - wanted)
            mine = {"loss": loss / len(own), "gradient": gradient.ravel() / len(own)}
            # All get the same bits, so every agent's optimiser takes the same steps.
            mean = agent.average(mine, weight=len(own), bound=1000)
            return mean["loss"] + PENALTY / 2 * flat @ flat, mean["gradient"] + PENALTY * flat

        stop = {"ftol": 0, "gtol": 1e-7}
        found = minimize(objective, np.zeros(650), jac=True, method="L-BFGS-B", options=stop)
    model = found.x.reshape(-1, 10)
    is_right = (images @ model).argmax(axis=1) == labels
    print(
        f"{len(rows)} images of {len(set(labels[rows]))} digits; the shared model gets "
        f"{is_right[TRAINING_IMAGES:].mean():.1%} of the test images right"
    )
    if model_file and agent.id == 1:
        np.save(model_file, model)


if __name__ == "__main__":
    main(*sys.argv[1:])
