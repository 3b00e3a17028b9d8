"""Layers trained by SOAP (Vyas et al., 2024): Adam in the eigenvectors of gradient covariances."""

import numpy as np

from ptme_gym.core.checks import Array

# A step's share in the fading means of the gradient, its square, and its two covariances.
_MEAN_RATE, _SQUARE_RATE, _COVARIANCE_RATE = 0.05, 0.03, 0.05
# The steps between two updates of the covariances, and of their eigenvectors early on and later.
_COVARIANCE_EVERY, _EARLY_EVERY, _LATE_EVERY = 2, 5, 50
_TINY = 1e-10


class Layer:
    """A layer's weights, with its biases as the last row, and their optimiser."""

    def __init__(self, inputs: int, outputs: int, rng: np.random.Generator) -> None:
        limit = inputs**-0.5
        self.values = rng.uniform(-limit, limit, (inputs + 1, outputs)).astype(np.float32)
        self._mean, self._square = np.zeros_like(self.values), np.zeros_like(self.values)
        self._covariances = [np.zeros((size, size), np.float32) for size in self.values.shape]
        self._bases: list[Array] = []

    def update(self, gradient: Array, step: int, rate: float) -> None:
        """One step of Adam in the rotated coordinates."""
        if step % _COVARIANCE_EVERY == 0:
            for covariance, rows in zip(self._covariances, (gradient, gradient.T), strict=True):
                covariance += _COVARIANCE_RATE * (rows @ rows.T - covariance)
        if step % (_EARLY_EVERY if step < _LATE_EVERY else _LATE_EVERY) == 0:
            self._bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        left, right = self._bases
        self._mean += _MEAN_RATE * (gradient - self._mean)
        self._square += _SQUARE_RATE * ((left.T @ gradient @ right) ** 2 - self._square)
        direction = left.T @ self._mean @ right / (np.sqrt(self._square) + _TINY)
        self.values -= rate * (left @ direction.clip(-1.0, 1.0) @ right.T)


def forward(layers: list[Layer], inputs: Array) -> list[Array]:
    """The inputs of every layer, then the output."""
    activations = [inputs]
    for layer in layers:
        output = activations[-1] @ layer.values[:-1]
        output += layer.values[-1]
        activations.append(output if layer is layers[-1] else np.tanh(output, out=output))
    return activations


def descend(
    layers: list[Layer], activations: list[Array], slope: Array, step: int, rate: float
) -> None:
    """Propagate the loss's slope back from the output, and update each layer."""
    for layer, inputs in zip(layers[::-1], activations[::-1], strict=True):
        gradient = np.vstack([inputs.T @ slope, slope.sum(axis=0)])
        if layer is not layers[0]:
            slope = (slope @ layer.values[:-1].T) * (1 - inputs * inputs)
        layer.update(gradient, step, rate)
