"""A perceptron trained by SOAP: Adam in the eigenvectors of each layer's gradient covariances.

Vyas et al., 2024, arXiv 2409.11321. At this size a training step costs less than torch's overhead
for it, so the backward pass is written in NumPy. The tests check the gradient against torch's.
"""

from itertools import pairwise

import numpy as np

from ptme_gym.core.checks import Array

# A step's share in the fading means of the gradient, its square, and its two covariances.
_MEAN_RATE, _SQUARE_RATE, _COVARIANCE_RATE = 0.05, 0.03, 0.05
# The steps between two updates of the covariances, and of their eigenvectors early on and later.
_COVARIANCE_EVERY, _EARLY_EVERY, _LATE_EVERY = 2, 5, 50
_TINY = 1e-10


class Perceptron:
    """Layers in float32, each a matrix of weights with the biases as its last row."""

    def __init__(self, sizes: list[int], activation: str, rng: np.random.Generator) -> None:
        self._tanh = activation == "tanh"
        self.layers = [
            rng.uniform(-(inputs**-0.5), inputs**-0.5, (inputs + 1, outputs)).astype(np.float32)
            for inputs, outputs in pairwise(sizes)
        ]

    def forward(self, inputs: Array) -> list[Array]:
        """The inputs of every layer, then the output."""
        activations = [inputs]
        for layer in self.layers:
            output = activations[-1] @ layer[:-1]
            output += layer[-1]
            if layer is not self.layers[-1]:
                output = np.tanh(output, out=output) if self._tanh else np.maximum(output, 0)
            activations.append(output)
        return activations

    def gradients(self, activations: list[Array], slope: Array) -> list[Array]:
        """Each layer's gradient, from its inputs and the loss's slope at the output."""
        gradients, ones = [], np.ones(len(slope), np.float32)
        for layer, inputs in zip(self.layers[::-1], activations[::-1], strict=True):
            gradients.append(gradient := np.empty_like(layer))
            np.matmul(inputs.T, slope, out=gradient[:-1])
            np.matmul(ones, slope, out=gradient[-1])
            if layer is not self.layers[0]:
                slope = slope @ layer[:-1].T
                slope *= 1 - inputs * inputs if self._tanh else inputs > 0
        return gradients[::-1]


class Soap:
    """The optimiser of one layer."""

    def __init__(self, layer: Array) -> None:
        self._layer = layer
        self._mean, self._square = np.zeros_like(layer), np.zeros_like(layer)
        self._covariances = [np.zeros((size, size), np.float32) for size in layer.shape]
        self._bases: list[Array] = []

    def update(self, gradient: Array, step: int, rate: float) -> None:
        """Move the layer by one step of Adam in the rotated coordinates."""
        if step % _COVARIANCE_EVERY == 0:
            for covariance, rows in zip(self._covariances, (gradient, gradient.T), strict=True):
                covariance += _COVARIANCE_RATE * (rows @ rows.T - covariance)
        if step % (_EARLY_EVERY if step < _LATE_EVERY else _LATE_EVERY) == 0:
            self._bases = [np.linalg.eigh(covariance)[1] for covariance in self._covariances]
        left, right = self._bases
        self._mean += _MEAN_RATE * (gradient - self._mean)
        self._square += _SQUARE_RATE * ((left.T @ gradient @ right) ** 2 - self._square)
        direction = left.T @ self._mean @ right / (np.sqrt(self._square) + _TINY)
        self._layer -= rate * (left @ direction.clip(-1.0, 1.0) @ right.T)
