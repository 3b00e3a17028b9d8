"""Fit PPO's 64x64 network to examples: the one trainer, for every agent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.network import Network
from ptme_gym.policy.soap import Perceptron, Soap

HIDDEN = (64, 64)
# The learning rate rises over the first steps, and falls linearly to 0.
_WARM_UP, _BATCH = 50, 256
# Tasks that hardly vary along a side, and constant solutions, are magnified no further.
_MIN_TASK_SCALE, _MIN_SCALE = 0.1, 1e-12
# The width of the Cauchy loss falls over this share of the steps, as the rough shape emerges.
_FIRST_WIDTH, _LAST_WIDTH, _NARROWING = 0.3, 0.04, 1 / 3
# Beyond this many solution dimensions a matrix for each example costs more than the network.
_MAX_METRIC_DIM = 32
# The identity's share in a metric, so that no direction is neglected.
_ISOTROPY = 0.005
# Beyond this many, only as many principal components are fitted as the last hidden layer can span.
_MAX_OUTPUTS = 2 * HIDDEN[-1]

#: From a batch's errors, its rows and the share of the steps that is done, to the loss's slope.
_Loss = Callable[[Array, Array, float], Array]


def fit_policy(
    tasks: Array,
    solutions: Array,
    *,
    seed: int | np.random.Generator = 0,
    steps: int = 600,
    learning_rate: float = 0.04,
    activation: str = "tanh",
    robust: bool = False,
    whitening: Array | None = None,
    groups: Array | None = None,
    shuffle: bool = True,
) -> Network:
    """Regress solutions on unit tasks: by default by least squares, for targets on any scale.

    Args:
        robust: For unit solutions that may jump. Large errors count little (a Cauchy loss), so the
            network switches sharply between two basins and does not average them. It may also
            overshoot a target on a bound, since its output is clipped.
        whitening: With ``robust``, an error counts by the length of ``error @ whitening``, so the
            fit is closest where the fitness is most sensitive. The matrix's scale does not matter.
        groups: If ``whitening`` is a stack of matrices, the index of each example's.
        shuffle: Turn it off if the tasks are a Sobol sequence. Each batch is then evenly spread,
            which halves the squared error of a close fit.
    """
    rng, dim = np.random.default_rng(seed), solutions.shape[1]
    if robust:
        solutions = solutions.clip(0.0, 1.0)
    task_mean, task_scale = tasks.mean(axis=0), np.maximum(tasks.std(axis=0), _MIN_TASK_SCALE)
    mean, scale = solutions.mean(axis=0), np.maximum(solutions.std(axis=0), _MIN_SCALE)
    if robust:  # a jump is as large along one side as along another
        scale[:] = scale.max()
    inputs, targets = (tasks - task_mean) / task_scale, (solutions - mean) / scale
    with one_thread():
        axes = _principal_axes(targets, rng) if dim > _MAX_OUTPUTS else None
        ratio = np.sqrt(dim / HIDDEN[-1])  # keeps an error's root mean square
        loss: _Loss = _squared
        if robust:
            loss = _Cauchy(float(scale[0]), solutions if axes is None else None, whitening, groups)
        if axes is not None:
            targets = targets @ axes / ratio
        network = _train(inputs, targets, loss, rng, steps, learning_rate, activation, shuffle)
        if axes is not None:
            network = replace(
                network,
                weights=[*network.weights[:-1], ratio * network.weights[-1] @ axes.T],
                biases=[*network.biases[:-1], ratio * network.biases[-1] @ axes.T],
            )
    return network.after(1 / task_scale, -task_mean / task_scale).then(scale, mean)


def _train(
    inputs: Array,
    targets: Array,
    loss: _Loss,
    rng: np.random.Generator,
    steps: int,
    learning_rate: float,
    activation: str,
    shuffle: bool,
) -> Network:
    inputs, targets = inputs.astype(np.float32), targets.astype(np.float32)
    network = Perceptron([inputs.shape[1], *HIDDEN, targets.shape[1]], activation, rng)
    network.layers[-1][:] = 0.0
    optimisers = [Soap(layer) for layer in network.layers]
    order = np.tile(rng.permutation(len(inputs)) if shuffle else np.arange(len(inputs)), 2)
    size = min(len(inputs), _BATCH)
    for step in range(steps):
        start = step * size % len(inputs)
        rows = order[start : start + size]
        *activations, output = network.forward(inputs.take(rows, 0))
        slope = loss(output - targets.take(rows, 0), rows, step / steps)
        rate = learning_rate * min(1.0, (step + 1) / _WARM_UP) * (1 - step / steps)
        for soap, gradient in zip(optimisers, network.gradients(activations, slope), strict=True):
            soap.update(gradient, step, rate)
    layers = [layer.astype(np.float64) for layer in network.layers]
    return Network([layer[:-1] for layer in layers], [layer[-1] for layer in layers], activation)


def _squared(errors: Array, rows: Array, progress: float) -> Array:
    return errors


class _Cauchy:
    """The robust loss, for errors in units of ``scale``. ``solutions`` show what is on a bound."""

    def __init__(
        self, scale: float, solutions: Array | None, whitening: Array | None, groups: Array | None
    ) -> None:
        self._scale, self._groups = scale, groups
        self._error_limits = self._metrics = None
        if solutions is None:
            return
        least = np.where(solutions <= 0.0, np.float32(0), np.float32(-np.inf))
        most = np.where(solutions >= 1.0, np.float32(0), np.float32(np.inf))
        self._error_limits = least, most
        if whitening is not None and solutions.shape[1] <= _MAX_METRIC_DIM:
            self._metrics = _metrics(whitening)

    def __call__(self, errors: Array, rows: Array, progress: float) -> Array:
        if self._error_limits:
            errors = errors.clip(*(limit.take(rows, 0) for limit in self._error_limits))
        slope = errors
        if self._metrics is not None:
            if self._groups is None:
                slope = errors @ self._metrics
            else:
                slope = (errors[:, None] @ self._metrics.take(self._groups[rows], 0))[:, 0]
            slope *= errors != 0
        width = max(_LAST_WIDTH, _FIRST_WIDTH * (1 - progress / _NARROWING)) / self._scale
        return slope / (1 + (slope * errors).mean(axis=1, keepdims=True) / width**2)


def _metrics(whitening: Array) -> Array:
    """Each precision matrix, scaled to a mean diagonal of 1, plus a little identity."""
    precisions = whitening @ whitening.swapaxes(-1, -2)
    dim = precisions.shape[-1]
    precisions *= dim / np.einsum("...ii", precisions)[..., None, None]
    return ((1 - _ISOTROPY) * precisions + _ISOTROPY * np.eye(dim)).astype(np.float32)


def _principal_axes(centred: Array, rng: np.random.Generator) -> Array:
    """Orthonormal axes that hold most of the variance, found by sketching."""
    axes = rng.standard_normal((centred.shape[1], HIDDEN[-1]))
    for _ in range(2):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    return axes
