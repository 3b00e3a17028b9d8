"""Fit the bowl by Levenberg-Marquardt, with priors, a robust loss and noise that varies with q."""

from dataclasses import dataclass, replace

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, inverse_factor, solve
from ptme_gym.agents.ptbo.bowl import DEPTH, LEVEL, SHARPNESS, Bowl, Terms
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.waves import amplitude_priors, revise_waves
from ptme_gym.core.checks import Array

# Errors follow Student's t with these degrees of freedom, so that other basins count little.
# With the second number it is as good as normal.
_FREEDOM, _NORMAL = 4.0, 1e6
# Steps in a round, trials for each, and the fall in chi-squared below which the round ends.
_STEPS, _TRIALS, _MIN_PROGRESS = 4, 8, 1.0
# The damping: at first, its range, and its factors after a good and a bad trial.
_DAMPING, _DAMPING_RANGE, _EASE, _STIFFEN = 1e-3, (1e-9, 1e3), 1 / 8, 6.0
# Prior deviations of the centre, level, depth and sharpness in the middle of the tasks: all wide.
_MIDDLE_PRIORS = (0.5, 10.0, 5.0, 4.0)
_FREQUENCY_PRIOR = 8.0
# First prior deviations of the same heads' slopes, the stretches and the shears. The evaluations
# revise them (MacKay's rule), so that a round valley does not pay for a parameter per pair of axes.
_GROUP_PRIORS = np.array([0.2, 0.5, 0.5, 1.0, 0.7, 0.3])
# The power that is expected, a cone's, and the one to begin with if most costs are near the worst.
_CONE, _DIP = 0.5, -1.0
# A new bowl is centred on this share of the evaluations, the best.
_BEST_SHARE = 0.2
# The noise is measured in bands of q: at most so many, of at least so many evaluations.
_BANDS, _BAND_SIZE = 6, 25
# Under Student's t this share of the errors is below this many times the scale.
_NOISE_QUANTILE, _NOISE_RATIO = 0.7, 1.1
# No band counts as more exact than this, nor than this share of the noise further in: a plain far
# from the dip is easy to fit, and must not outweigh the dip.
_MIN_NOISE, _MIN_NOISE_SHARE = 1e-6, 0.1
# An evaluation that fixes a parameter all by itself still has a finite error when left out.
_MAX_LEVERAGE = 0.99
# Two waves that cancel can each look spare, and a narrow dip is not found again without one. So a
# round that multiplies the error by more than this is done again, with no wave dropped.
_SETBACK = 1.25
# The bowl's predictions count as no better than this; the best evaluation costs 0.
_MIN_GUIDE = -0.1
_TINY = 1e-12


@dataclass(frozen=True)
class BowlFit:
    """A bowl, and what fitting it has shown."""

    bowl: Bowl
    #: Minus the fitness is ``zero + unit * cost``. They stay, while those of ``Data`` change.
    zero: float
    unit: float
    group_priors: Array
    #: Two rows: log q, and the logarithm of the noise there.
    bands: Array
    #: ``root.T @ root`` is the covariance of the parameters.
    root: Array
    #: Each cost as a fit without it would predict it, on the scale of ``Data``.
    left_out: Array
    #: How many parameters the evaluations determine, rather than the prior.
    complexity: float = 0.0

    def noise(self, q: Array) -> Array:
        """The size of the errors to expect, on the bowl's scale."""
        return np.exp(np.interp(np.log(q + _TINY), *self.bands))

    def scale(self, data: Data) -> tuple[float, float]:
        """A cost of ``data`` is the first of these plus the second times the bowl's."""
        return (self.zero - data.zero) / data.unit, self.unit / data.unit

    def guide(self, data: Data) -> Array:
        """The predictions ``left_out``, within the range that is credible."""
        return self.left_out.clip(max(data.plateaus[0], _MIN_GUIDE), 1.0)

    def rank_error(self, data: Data) -> float:
        """The mean distance in rank between a cost and its prediction when left out."""
        levels, counts = np.unique(data.costs, return_counts=True)
        ranks = counts.cumsum() - counts / 2
        predicted, true = np.interp([self.left_out, data.costs], levels, ranks)
        return float(np.abs(predicted - true).mean())


def first_guess(data: Data) -> BowlFit:
    """A round bowl about the best evaluations, the same on all tasks."""
    bowl = Bowl.plain(data.tasks.shape[1], data.points.shape[1])
    values, mean = bowl.split(), data.costs.mean()
    count = max(3, min(int(_BEST_SHARE * len(data)), len(data.hits)))
    best = data.points[np.argsort(data.costs, kind="stable")[:count]]
    values.linear[0, : bowl.dim] = best.mean(axis=0)
    values.linear[0, SHARPNESS] = -np.log(best.var(axis=0).sum() + _MIN_NOISE)
    values.shape[:] = np.log(bowl.max_power - (_DIP if np.median(data.costs) > mean else _CONE))
    heights = bowl.terms(data.points, bowl.heads(data.tasks)).cost
    spread = data.costs.std() / mean
    depth = spread / (heights.std() + _MIN_NOISE)
    values.linear[0, [DEPTH, LEVEL]] = np.log(depth), 1 - depth * heights.mean()
    bands, none = np.array([[0.0], [np.log(spread / 2)]]), np.zeros(0)
    return BowlFit(bowl, data.zero, float(data.unit * mean), _GROUP_PRIORS, bands, none, none)


def improve(
    fit: BowlFit, data: Data, rounds: int, parts: Parts, rng: np.random.Generator
) -> BowlFit:
    """Each round descends, then revises the noise and the priors. Between them the waves change."""
    fit, jacobian, errors = _round(fit, data, parts)
    for _ in range(rounds - 1):
        for prune in (parts.pruning, False)[: 1 + parts.careful_pruning]:
            bowl = revise_waves(fit.bowl, data.tasks, jacobian, errors, fit.root, prune, rng)
            outcome = _round(replace(fit, bowl=bowl) if parts.waves else fit, data, parts)
            if outcome[0].rank_error(data) <= _SETBACK * fit.rank_error(data):
                break
        fit, jacobian, errors = outcome
    return fit


def _round(fit: BowlFit, data: Data, parts: Parts) -> tuple[BowlFit, Array, Array]:
    """The next fit, with its Jacobian and its errors, both divided by the noise."""
    bowl, (offset, factor), (means, precisions) = fit.bowl, fit.scale(data), _prior(fit)
    costs, freedom = (data.costs - offset) / factor, _FREEDOM if parts.robust_loss else _NORMAL
    on_low, on_high = (parts.censoring & (data.costs == end) for end in data.plateaus)
    noise = fit.noise(bowl.terms(data.points, bowl.heads(data.tasks)).q)

    @np.errstate(all="ignore")  # a wild trial gives infinity or NaN, and is turned down
    def evaluate(bowl: Bowl) -> tuple[float, Terms, Array, Array]:
        """Twice the negative log posterior. On a plateau, a prediction beyond it is no error."""
        terms = bowl.terms(data.points, bowl.heads(data.tasks))
        counted = ~(on_high & (costs < terms.cost) | on_low & (costs > terms.cost))
        errors = np.where(counted, costs - terms.cost, 0.0)
        misfit = (freedom + 1) * np.log1p((errors / noise) ** 2 / freedom).sum()
        return misfit + precisions @ (bowl.values - means) ** 2, terms, errors, counted

    damping = _DAMPING
    for step in range(_STEPS + 1):
        loss, terms, errors, counted = evaluate(bowl)
        weights = counted * np.sqrt((freedom + 1) / (freedom * noise**2 + errors**2))
        jacobian = bowl.jacobian(data.tasks, terms) * weights[:, None]
        curvature = jacobian.T @ jacobian + np.diag(precisions)
        slope, progress = jacobian.T @ (weights * errors) - precisions * (bowl.values - means), 0.0
        for _ in range(_TRIALS if step < _STEPS else 0):
            damped = curvature + np.diag(damping * curvature.diagonal())
            trial = replace(bowl, values=bowl.values + solve(cholesky(damped), slope))
            progress = loss - evaluate(trial)[0]
            damping = np.clip(damping * (_EASE if progress > 0 else _STIFFEN), *_DAMPING_RANGE)
            if progress > 0:
                break
        if not progress > _MIN_PROGRESS:
            break
        bowl = trial

    root = inverse_factor(cholesky(curvature))
    leverages = ((jacobian @ root.T) ** 2).sum(axis=1).clip(0.0, _MAX_LEVERAGE)
    left_out, determined = errors / (1 - leverages), 1 - precisions * (root**2).sum(axis=0)
    fit = replace(
        fit,
        bowl=bowl,
        group_priors=_group_priors(bowl, determined) if parts.learnt_priors else _GROUP_PRIORS,
        bands=_bands(terms.q[counted], left_out[counted], parts)
        if counted.sum() > 2
        else fit.bands,
        root=root,
        left_out=offset + factor * np.where(counted, costs - left_out, terms.cost),
        complexity=float(leverages.sum()),
    )
    return fit, jacobian, errors * weights / np.median(fit.noise(terms.q) / noise)


def _groups(bowl: Bowl) -> Array:
    """Each parameter's place in ``_GROUP_PRIORS``, or -1."""
    groups = np.full(len(bowl.values), -1)
    values = bowl.split(groups)
    values.linear[1:], values.stretches[:], values.shears[:] = [0] * bowl.dim + [1, 2, 3], 4, 5
    return groups


def _prior(fit: BowlFit) -> tuple[Array, Array]:
    """The mean and the precision of each parameter."""
    bowl = fit.bowl
    means, deviations = np.zeros(len(bowl.values)), fit.group_priors[_groups(bowl)]
    values = bowl.split(means)
    values.linear[0, : bowl.dim], values.linear[0, SHARPNESS] = 0.5, 1.0
    values.shape[:] = np.log(bowl.max_power - _CONE)
    values = bowl.split(deviations)
    values.linear[0], values.shape[:] = np.repeat(_MIDDLE_PRIORS, [bowl.dim, 1, 1, 1]), 1.0
    values.waves[:, :2] = amplitude_priors(bowl.dim)[bowl.owners, None]
    values.waves[:, 2:] = _FREQUENCY_PRIOR
    return means, deviations**-2.0


def _group_priors(bowl: Bowl, determined: Array) -> Array:
    """Each group's root mean square, over the parameters that the evaluations determine."""
    members = _groups(bowl) == np.arange(len(_GROUP_PRIORS))[:, None]
    squares = members @ bowl.values**2 + _GROUP_PRIORS**2
    return np.sqrt(squares / (members @ determined.clip(0.0, 1.0) + 1))


def _bands(q: Array, errors: Array, parts: Parts) -> Array:
    count = int(np.clip(len(q) // _BAND_SIZE, 1, _BANDS)) if parts.noise_bands else 1
    bands = np.array_split(np.argsort(q), count)
    middles = np.array([q[band[len(band) // 2]] for band in bands])
    sizes = [np.sort(np.abs(errors[band]))[int(_NOISE_QUANTILE * len(band))] for band in bands]
    noise = np.array(sizes) / _NOISE_RATIO + _MIN_NOISE
    noise = np.maximum(noise, _MIN_NOISE_SHARE * np.maximum.accumulate(noise))
    return np.log([middles + _TINY, noise])
