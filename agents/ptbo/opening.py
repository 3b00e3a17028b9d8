"""Proposals that need no model: the first ones, and those around a lead."""

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.region import Box
from ptme_gym.core.checks import Array

# The opening lasts for a success per dimension and at least this many,
_MIN_SUCCESSES = 10
# and until this many beat the worst: a model of a plateau knows nothing.
_MIN_HITS = 8
# This share of the first so many proposals keeps to the inner half of the box, since people tend to
# put their bounds around what they expect. An opening that lasts longer has found nothing there.
_INNER_SHARE, _INNER_COUNT = 0.25, 32
# While most evaluations miss, this share of the proposals stays near the hits,
_HIT_SHARE = 0.75
# at distances between these shares of the box, on tasks this share of the way to a new one.
_NEAREST, _FARTHEST, _TASK_STEP = 0.01, 0.2, 0.3
# The box around a start is this many spreads wide at first.
_SPREADS = 6.0


def is_over(data: Data) -> bool:
    """Whether the evaluations are enough to search by a model."""
    dims = data.points.shape[1] + data.tasks.shape[1]
    return len(data) >= max(_MIN_SUCCESSES, dims) and len(data.hits) >= _MIN_HITS


def scatter(even: Array, first: int, box: Box, has_start: bool, rng: np.random.Generator) -> Array:
    """Points all over the box, from evenly spread unit rows; or normal ones around a start.

    ``first`` counts the proposals before these.
    """
    if has_start:
        width = 2 * np.maximum(box.high - 0.5, 0.5 - box.low)
        return box.clip(0.5 + width / _SPREADS * rng.normal(size=even.shape))
    inner = rng.random((len(even), 1)) < _INNER_SHARE
    inner[max(0, _INNER_COUNT - first) :] = False
    return 0.5 + (even - 0.5) * np.where(inner, rng.random(inner.shape) / 2, 1.0)


def rare_hits(data: Data, n: int, rng: np.random.Generator) -> Array:
    """For each of ``n`` proposals the row of a hit to stay near, or -1."""
    count = len(data) + len(data.failed_tasks)
    if not 0 < len(data.hits) < count / 2:
        return np.full(n, -1)
    return np.where(rng.random(n) < _HIT_SHARE, rng.choice(data.hits, n), -1)


def tasks_near(leads: Array, tasks: Array) -> Array:
    """Each task, moved most of the way to a lead's."""
    return leads + _TASK_STEP * (tasks - leads)


def points_near(leads: Array, box: Box, rng: np.random.Generator) -> Array:
    """A point near each lead. How near is right is unknown, so the distances vary widely."""
    shares = _NEAREST * (_FARTHEST / _NEAREST) ** rng.random((len(leads), 1))
    spreads = np.maximum(shares * (box.high - box.low), box.steps / 3)
    return box.clip(leads + spreads * rng.normal(size=leads.shape))
