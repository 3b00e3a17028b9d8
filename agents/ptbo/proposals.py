"""Choose the points to evaluate, once there is a model."""

import numpy as np

from ptme_gym.agents.ptbo.bowl_fit import BowlFit
from ptme_gym.agents.ptbo.descent import Aims, lowest
from ptme_gym.agents.ptbo.elites import elites
from ptme_gym.agents.ptbo.model import CHUNK, Danger, Model
from ptme_gym.agents.ptbo.region import Box
from ptme_gym.core.checks import Array

# The bowl's share of the proposals while it helps, and while it does not.
_BOWL_SHARE, _IDLE_BOWL_SHARE = 0.7, 0.15
# The share of the others that look for another basin.
_SCOUT_SHARE = 0.25
# It is reached at so many evaluations for each dimension. Till then the rest explore enough.
_LEISURE = 30
# The others hope for so many deviations on average. Each draws its own number, so that proposals
# for one task differ.
_HOPE = 1.0
# This share of them stays in a trust region, from so many solution values up, and less by the
# square below. With many values the most hopeful point of the box is always an untried corner.
_LOCAL_SHARE, _MANY_VALUES = 0.7, 20
# An integer is shaken by this share of a step, or the search would keep to one value.
_SHAKE = 0.3
# The deviation of the logarithm of a step's length. Without it the steps could never grow.
_JITTER = 0.3
# Of so many steps from the bowl's centre, the one least likely to fail is taken.
_TRIES = 4


def propose(model: Model, tasks: Array, box: Box, rng: np.random.Generator) -> Array:
    """A point for each task: the bowl's choice, or the plain process's most hopeful one."""
    points, fit, helps = np.empty_like(box.low), model.fit.bowl, model.fit.bowl_helps
    share = (_BOWL_SHARE if helps else _IDLE_BOWL_SHARE) if fit else 0.0
    bowls = rng.random(len(tasks)) < share
    if fit and helps:
        rows = np.flatnonzero(bowls)
        for start in range(0, len(rows), CHUNK):
            chunk = rows[start : start + CHUNK]
            points[chunk] = _around_centres(model, fit, tasks[chunk], box[chunk], rng)
    else:  # if the bowl is right after all, the plain process learns that from these
        points[bowls] = model.centres(tasks[bowls])
    if count := (~bowls).sum():
        aims = _aims(model, count, rng)
        points[~bowls] = lowest(model, model.plain, tasks[~bowls], box[~bowls], aims, rng)
    return box.clip(points + _SHAKE * box.steps * rng.normal(size=points.shape))


def _aims(model: Model, count: int, rng: np.random.Generator) -> Aims:
    task_dim, dim = model.data.tasks.shape[1], model.data.points.shape[1]
    leisure = min(1.0, model.fit.count / (_LEISURE * (task_dim + dim)))
    hope, scouting = rng.exponential(_HOPE, count), rng.random(count) < _SCOUT_SHARE * leisure
    local = ~scouting & (rng.random(count) < _LOCAL_SHARE * min(1.0, dim / _MANY_VALUES) ** 2)
    return Aims(-hope, scouting, np.where(local, rng.lognormal(0.0, _JITTER, count), np.inf))


def _around_centres(
    model: Model, fit: BowlFit, tasks: Array, box: Box, rng: np.random.Generator
) -> Array:
    """Steps in the bowl's shape, about as far from its centre as an elite lies from its own."""
    data, axes = model.data, fit.bowl.axes()
    rows = rng.permuted(elites(data, tasks), axis=1)[:, 0]
    offsets = (data.points[rows] - box.clip(model.centres(data.tasks[rows]))) @ axes.T
    radii = np.sqrt((offsets**2).mean(axis=1)) * rng.lognormal(0.0, _JITTER, len(tasks))
    steps = radii[:, None] * rng.normal(size=(_TRIES, *offsets.shape)) @ np.linalg.inv(axes).T
    tries, danger = box.clip(box.clip(model.centres(tasks)) + steps), Danger(model, tasks)
    safest = np.argmin([danger(points, wary=True)[0] for points in tries], axis=0)
    return tries[safest, np.arange(len(tasks))]
