"""Fit the bowl by Levenberg-Marquardt, with priors, a robust loss and noise that varies with q."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.bowl import DEPTH, LEVEL, MAX_POWER, SHARPNESS, Bowl, Terms
from ptme_gym.agents.ptbo.kernel import FLAT, factorised, whitening
from ptme_gym.agents.ptbo.readings import tied_sides
from ptme_gym.agents.ptbo.waves import amplitude_priors, revise_waves
from ptme_gym.core.checks import Array

# Errors follow Student's t with these degrees of freedom, so that other basins count little.
_FREEDOM = 4.0
# Steps in a round, and trials for each. The damping starts here, and changes by this factor.
_STEPS, _TRIALS, _DAMPING, _DAMPING_FACTOR = 4, 8, 1e-3, 7.0
# Prior deviations of the centre, level, depth and sharpness in the middle of the tasks, and of the
# frequencies: all wide.
_WIDE_PRIORS = (0.5, 10.0, 5.0, 4.0, 8.0)
# First prior deviations of the same heads' slopes, the stretches and the shears. The evaluations
# revise them (MacKay's rule), so that a round valley does not pay for a parameter per pair of axes.
_GROUP_PRIORS = np.array([0.2, 0.5, 0.5, 1.0, 0.7, 0.3])
# The power that is expected, a cone's, and the one to begin with if most costs are near the worst.
_CONE, _DIP = 0.5, -1.0
#: This share of some evaluations are their elites. A new bowl is centred on those.
BEST_SHARE = 0.2
# The noise is measured in bands of q: at most so many, of at least so many evaluations.
_BANDS, _BAND_SIZE = 6, 25
# Under Student's t, about this share of the errors is below the scale.
_NOISE_QUANTILE = 0.66
# No band counts as more exact than this share of the noise further in: a plain far from the dip is
# easy to fit, and must not outweigh the dip.
_LEAST_NOISE_SHARE = 0.1
# An evaluation that fixes a parameter all by itself still has a finite error when left out.
_MAX_LEVERAGE = 0.99


class Sample(NamedTuple):
    """The evaluations that a bowl is fitted to. A point is a solution's ordered values."""

    tasks: Array
    points: Array
    costs: Array


@dataclass(frozen=True)
class BowlFit:
    """A bowl, and what fitting it has shown."""

    bowl: Bowl
    #: A cost is ``zero + unit`` times the bowl's.
    zero: float
    unit: float
    group_priors: Array
    #: Two rows: log q, and the logarithm of the noise there.
    bands: Array

    def noise(self, q: Array) -> Array:
        """The size of the errors to expect, on the bowl's scale."""
        return np.exp(np.interp(np.log(q + FLAT**2), *self.bands))


class Round(NamedTuple):
    """A fit after some steps. The Jacobian and the errors are divided by the noise."""

    fit: BowlFit
    jacobian: Array
    errors: Array
    #: ``root.T @ root`` is the covariance of the parameters.
    root: Array
    #: Each cost as a fit without it would predict it.
    left_out: Array
    #: How many parameters the evaluations determine, rather than the prior.
    complexity: float

    def rank_error(self, costs: Array) -> float:
        """The mean distance in rank between a cost and its prediction when left out."""
        levels, counts = np.unique(costs, return_counts=True)
        predicted, true = np.interp([self.left_out, costs], levels, counts.cumsum() - counts / 2)
        return float(np.abs(predicted - true).mean())


def first_guess(sample: Sample) -> BowlFit:
    """A round bowl about the best evaluations, the same on all tasks."""
    bowl, zero = Bowl.plain(sample.tasks.shape[1], sample.points.shape[1]), sample.costs.min()
    values, unit = bowl.split(), (sample.costs - zero).mean()
    costs = (sample.costs - zero) / unit
    count = max(3, min(int(BEST_SHARE * len(costs)), (costs < costs.max()).sum()))
    best = sample.points[np.argsort(costs, kind="stable")[:count]]
    values.linear[0, : bowl.dim] = best.mean(axis=0)
    values.linear[0, SHARPNESS] = -np.log(best.var(axis=0).sum() + FLAT)
    values.shape[:] = np.log(MAX_POWER - (_DIP if np.median(costs) > 1 else _CONE))
    heights = bowl.terms(sample.points, bowl.heads(sample.tasks)).cost
    depth = costs.std() / (heights.std() + FLAT)
    values.linear[0, [DEPTH, LEVEL]] = np.log(depth), 1 - depth * heights.mean()
    bands = np.array([[0.0], [np.log(costs.std() / 2)]])
    return BowlFit(bowl, float(zero), float(unit), _GROUP_PRIORS, bands)


def improved(fit: BowlFit, sample: Sample, rounds: int, rng: np.random.Generator) -> Round:
    """Each round descends, then revises the noise and the priors. Between them the waves change."""
    last = descended(fit, sample)
    for _ in range(rounds - 1):
        bowl = revise_waves(last.fit.bowl, sample.tasks, last.jacobian, last.errors, last.root, rng)
        last = descended(replace(last.fit, bowl=bowl), sample)
    return last


def descended(fit: BowlFit, sample: Sample, steps: int = _STEPS) -> Round:
    bowl, (means, precisions) = fit.bowl, _prior(fit)
    costs, sides = (sample.costs - fit.zero) / fit.unit, tied_sides(sample.costs)
    noise = fit.noise(bowl.terms(sample.points, bowl.heads(sample.tasks)).q)

    @np.errstate(all="ignore")  # a wild trial gives infinity or NaN, and is turned down
    def evaluate(bowl: Bowl) -> tuple[float, Terms, Array, Array]:
        """Twice the negative log posterior. A prediction beyond a censored cost is no error."""
        terms = bowl.terms(sample.points, bowl.heads(sample.tasks))
        counted = ~(sides * (terms.cost - costs) > 0)
        errors = np.where(counted, costs - terms.cost, 0.0)
        misfit = (_FREEDOM + 1) * np.log1p((errors / noise) ** 2 / _FREEDOM).sum()
        return misfit + precisions @ (bowl.values - means) ** 2, terms, errors, counted

    damping = _DAMPING
    for step in range(steps + 1):
        loss, terms, errors, counted = evaluate(bowl)
        weights = counted * np.sqrt((_FREEDOM + 1) / (_FREEDOM * noise**2 + errors**2))
        jacobian = bowl.jacobian(sample.tasks, terms) * weights[:, None]
        curvature = jacobian.T @ jacobian + np.diag(precisions)
        slope, progress = jacobian.T @ (weights * errors) - precisions * (bowl.values - means), 0.0
        for _ in range(_TRIALS if step < steps else 0):
            trial = replace(bowl, values=bowl.values + _step(curvature, damping, slope))
            progress = loss - evaluate(trial)[0]
            damping *= 1 / _DAMPING_FACTOR if progress > 0 else _DAMPING_FACTOR
            if progress > 0:
                break
        if not progress > 1:  # less is within the noise
            break
        bowl = trial

    root = whitening(factorised(curvature, FLAT**2 * curvature.diagonal()))
    leverages = ((jacobian @ root.T) ** 2).sum(axis=1).clip(0.0, _MAX_LEVERAGE)
    misses, determined = errors / (1 - leverages), 1 - precisions * (root**2).sum(axis=0)
    bands = _bands(terms.q[counted], misses[counted]) if counted.sum() > 2 else fit.bands
    fit = replace(fit, bowl=bowl, group_priors=_group_priors(bowl, determined), bands=bands)
    left_out = fit.zero + fit.unit * np.where(counted, costs - misses, terms.cost)
    errors *= weights / np.median(fit.noise(terms.q) / noise)
    return Round(fit, jacobian, errors, root, left_out, float(leverages.sum()))


def _step(curvature: Array, damping: float, slope: Array) -> Array:
    from scipy.linalg import lapack

    return lapack.dpotrs(factorised(curvature, damping * curvature.diagonal()), slope, lower=1)[0]


def _groups(bowl: Bowl) -> Array:
    """Each parameter's place in ``_GROUP_PRIORS``, or -1."""
    groups = np.full(len(bowl.values), -1)
    values = bowl.split(groups)
    values.linear[1:], values.stretches[:], values.shears[:] = [0] * bowl.dim + [1, 2, 3], 4, 5
    return groups


def _prior(fit: BowlFit) -> tuple[Array, Array]:
    """The mean and the precision of each parameter."""
    bowl, (*of_heads, of_frequencies) = fit.bowl, _WIDE_PRIORS
    means, deviations = np.zeros(len(bowl.values)), fit.group_priors[_groups(bowl)]
    values = bowl.split(means)
    values.linear[0, : bowl.dim], values.linear[0, SHARPNESS] = 0.5, 1.0
    values.shape[:] = np.log(MAX_POWER - _CONE)
    values = bowl.split(deviations)
    values.linear[0], values.shape[:] = np.repeat(of_heads, [bowl.dim, 1, 1, 1]), 1.0
    values.waves[:, :2] = amplitude_priors(bowl.dim)[bowl.owners, None]
    values.waves[:, 2:] = of_frequencies
    return means, deviations**-2.0


def _group_priors(bowl: Bowl, determined: Array) -> Array:
    """Each group's root mean square, over the parameters that the evaluations determine."""
    members = _groups(bowl) == np.arange(len(_GROUP_PRIORS))[:, None]
    squares = members @ bowl.values**2 + _GROUP_PRIORS**2
    return np.sqrt(squares / (members @ determined.clip(0.0, 1.0) + 1))


def _bands(q: Array, errors: Array) -> Array:
    bands = np.array_split(np.argsort(q), np.clip(len(q) // _BAND_SIZE, 1, _BANDS))
    middles = np.array([q[band[len(band) // 2]] for band in bands])
    sizes = [np.sort(np.abs(errors[band]))[int(_NOISE_QUANTILE * len(band))] for band in bands]
    noise = np.array(sizes) + FLAT
    noise = np.maximum(noise, _LEAST_NOISE_SHARE * np.maximum.accumulate(noise))
    return np.log([middles + FLAT**2, noise])
