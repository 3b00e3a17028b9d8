"""Fit the 64x64 policy network to the experts, closely enough to keep their precision.

It differs from plain least squares in three ways. Errors count most along the directions in which
the expert's Gaussian is narrow. Large errors count little, so the network switches sharply between
two basins and does not average them. And the optimiser is SOAP (Vyas et al., 2024): Adam in the
eigenvectors of each layer's gradient covariances.
"""

from itertools import pairwise

import numpy as np

from ptme_gym.agents.ptes.table import multiply
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.fitting import HIDDEN
from ptme_gym.policy.network import Policy

_STEPS = 2_500
_BATCH = 256
_LEARNING_RATE = 0.04
# Beyond this many solution dimensions a matrix for each example costs more than the network.
_MAX_METRIC_DIM = 32


def fit_network(
    tasks: Array, solutions: Array, inverses: Array, rows: Array, rng: np.random.Generator
) -> Policy:
    """Regress solutions on random tasks. ``inverses[rows[i]]`` whitens example i's error."""
    task_dim, dim = tasks.shape[1], solutions.shape[1]
    middle, scale = solutions.mean(axis=0), max(float(solutions.std(axis=0).max()), 1e-3)
    inputs = ((tasks - 0.5) * 12**0.5).astype(np.float32)
    targets = ((solutions - middle) / scale).astype(np.float32)
    # The policy's output is clipped, so it may overshoot a target that lies on a bound.
    least = np.where(solutions <= 0.0, 0.0, -np.inf).astype(np.float32)
    most = np.where(solutions >= 1.0, 0.0, np.inf).astype(np.float32)
    metrics = _metrics(inverses) if dim <= _MAX_METRIC_DIM else None
    layers = [_Layer(n, m, rng) for n, m in pairwise([task_dim, *HIDDEN, dim])]
    layers[-1].values[:] = 0.0

    with one_thread():
        for step in range(_STEPS):
            start = step * _BATCH % len(tasks)
            batch = slice(start, start + _BATCH)
            activations = _forward(layers, inputs[batch])
            error = np.clip(activations.pop() - targets[batch], least[batch], most[batch])
            slope = error
            if metrics is not None:
                slope = multiply(error, metrics, rows[batch]) * (error != 0)
            # The Cauchy loss, whose width shrinks once the network has the rough shape.
            progress = step / _STEPS
            width = max(0.04, 0.3 * (1 - 3 * progress)) / scale
            slope /= 1 + (slope * error).mean(axis=1, keepdims=True) / width**2
            rate = _LEARNING_RATE * min(1.0, (step + 1) / 50) * (1 - progress)
            _descend(layers, activations, slope, step, rate)

    network = Policy(
        [layer.values[:-1].astype(np.float64) for layer in layers],
        [layer.values[-1].astype(np.float64) for layer in layers],
    )
    shift = np.full(task_dim, -(3**0.5))
    return network.after(-2 * shift, shift).then(np.full(dim, scale), middle)


def _metrics(inverses: Array) -> Array:
    """Each Gaussian's precision matrix, scaled to a mean diagonal of 1, plus a little identity."""
    precisions = inverses @ inverses.transpose(0, 2, 1)
    precisions /= np.einsum("kii->ki", precisions).mean(axis=1)[:, None, None]
    return (0.95 * precisions + 0.05 * np.eye(inverses.shape[1])).astype(np.float32)


class _Layer:
    """A layer's weights, with its biases as the last row, and their optimiser."""

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        limit = inputs**-0.5
        self.values = rng.uniform(-limit, limit, (inputs + 1, outputs)).astype(np.float32)
        self._mean, self._square = np.zeros_like(self.values), np.zeros_like(self.values)
        sides = [size for size in self.values.shape if size <= 128]  # a wide output is not rotated
        self._covariances = [np.zeros((size, size), np.float32) for size in sides]
        self._bases: list[Array] = []

    def update(self, gradient: Array, step: int, rate: float) -> None:
        """One step of Adam in the rotated coordinates."""
        if step % 2 == 0:
            for covariance, rows in zip(self._covariances, (gradient, gradient.T), strict=False):
                covariance += 0.05 * (rows @ rows.T - covariance)
        if step % (5 if step < 50 else 50) == 0:
            self._bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        self._mean += 0.05 * (gradient - self._mean)
        self._square += 0.03 * (self._rotate(gradient) ** 2 - self._square)
        direction = self._rotate(self._mean) / (np.sqrt(self._square) + 1e-10)
        self.values -= rate * self._rotate(direction.clip(-1.0, 1.0), back=True)

    def _rotate(self, matrix: Array, back: bool = False) -> Array:
        left, *right = (basis.T if back else basis for basis in self._bases)
        return left.T @ matrix @ right[0] if right else left.T @ matrix


def _forward(layers: list[_Layer], inputs: Array) -> list[Array]:
    """The inputs of every layer, then the output."""
    activations = [inputs]
    for layer in layers:
        output = activations[-1] @ layer.values[:-1]
        output += layer.values[-1]
        activations.append(output if layer is layers[-1] else np.tanh(output, out=output))
    return activations


def _descend(
    layers: list[_Layer], activations: list[Array], slope: Array, step: int, rate: float
) -> None:
    """Propagate the loss's slope back from the output, and update each layer."""
    for layer, inputs in zip(layers[::-1], activations[::-1], strict=True):
        gradient = np.vstack([inputs.T @ slope, slope.sum(axis=0)])
        if layer is not layers[0]:
            slope = (slope @ layer.values[:-1].T) * (1 - inputs * inputs)
        layer.update(gradient, step, rate)
