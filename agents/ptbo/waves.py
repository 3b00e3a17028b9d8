"""Give the bowl's heads the sine waves that its errors call for, and drop those it can spare."""

from dataclasses import replace

import numpy as np

from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.core.checks import Array

# A wave is added if it lowers chi-squared by this much: about the most that noise gives the best
# of the candidates. One that does not by the second, two deviations, is dropped.
_ENTRY_GAIN, _EXIT_GAIN = 14.0, 4.0
# One strong wave also leaks into the other heads, so these must gain this share as much.
_RIVAL_SHARE = 0.3
# There are at most so many waves, and at least so many tasks for each of their parameters.
_MAX_WAVES, _TASKS_PER_PARAMETER = 48, 3
# So many random frequencies are tried in a round, in radians across the tasks. Most involve one or
# two task values. Those that involve more must be slow, or none would come close to the truth.
_CANDIDATES, _SPEEDS, _SLOW = 384, (2.0, 20.0), 6.0


def amplitude_priors(dim: int) -> Array:
    """How large a wave is expected to be, for each head."""
    return np.array([0.2] * dim + [1.0, 0.5, 0.5])


def revise_waves(
    bowl: Bowl, tasks: Array, jacobian: Array, errors: Array, root: Array, rng: np.random.Generator
) -> Bowl:
    """Add at most one wave to each head, and drop at most one.

    The rows of ``jacobian`` and ``errors`` are divided by their noise, and ``root.T @ root`` is the
    covariance of the parameters.
    """
    waves, kept = bowl.split().waves, _needed(bowl, root)
    frequencies, gains = _best_new(bowl, tasks, jacobian, errors, root, rng)
    affordable = len(np.unique(tasks, axis=0)) // (_TASKS_PER_PARAMETER * waves.shape[1])
    room = max(0, min(affordable, _MAX_WAVES) - kept.sum())
    heads = np.argsort(-gains, kind="stable")
    heads = heads[gains[heads] > max(_ENTRY_GAIN, _RIVAL_SHARE * gains.max())][:room]
    new = np.column_stack([np.zeros((len(heads), 2)), frequencies[heads]])
    others = bowl.values[: len(bowl.values) - waves.size]
    return replace(
        bowl,
        values=np.concatenate([others, waves[kept].ravel(), new.ravel()]),
        owners=np.concatenate([bowl.owners[kept], heads]),
    )


def _needed(bowl: Bowl, root: Array) -> Array:
    """False for each head's weakest wave, if it is insignificant."""
    columns = root[:, bowl.split(np.arange(len(root))).waves[:, :2]]
    covariances = np.einsum("pwi,pwj->wij", columns, columns)
    strengths = _squared_norms(bowl.split().waves[:, :2], covariances)
    kept = np.ones(len(strengths), bool)
    for head in np.unique(bowl.owners):
        weakest = np.where(bowl.owners == head, strengths, np.inf).argmin()
        kept[weakest] = strengths[weakest] > _EXIT_GAIN
    return kept


def _best_new(
    bowl: Bowl, tasks: Array, jacobian: Array, errors: Array, root: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each head the best frequency, and how much a wave of it would lower chi-squared."""
    n, heads = len(tasks), bowl.dim + 3
    frequencies, by_heads = _frequencies(tasks, rng), jacobian[:, :heads]
    phases = ((tasks - 0.5) @ frequencies.T).astype(np.float32)
    gradients = (by_heads * errors[:, None]).T
    gradients /= np.abs(gradients).max(axis=1, keepdims=True) + 1e-300
    gradients = gradients.astype(np.float32)
    rough = (gradients @ np.cos(phases)) ** 2 + (gradients @ np.sin(phases)) ** 2
    # Slow waves look like slopes to this rough score, so the best two of them are listed as well.
    slow = np.linalg.norm(frequencies, axis=1) < _SLOW
    short = np.hstack([np.argsort(-score)[:, :2] for score in (rough, rough * slow)])

    # The exact gain leaves out what the other parameters can already do.
    chosen = phases[:, short]
    columns = np.stack([np.cos(chosen), np.sin(chosen)], axis=-1) * by_heads[:, :, None, None]
    flat = columns.reshape(n, -1).T
    own = flat.reshape(heads, -1, 2, n)
    shared = (flat @ jacobian @ root.T).reshape(heads, -1, 2, len(root))
    curvatures = own @ own.swapaxes(-1, -2) - shared @ shared.swapaxes(-1, -2)
    curvatures += amplitude_priors(bowl.dim)[:, None, None, None] ** -2 * np.eye(2)
    gains = _squared_norms(own @ errors, curvatures)
    return frequencies[short[np.arange(heads), gains.argmax(axis=1)]], gains.max(axis=1)


def _frequencies(tasks: Array, rng: np.random.Generator) -> Array:
    task_dim, gaps = tasks.shape[1], np.diff(np.sort(tasks, axis=0), axis=0).max(axis=0)
    # Across a gap in a table's tasks any fast wave would fit, so it may turn by only a quarter.
    fastest = np.pi / 2 / np.maximum(gaps, np.finfo(float).eps)
    involved = rng.choice([1, 2, 2, task_dim], (_CANDIDATES, 1))
    shape = (_CANDIDATES, task_dim)
    directions = rng.normal(size=shape) * (rng.random(shape).argsort(axis=1) < involved)
    speeds = rng.uniform(_SPEEDS[0], np.where(involved > 2, _SLOW, _SPEEDS[1]))
    frequencies = directions * speeds / np.linalg.norm(directions, axis=1, keepdims=True)
    return frequencies.clip(-fastest, fastest)


def _squared_norms(pairs: Array, matrices: Array) -> Array:
    """``v @ inverse(M) @ v`` for pairs ``v`` and 2 x 2 matrices."""
    return (pairs[..., None, :] @ np.linalg.pinv(matrices, hermitian=True) @ pairs[..., None])[
        ..., 0, 0
    ]
