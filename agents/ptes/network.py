"""Fit the 64x64 policy network to the experts, closely enough to keep their precision.

It differs from plain least squares in two ways. Errors count most along the directions in which
the expert's Gaussian is narrow. And large errors count little, so the network switches sharply
between two basins and does not average them.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ptme_gym.agents.ptes.factors import MAX_FULL_DIM
from ptme_gym.agents.ptes.soap import Layer, descend, forward
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.fitting import HIDDEN
from ptme_gym.policy.network import Policy

# The rate rises over the first steps, and falls linearly to 0.
_STEPS, _WARM_UP, _BATCH, _LEARNING_RATE = 2_500, 50, 256, 0.04
# The width of the Cauchy loss falls over this share of the steps, as the rough shape emerges.
_FIRST_WIDTH, _LAST_WIDTH, _NARROWING = 0.3, 0.04, 1 / 3
# Beyond this many solution dimensions a matrix for each example costs more than the network.
_MAX_METRIC_DIM = 32
# The identity's share in a metric, so that no direction is neglected.
_ISOTROPY = 0.005
# Solutions that hardly vary are not magnified further than from this deviation.
_MIN_SCALE = 1e-3
# The standard deviation of a uniform task.
_TASK_SCALE = 12**-0.5


def fit_network(
    tasks: Array,
    solutions: Array,
    inverses: Array,
    rows: Array,
    rng: np.random.Generator,
    steps: int = _STEPS,
) -> Policy:
    """Regress solutions on random tasks. ``inverses[rows[i]]`` whitens example i's error."""
    dim = solutions.shape[1]
    with one_thread():
        if dim > MAX_FULL_DIM:
            return _fit_components(tasks, solutions, rng)
        # The policy's output is clipped, so it may overshoot a target that lies on a bound.
        least = np.where(solutions <= 0.0, 0.0, -np.inf).astype(np.float32)
        most = np.where(solutions >= 1.0, 0.0, np.inf).astype(np.float32)
        metrics = _metrics(inverses) if dim <= _MAX_METRIC_DIM else None
        return _fit(tasks, solutions.clip(0.0, 1.0), rng, (least, most), metrics, rows, steps)


def _fit_components(tasks: Array, solutions: Array, rng: np.random.Generator) -> Policy:
    """Fit as many principal components as the last hidden layer can span, found by sketching."""
    middle = solutions.mean(axis=0)
    centred = solutions - middle
    axes = rng.standard_normal((len(middle), HIDDEN[-1]))
    for _ in range(2):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    ratio = np.sqrt(len(middle) / HIDDEN[-1])  # keeps an error's root mean square
    network = _fit(tasks, centred @ axes / ratio, rng)
    return replace(
        network,
        weights=[*network.weights[:-1], ratio * network.weights[-1] @ axes.T],
        biases=[*network.biases[:-1], ratio * network.biases[-1] @ axes.T + middle],
    )


def _fit(
    tasks: Array,
    outputs: Array,
    rng: np.random.Generator,
    error_limits: tuple[Array, Array] | None = None,
    metrics: Array | None = None,
    rows: Array | None = None,
    steps: int = _STEPS,
) -> Policy:
    task_dim, dim = tasks.shape[1], outputs.shape[1]
    middle, scale = outputs.mean(axis=0), max(float(outputs.std(axis=0).max()), _MIN_SCALE)
    inputs = ((tasks - 0.5) / _TASK_SCALE).astype(np.float32)
    targets = ((outputs - middle) / scale).astype(np.float32)
    layers = [Layer(n, m, rng) for n, m in pairwise([task_dim, *HIDDEN, dim])]
    layers[-1].values[:] = 0.0

    for step in range(steps):
        start = step * _BATCH % len(tasks)
        batch = slice(start, start + _BATCH)
        activations = forward(layers, inputs[batch])
        slope = error = activations.pop() - targets[batch]
        if error_limits:
            slope = error = np.clip(error, error_limits[0][batch], error_limits[1][batch])
        if metrics is not None and rows is not None:
            slope = multiply(error, metrics, rows[batch]) * (error != 0)
        progress = step / steps
        width = max(_LAST_WIDTH, _FIRST_WIDTH * (1 - progress / _NARROWING)) / scale
        slope /= 1 + (slope * error).mean(axis=1, keepdims=True) / width**2
        rate = _LEARNING_RATE * min(1.0, (step + 1) / _WARM_UP) * (1 - progress)
        descend(layers, activations, slope, step, rate)

    network = Policy(
        [layer.values[:-1].astype(np.float64) for layer in layers],
        [layer.values[-1].astype(np.float64) for layer in layers],
    )
    gain = np.full(task_dim, 1 / _TASK_SCALE)
    return network.after(gain, -gain / 2).then(np.full(dim, scale), middle)


def _metrics(inverses: Array) -> Array:
    """Each Gaussian's precision matrix, scaled to a mean diagonal of 1, plus a little identity."""
    precisions = inverses @ inverses.swapaxes(1, 2)
    precisions /= np.einsum("kii->ki", precisions).mean(axis=1)[:, None, None]
    return ((1 - _ISOTROPY) * precisions + _ISOTROPY * np.eye(inverses.shape[1])).astype(np.float32)
