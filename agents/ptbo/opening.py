"""Proposals that need no model: the first ones, and those near a good evaluation."""

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.core.checks import Array

# The opening lasts for a success per dimension and at least this many,
_MIN_SUCCESSES = 10
# and until this many beat the worst: a model of a plateau knows nothing.
_MIN_HITS = 8
# This share of the first so many proposals keeps to the inner half of the box, since people tend to
# put their bounds around what they expect. An opening that lasts longer has found nothing there.
_INNER_SHARE, _INNER_COUNT = 0.25, 32
#: This share of the proposals stays near a warm start, or near hits while most evaluations miss,
NEAR_SHARE = 0.75
# at distances between these shares of the box, on tasks this share of the way to a new one.
_NEAREST, _FARTHEST, _TASK_STEP = 0.01, 0.2, 0.3
# The box around a start is this many spreads wide at first.
_SPREADS = 6.0


def is_over(data: Data) -> bool:
    """Whether the evaluations are enough to search by a model."""
    return len(data) >= max(_MIN_SUCCESSES, data.inputs.shape[1]) and len(data.hits) >= _MIN_HITS


def scatter(
    even: Array, first: int, region: Region, parts: Parts, rng: np.random.Generator
) -> Array:
    """Points all over the box, from evenly spread unit rows; or normal ones around a start.

    ``first`` counts the proposals before these.
    """
    if region.domain.start:
        width = 2 * np.maximum(region.high - 0.5, 0.5 - region.low)
        return region.project(0.5 + width / _SPREADS * rng.normal(size=even.shape))
    inner = rng.random((len(even), 1)) < _INNER_SHARE * parts.inner_opening
    inner[max(0, _INNER_COUNT - first) :] = False
    return 0.5 + (even - 0.5) * np.where(inner, rng.random(inner.shape) / 2, 1.0)


def rare_hits(data: Data, n: int, rng: np.random.Generator) -> Array:
    """For each of ``n`` proposals the row of a hit to stay near, or -1."""
    if not 0 < len(data.hits) < data.count / 2:
        return np.full(n, -1)
    return np.where(rng.random(n) < NEAR_SHARE, rng.choice(data.hits, n), -1)


def tasks_near(anchors: Array, tasks: Array) -> Array:
    """Each task, moved most of the way to an anchor's."""
    return anchors + _TASK_STEP * (tasks - anchors)


def points_near(anchors: Array, region: Region, rng: np.random.Generator) -> Array:
    """A point near each anchor. How near is right is unknown, so the distances vary widely."""
    shares = _NEAREST * (_FARTHEST / _NEAREST) ** rng.random((len(anchors), 1))
    spreads = np.maximum(shares * (region.high - region.low), region.domain.steps / 3)
    return region.project(anchors + spreads * rng.normal(size=anchors.shape))
