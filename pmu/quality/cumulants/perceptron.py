"""The non-linear classifier of section 4.2.1: the four cumulants, 30 tanh units, and an output for each class.

It is trained by a quasi-Newton method, where the thesis has Levenberg-Marquardt. The weights that are kept
are those that did best on a fifth of the records, which is held back.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from protocol.kernels import Doubles, Integers

HIDDEN = 30
_STEPS = 400
_PATIENCE = 60


class Perceptron:
    def __init__(self, classes: Sequence[Doubles], seed: int) -> None:
        random = np.random.default_rng(seed)
        features = np.vstack(classes)
        self._scale = abs(features).max(0)
        self._shapes = (HIDDEN, features.shape[1] + 1), (len(classes), HIDDEN + 1)
        sizes = np.array([len(members) for members in classes])
        truth = np.repeat(np.eye(len(classes)) / sizes, sizes, axis=1)  # Every class weighs the same.
        inputs, held = self._inputs(features), random.random(len(features)) < 0.2
        training, validation = ((inputs[:, part], truth[:, part] / truth[:, part].sum()) for part in (~held, held))

        # Divided by their largest value, most inputs are tiny. Steep first weights put the units' bends among them.
        first = random.normal(0, 1, self._shapes[0])
        first[:, :-1] /= np.median(abs(inputs[:-1]), axis=1) ** 0.5
        self._weights = np.concatenate([first.ravel(), random.normal(0, 0.1, self._shapes[1]).ravel()])
        best, stale = np.inf, 0

        def keep_best(weights: Doubles) -> None:
            nonlocal best, stale
            loss = -np.vdot(validation[1], self._forward(weights, validation[0])[1])
            if loss < best:
                best, stale, self._weights = loss, 0, weights.copy()
            elif (stale := stale + 1) > _PATIENCE:
                raise StopIteration

        options = {"maxiter": _STEPS, "maxcor": 30}
        minimize(self._loss, self._weights, training, "L-BFGS-B", jac=True, callback=keep_best, options=options)

    def choose(self, features: Doubles) -> Integers:
        return np.asarray(self._forward(self._weights, self._inputs(features))[1].argmax(0))

    def _inputs(self, features: Doubles) -> Doubles:
        return _with_bias((features / self._scale).T)

    def _layers(self, weights: Doubles) -> tuple[Doubles, Doubles]:
        split = self._shapes[0][0] * self._shapes[0][1]
        return weights[:split].reshape(self._shapes[0]), weights[split:].reshape(self._shapes[1])

    def _forward(self, weights: Doubles, inputs: Doubles) -> tuple[Doubles, Doubles]:
        first, second = self._layers(weights)
        hidden = _with_bias(np.tanh(first @ inputs))
        return hidden, log_softmax(second @ hidden, axis=0)

    def _loss(self, weights: Doubles, inputs: Doubles, truth: Doubles) -> tuple[float, Doubles]:
        """The cross-entropy, and its gradient."""
        hidden, logs = self._forward(weights, inputs)
        outer = np.exp(logs) * truth.sum(0) - truth
        inner = (self._layers(weights)[1][:, :-1].T @ outer) * (1 - hidden[:-1] ** 2)
        return -float(np.vdot(truth, logs)), np.concatenate([(inner @ inputs.T).ravel(), (outer @ hidden.T).ravel()])


def _with_bias(rows: Doubles) -> Doubles:
    return np.vstack([rows, np.ones(rows.shape[1])])
