"""Train the neural estimator and its linear alternative on Vianello's (2010) population of fault currents.

python -m pmu.estimators.design.network [SEED] > pmu/estimators/numbers/neural_weights.json
"""

import json
import sys
from typing import Any

import numpy as np

from pmu.estimators.base import Phasors, cis
from pmu.estimators.neural import FEATURES, WEIGHTS_VERSION, Network, feature_taps
from protocol.kernels import Doubles

CYCLE, SAMPLE_RATE = 64, 3840
NETWORK_SIGNALS, LINEAR_SIGNALS, EPOCHS = 600, 20_000, 1000
NEURONS = {"cosine": 16, "sine": 20}


def population(count: int, rng: np.random.Generator) -> tuple[Doubles, Phasors]:
    """Two-cycle windows and their peak phasors: 10 pu, two damped tones, decaying DC, and noise at 40 dB."""
    time = np.arange(2 * CYCLE) / SAMPLE_RATE

    def draw(low: float, high: float) -> Doubles:
        return rng.uniform(low, high, (count, 1))

    phasors = 10 * cis(draw(0, 2 * np.pi))
    clean = (phasors * cis(2 * np.pi * 60 * time)).real + draw(1, 10) * np.exp(-time / draw(0.01, 0.1))
    for _ in range(2):
        clean += draw(0, 3) * np.exp(-time / draw(0.01, 0.1)) * np.cos(2 * np.pi * (draw(10, 50) * time + draw(0, 1)))
    noise = 0.01 * np.sqrt(np.mean(clean**2, axis=1, keepdims=True)) * rng.normal(size=clean.shape)
    return clean + noise, phasors[:, 0]


def examples(count: int, rng: np.random.Generator) -> tuple[Phasors, Phasors, Doubles]:
    """The features, the correction that each row of them should give, and the size of the first estimate."""
    windows, phasors = population(count, rng)
    filtered = windows @ feature_taps(CYCLE).T
    return filtered[:, :-1], phasors / 2 - filtered[:, -1], np.abs(filtered[:, -1])


def train_network(inputs: Doubles, targets: Doubles, neurons: int, rng: np.random.Generator) -> Network:
    """Resilient backpropagation (Riedmiller and Braun 1993), on the whole batch."""
    spread, size = inputs.std(), targets.std()
    x, wanted = np.column_stack([inputs / spread, np.ones(len(inputs))]), targets / size
    weights = rng.normal(0, 0.5 / np.sqrt(FEATURES), neurons * (FEATURES + 2) + 1)
    hidden, output = weights[: -neurons - 1].reshape(neurons, -1), weights[-neurons - 1 :]  # views
    steps, signs = np.full(len(weights), 0.01), np.zeros(len(weights))
    for _ in range(EPOCHS):
        active = np.tanh(x @ hidden.T)
        errors = active @ output[:-1] + output[-1] - wanted
        backward = (errors[:, None] * output[:-1] * (1 - active**2)).T @ x
        slopes = np.sign(np.concatenate([backward.ravel(), errors @ active, [errors.sum()]]))
        agreed = slopes * signs
        steps = np.clip(steps * np.where(agreed > 0, 1.2, np.where(agreed < 0, 0.5, 1)), 1e-9, 1)
        signs = np.where(agreed < 0, 0, slopes)
        weights -= signs * steps
    # A steady signal has no wobble, and must get no correction.
    output[-1] = -np.tanh(hidden[:, -1]) @ output[:-1]
    hidden[:, :-1] /= spread
    return Network(hidden.copy(), output * size)


def train_linear(features: Phasors, targets: Phasors) -> Phasors:
    """Ridge regression."""
    x = np.hstack([features.real, features.imag])
    return np.linalg.solve(x.T @ x + 1e-6 * len(x) * np.eye(x.shape[1]), x.T @ targets).astype(complex)


def train(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    features, targets, sizes = examples(NETWORK_SIGNALS, rng)
    stored: dict[str, Any] = {"version": WEIGHTS_VERSION, "seed": seed}
    for (name, neurons), part in zip(NEURONS.items(), (np.real, np.imag), strict=True):
        network = train_network(part(features) / sizes[:, None], part(targets) / sizes, neurons, rng)
        stored[name] = {key: values.round(8).tolist() for key, values in network._asdict().items()}
    weights = train_linear(*examples(LINEAR_SIGNALS, rng)[:2])
    return stored | {"linear": np.column_stack([weights.real, weights.imag]).round(8).tolist()}


if __name__ == "__main__":
    print(json.dumps(train(int(sys.argv[1]) if sys.argv[1:] else 0)).replace("], ", "],\n "))
