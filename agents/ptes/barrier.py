"""Limits on outputs: a quadratic penalty that begins a margin inside each limit, and scales itself.

Every output is measured in its *sensitivity*: how far one of an expert's steps moves it. So units
do not matter, and as the steps shrink, the penalty stiffens and the margin closes in on the limit.
"""

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.core.checks import Array

# The penalty's slope balances the objective's this many sensitivities into the margin, for each
# solution dimension. A stiffer one makes a valley that is too narrow to follow.
_SOFTNESS = 0.4
# A generation's share in the logarithm of a sensitivity.
_SENSITIVITY_RATE = 0.3
# A margin adapts until a generation's worst mean is this many sensitivities inside the limit,
_CLEARANCE = 0.1
# at this rate. It ends at this many softnesses, since some tasks may have no feasible solution.
_MARGIN_RATE, _MAX_MARGIN = 0.2, 16.0
# It rises for a miss of up to so many sensitivities, and falls for up to one: less in a generation
# of fewer pairs than this, whose worst is easily inside by chance.
_MAX_RISE, _ENOUGH_PAIRS = 3.0, 64
# A mean this many softnesses beyond a limit may be on a task without a feasible solution. It
# widens no margin, and counts as no further out, so that it cannot swamp the other tasks.
_FAR = 4.0
# No violation counts as more sensitivities than this, so that its square stays finite.
_MAX_EXCESS = 1e12


def penalised(experts: Experts, rows: Array, fitness: Array, outputs: Array) -> Array:
    """The objective less these experts' penalties. ``rows`` has the shape of ``fitness``."""
    if not experts.margins.size:
        return fitness
    sensitivities = experts.sensitivities[rows]
    excess = (_in_units(outputs[..., 1:], sensitivities[..., 1:]) + experts.margins[rows]).clip(0.0)
    scale = np.where(sensitivities[..., 0] > 0, sensitivities[..., 0], 1.0)
    penalty = scale * (excess**2).sum(axis=-1) / (2 * _softness(experts))
    # Where a broken limit has no slope, the rule that puts feasible first stands.
    walled = ((outputs[..., 1:] > 0) & (sensitivities[..., 1:] == 0)).any(axis=-1)
    return np.where(np.isfinite(fitness) & ~walled, outputs[..., 0] - penalty, fitness)


def adapt(experts: Experts, rows: Array, batch: Generations, terms: Array) -> None:
    """Update the experts' sensitivities and margins, and penalise their generations' fitness."""
    softness = _softness(experts)
    if not experts.margins.size:
        experts.sensitivities = np.zeros((len(experts), batch.outputs.shape[3]))
        experts.margins = np.full_like(experts.sensitivities[:, 1:], softness / 2)
    at_means, changes = _at_means(batch, terms)

    # A geometric mean, which a rare huge value hardly moves. It is 0 while unknown, and for a limit
    # on an output that most steps leave as it is, such as pass or fail.
    moved = changes > 0
    logs = np.log(changes, where=moved, out=np.zeros_like(changes))
    new = np.exp(logs.sum(axis=1) / np.maximum(1, moved.sum(axis=1))) * moved.any(axis=1)
    old = experts.sensitivities[rows]
    faded = old ** (1 - _SENSITIVITY_RATE) * new**_SENSITIVITY_RATE
    now = np.where(faded > 0, faded, np.maximum(old, new))
    now[:, 1:] *= (2 * moved.sum(axis=1) >= np.isfinite(changes).sum(axis=1))[:, 1:]
    experts.sensitivities[rows] = now

    excess = _in_units(at_means[..., 1:], now[:, None, 1:])
    worst = np.fmax.reduce(np.where(excess < _FAR * softness, excess, np.nan), axis=1)
    fastest_fall = np.minimum(1.0, batch.real.sum(axis=1, keepdims=True) / _ENOUGH_PAIRS)
    change = _MARGIN_RATE * np.nan_to_num(worst + _CLEARANCE).clip(-fastest_fall, _MAX_RISE)
    experts.margins[rows] = (experts.margins[rows] + change).clip(0, _MAX_MARGIN * softness)
    outputs, beyond = batch.outputs.copy(), np.fmax(excess - _FAR * softness, 0.0)
    outputs[..., 1:] -= (beyond * now[:, None, 1:])[:, :, None]
    batch.fitness = penalised(experts, rows[:, None, None], batch.fitness, outputs)


def _at_means(batch: Generations, terms: Array) -> tuple[Array, Array]:
    """The outputs at each pair's mean, and how far its step moves them; NaN where unknown.

    Where a twin is missing, a regression on the task stands in for the mean.
    """
    known = np.isfinite(batch.outputs).all(axis=3) & batch.real[:, :, None]
    outputs = np.where(known[..., None], batch.outputs, np.nan)
    first, at_means = np.fmax(outputs[:, :, 0], outputs[:, :, 1]), outputs.mean(axis=2)
    if (single := known.sum(axis=2, keepdims=True) == 1).any():
        used = known.any(axis=2, keepdims=True)
        targets = np.nan_to_num(np.where(single, first, at_means))
        at_means = np.where(single, terms @ (np.linalg.pinv(terms * used) @ targets), at_means)
    return at_means, np.abs(first - at_means)


def _softness(experts: Experts) -> float:
    return _SOFTNESS * max(2, experts.mean.shape[2])


def _in_units(values: Array, units: Array) -> Array:
    with np.errstate(over="ignore"):
        return (values / np.where(units > 0, units, np.inf)).clip(-_MAX_EXCESS, _MAX_EXCESS)
