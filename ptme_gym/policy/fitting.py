"""Fit PPO's 64x64 network to examples.

At this size a training step costs less than torch's overhead for it, so the backward pass and
Adam are written in NumPy. The tests check the gradient against torch's.
"""

from itertools import pairwise

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.network import Policy

HIDDEN = (64, 64)
_BATCH = 256
_BETAS = (0.9, 0.99)


def fit_policy(
    tasks: Array,
    solutions: Array,
    *,
    seed: int = 0,
    steps: int = 2_000,
    learning_rate: float = 1e-2,
    weights: Array | None = None,
    activation: str = "tanh",
) -> Policy:
    """Least-squares regression from tasks to solutions, by Adam with a cosine schedule.

    Inputs and outputs are standardised for training, and the scaling is folded into the layers.
    ``weights`` are the examples' relative chances of being drawn.
    """
    rng = np.random.default_rng(seed)
    in_mean, in_std = tasks.mean(axis=0), np.maximum(tasks.std(axis=0), 0.1)
    out_mean, out_std = solutions.mean(axis=0), np.maximum(solutions.std(axis=0), 1e-12)
    inputs = ((tasks - in_mean) / in_std).astype(np.float32)
    targets = ((solutions - out_mean) / out_std).astype(np.float32)
    network = _Network([tasks.shape[1], *HIDDEN, solutions.shape[1]], rng, activation)

    draws = None
    if weights is not None:
        draws = rng.choice(len(tasks), (steps, _BATCH), p=weights / weights.sum())
    elif len(tasks) > _BATCH:
        draws = rng.integers(len(tasks), size=(steps, _BATCH))

    mean, square = np.zeros_like(network.values), np.zeros_like(network.values)
    with one_thread():
        for step in range(steps):
            if draws is None:
                gradient = network.gradient(inputs, targets)
            else:
                gradient = network.gradient(
                    inputs.take(draws[step], 0), targets.take(draws[step], 0)
                )
            mean += (1 - _BETAS[0]) * (gradient - mean)
            square += (1 - _BETAS[1]) * (gradient * gradient - square)
            rate = learning_rate * (1 + np.cos(np.pi * step / steps)) / 2
            rate *= (1 - _BETAS[1] ** (step + 1)) ** 0.5 / (1 - _BETAS[0] ** (step + 1))
            network.values -= float(rate) * mean / (np.sqrt(square) + 1e-8)

    trained = Policy(
        [weight.astype(np.float64) for weight in network.weights],
        [bias.astype(np.float64) for bias in network.biases],
        activation,
    )
    return trained.after(1 / in_std, -in_mean / in_std).then(out_std, out_mean)


class _Network:
    """A perceptron whose parameters are views of one vector, so Adam updates it at once."""

    def __init__(
        self, sizes: list[int], rng: np.random.Generator, activation: str = "tanh"
    ) -> None:
        self._tanh = activation == "tanh"
        self._shapes = [(inputs + 1, outputs) for inputs, outputs in pairwise(sizes)]
        self.values = np.zeros(sum(rows * columns for rows, columns in self._shapes), np.float32)
        self._gradient = np.zeros_like(self.values)
        self.weights, self.biases = self._views(self.values)
        self._d_weights, self._d_biases = self._views(self._gradient)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            limit = len(weight) ** -0.5
            weight[:] = rng.uniform(-limit, limit, weight.shape)
            bias[:] = rng.uniform(-limit, limit, bias.shape)

    def _views(self, vector: Array) -> tuple[list[Array], list[Array]]:
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])
        parts = zip(np.split(vector, ends[:-1]), self._shapes, strict=True)
        layers = [part.reshape(shape) for part, shape in parts]
        return [layer[:-1] for layer in layers], [layer[-1] for layer in layers]

    def gradient(self, inputs: Array, targets: Array) -> Array:
        """The gradient of the mean squared error."""
        activations = [inputs]
        for weight, bias in zip(self.weights[:-1], self.biases[:-1], strict=True):
            hidden = activations[-1] @ weight
            hidden += bias
            activations.append(np.tanh(hidden, out=hidden) if self._tanh else hidden.clip(0))
        delta = activations[-1] @ self.weights[-1] + self.biases[-1] - targets
        delta *= 2 / delta.size
        ones = np.ones(len(inputs), np.float32)
        for layer in reversed(range(len(self.weights))):
            np.matmul(activations[layer].T, delta, out=self._d_weights[layer])
            np.matmul(ones, delta, out=self._d_biases[layer])
            if layer:
                delta = delta @ self.weights[layer].T
                delta *= 1 - np.square(activations[layer]) if self._tanh else activations[layer] > 0
        return self._gradient
