"""Find the point that scores lowest on each task, under a model."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.agents.ptbo.elites import elites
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
# A trust region is never narrower than this, even if the elites coincide.
_MIN_RADIUS = 1e-4
# Rprop: each value has its own step, as a share of the box. It grows while the slope keeps its
# sign, and shrinks when that turns.
_FIRST_STEP, _MAX_STEP, _GROW, _SHRINK = 0.03, 0.25, 1.4, 0.4


@dataclass(frozen=True)
class Aims:
    """What to look for on each task."""

    #: The deviations that are added to the mean.
    caution: Array
    #: Whether to look for a good point far from the best.
    scouting: Array
    #: How far to go from the best known point, as a multiple of the elites' distance from it.
    #: Infinite for the whole box.
    reach: Array

    def __getitem__(self, rows: slice) -> "Aims":
        return Aims(self.caution[rows], self.scouting[rows], self.reach[rows])


def lowest(
    model: Model, predictor: Predictor, tasks: Array, box: Box, aims: Aims, rng: np.random.Generator
) -> Array:
    """For each task the point that scores least."""
    points = np.empty(box.low.shape)
    for start in range(0, len(tasks), CHUNK):
        rows = slice(start, start + CHUNK)
        outlook = Outlook(model, predictor, tasks[rows])
        first = _choose(outlook, _candidates(model, tasks[rows], box[rows], rng), aims[rows])
        offsets = model.data.points[elites(model.data, tasks[rows])] - first[:, None]
        radii = np.median(np.sqrt((offsets**2).mean(axis=2)), axis=1).clip(_MIN_RADIUS)
        region = box[rows].around(first, aims.reach[rows] * radii)
        points[rows] = _descend(outlook, first, region, aims[rows])
        if box.steps.any():  # the other values then adapt to the integers
            pinned = region.pinned(points[rows])
            points[rows] = _descend(outlook, pinned.clip(points[rows]), pinned, aims[rows])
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


def _choose(outlook: Outlook, candidates: Array, aims: Aims) -> Array:
    # Doubt is dear, and only a hopeful search of the whole box needs it to tell candidates apart.
    local = np.isfinite(aims.reach)
    hope = np.where(local, 0.0, aims.caution)
    scores = np.array(
        [outlook.score(at, hope if (hope < 0).any() else None)[0] for at in candidates]
    )
    scores[-_RANDOM:, local] = np.inf
    tasks = np.arange(len(hope))
    distances = ((candidates - candidates[scores.argmin(axis=0), tasks]) ** 2).sum(axis=2)
    distances[:-_RANDOM] = -1.0
    scores[aims.scouting & (distances < np.sort(distances, axis=0)[-_FARTHEST])] = np.inf
    return candidates[scores.argmin(axis=0), tasks]


def _descend(outlook: Outlook, points: Array, box: Box, aims: Aims) -> Array:
    """The best points that Rprop visits."""
    steps = np.where(aims.scouting, _SCOUT_STEPS, _STEPS)
    best, least = points.copy(), np.full(len(points), np.inf)
    shares, before = np.full(points.shape, _FIRST_STEP), np.zeros_like(points)
    for step in range(steps.max()):
        scores, slopes = outlook.score(points, aims.caution)
        better = (scores < least) & (step < steps)
        best[better], least[better] = points[better], scores[better]
        signs = np.sign(slopes)
        turns = signs * before
        shares *= np.where(turns > 0, _GROW, np.where(turns < 0, _SHRINK, 1.0))
        shares = np.minimum(shares, _MAX_STEP)
        points = box.clip(points - shares * (box.high - box.low) * signs)
        before = np.where(turns < 0, 0.0, signs)
    return best
