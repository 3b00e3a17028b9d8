"""Choose the points to evaluate, once there is a model."""

from dataclasses import replace

import numpy as np

from ptme_gym.agents.ptbo.bowl_fit import BowlFit
from ptme_gym.agents.ptbo.descent import lowest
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
# An integer is shaken by this share of a step, or the search would keep to one value.
_SHAKE = 0.3
# The bowl tries one point at each of so many distances from its centre, as shares of the box.
_RINGS, _INNERMOST, _OUTERMOST = 8, 0.005, 0.5
# A point teaches this share as much if it lies on a plateau, and for so much danger.
_WASTED, _FATAL = 1e-3, 0.2
# The centre is linear in the parameters over this share of their deviation.
_NUDGE = 1e-3


def propose(model: Model, tasks: Array, box: Box, rng: np.random.Generator) -> Array:
    """A point for each task: the bowl's choice, or the plain process's most hopeful one."""
    points, fit, helps = np.empty_like(box.low), model.fit.bowl, model.fit.bowl_helps
    share = (_BOWL_SHARE if helps else _IDLE_BOWL_SHARE) if fit else 0.0
    bowls = rng.random(len(tasks)) < share
    if fit and helps:
        rows = np.flatnonzero(bowls)
        for start in range(0, len(rows), CHUNK):
            chunk = rows[start : start + CHUNK]
            points[chunk] = _on_walls(model, fit, tasks[chunk], box[chunk], rng)
    else:  # if the bowl is right after all, the plain process learns that from these
        points[bowls] = model.centres(tasks[bowls])
    leisure = min(1.0, model.fit.count / (_LEISURE * (tasks.shape[1] + len(box.steps))))
    if count := (~bowls).sum():
        hope, scouting = rng.exponential(_HOPE, count), rng.random(count) < _SCOUT_SHARE * leisure
        points[~bowls] = lowest(
            model, model.plain, tasks[~bowls], box[~bowls], -hope, scouting, rng
        )
    return box.clip(points + _SHAKE * box.steps * rng.normal(size=points.shape))


def _on_walls(
    model: Model, fit: BowlFit, tasks: Array, box: Box, rng: np.random.Generator
) -> Array:
    """Points that say much about the centre: where the wall is steep beside the noise."""
    bowl, n = fit.bowl, len(tasks)
    heads = bowl.heads(tasks)
    centres = heads[:, : bowl.dim].copy()
    for row, nudge in enumerate(_NUDGE * rng.normal(size=(n, len(fit.root))) @ fit.root):
        nudged = replace(bowl, values=bowl.values + nudge).heads(tasks[row : row + 1])[0]
        centres[row] += (nudged - heads[row])[: bowl.dim] / _NUDGE  # a draw from the posterior

    shape = np.linalg.inv(bowl.axes())
    shape /= np.sqrt((shape**2).sum() / bowl.dim)
    rings = (np.arange(_RINGS)[:, None] + rng.random((_RINGS, n))) / _RINGS
    radii = _INNERMOST * (_OUTERMOST / _INNERMOST) ** rings * (box.high - box.low).mean(axis=1)
    offsets = radii[..., None] * (rng.normal(size=(_RINGS, n, bowl.dim)) @ shape.T)
    candidates = box.clip(box.clip(centres) + offsets)

    danger, (offset, factor), worth = Danger(model, tasks), fit.scale(model.data), []
    for points in candidates:
        terms = bowl.terms(points, heads)
        wasted = offset + factor * terms.cost >= model.data.plateaus[1]
        steepness = np.linalg.norm(terms.slope @ shape, axis=1) / fit.noise(terms.q)
        worth.append(steepness * _WASTED ** (wasted + danger(points, wary=True)[0] / _FATAL))
    # Dividing by exponential draws picks each ring with a chance in proportion to its worth.
    return candidates[(worth / rng.exponential(size=(_RINGS, n))).argmax(axis=0), np.arange(n)]
