"""Find the point that scores lowest on each task, under a model."""

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.agents.ptbo.model import CHUNK, Model, Outlook, Predictor
from ptme_gym.agents.ptbo.region import Box
from ptme_gym.core.checks import Array

# A descent begins at the best of: the bowl's centre; the best few evaluations on the nearest tasks;
# the best few of all; and some random points.
_NEAREST_TASKS, _BEST_NEAR, _BEST_OF_ALL, _RANDOM = 64, 6, 2, 8
# A scout's begins at one of the random points that lie farthest from there, and is too short to
# come back.
_FARTHEST, _SCOUT_STEPS = 4, 5
_STEPS = 20
# Rprop: each value has its own step, as a share of the box. It grows while the slope keeps its
# sign, and shrinks when that turns.
_FIRST_STEP, _MAX_STEP, _GROW, _SHRINK = 0.03, 0.25, 1.4, 0.4


def lowest(
    model: Model,
    predictor: Predictor,
    tasks: Array,
    box: Box,
    caution: Array,
    scouting: Array,
    rng: np.random.Generator,
) -> Array:
    """For each task the point with the least mean plus ``caution`` deviations.

    Where ``scouting`` is True, it is a good point far from that one instead.
    """
    points = np.empty(box.low.shape)
    for start in range(0, len(tasks), CHUNK):
        rows = slice(start, start + CHUNK)
        outlook = Outlook(model, predictor, tasks[rows])
        candidates = _candidates(model, tasks[rows], box[rows], rng)
        first = _choose(outlook, candidates, caution[rows], scouting[rows])
        steps = np.where(scouting[rows], _SCOUT_STEPS, _STEPS)
        points[rows] = _descend(outlook, first, box[rows], caution[rows], steps)
        if box.steps.any():  # the other values then adapt to the integers
            pinned = box[rows].pinned(points[rows])
            points[rows] = _descend(
                outlook, pinned.clip(points[rows]), pinned, caution[rows], steps
            )
    return points


def _candidates(model: Model, tasks: Array, box: Box, rng: np.random.Generator) -> Array:
    """(candidates, tasks, values), with the random ones last."""
    data = model.data
    near = np.argsort(squared_distances(tasks, data.tasks))[:, :_NEAREST_TASKS]
    near = np.take_along_axis(near, np.argsort(data.costs[near], kind="stable"), axis=1)
    best = np.argsort(data.costs, kind="stable")[:_BEST_OF_ALL]
    rows = np.vstack([near[:, :_BEST_NEAR].T, np.repeat(best[:, None], len(tasks), axis=1)])
    random = box.low + (box.high - box.low) * rng.random((_RANDOM, *box.low.shape))
    return box.clip(np.concatenate([model.centres(tasks)[None], data.points[rows], random]))


def _choose(outlook: Outlook, candidates: Array, caution: Array, scouting: Array) -> Array:
    # Doubt is dear, and only a hopeful search needs it to tell candidates apart.
    hope = caution if (caution < 0).any() else None
    scores = np.array([outlook.score(points, hope)[0] for points in candidates])
    tasks = np.arange(len(caution))
    distances = ((candidates - candidates[scores.argmin(axis=0), tasks]) ** 2).sum(axis=2)
    distances[:-_RANDOM] = -1.0
    scores[scouting & (distances < np.sort(distances, axis=0)[-_FARTHEST])] = np.inf
    return candidates[scores.argmin(axis=0), tasks]


def _descend(outlook: Outlook, points: Array, box: Box, caution: Array, steps: Array) -> Array:
    """The best points that Rprop visits in so many steps on each task."""
    best, least = points.copy(), np.full(len(points), np.inf)
    shares, before = np.full(points.shape, _FIRST_STEP), np.zeros_like(points)
    for step in range(steps.max()):
        scores, slopes = outlook.score(points, caution)
        better = (scores < least) & (step < steps)
        best[better], least[better] = points[better], scores[better]
        signs = np.sign(slopes)
        turns = signs * before
        shares *= np.where(turns > 0, _GROW, np.where(turns < 0, _SHRINK, 1.0))
        shares = np.minimum(shares, _MAX_STEP)
        points = box.clip(points - shares * (box.high - box.low) * signs)
        before = np.where(turns < 0, 0.0, signs)
    return best
