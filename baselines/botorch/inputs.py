"""What the models and their search are given: scaled outputs, and solutions to start from."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.scores.penalties import usual_range

#: For each task, so many uniform solutions are compared, and as many near good evaluations.
_RAW_SAMPLES = 64
#: The largest deviation of those from their evaluation, as a share of each side.
_LOCAL_SPREAD = 0.05
#: The first so many distinct values show the usual range, since later ones crowd at the optimum.
#: A value that lies so many times that range below it is a penalty.
_FIRST, _REACH = 8, 10.0
#: The most models for the limits, since each costs as much time as the objective's.
_MOST_LIMITS = 8


def tamed(values: Array) -> Array:
    """Values of which higher is better, with failures and huge penalties as the worst usual one."""
    known = values[np.isfinite(values)]
    worst, best = usual_range(known[np.sort(np.unique(known, return_index=True)[1])[:_FIRST]])
    return np.fmax(values, known[known >= worst - _REACH * (best - worst)].min(initial=worst))


def standardized(values: Array) -> Array:
    """Each column with mean 0 and deviation 1, whatever its units."""
    return (values - values.mean(axis=0)) / _deviations(values)


def warped(objective: Array, power: float) -> tuple[Array, float]:
    """The objective as a column, after a Yeo-Johnson warp, and the log of the warp's Jacobian.

    It is standardised before and after. A power of 1 is no warp.
    """
    from scipy.stats import yeojohnson

    plain = standardized(objective)
    values = yeojohnson(plain, power)
    log_slopes = (power - 1) * np.sign(plain) * np.log1p(np.abs(plain))
    return standardized(values)[:, None], float((log_slopes - np.log(_deviations(values))).sum())


def most_broken(constraints: Array) -> Array:
    """The limits that get a model of their own: all, or those that are broken most often."""
    if constraints.shape[1] <= _MOST_LIMITS:
        return np.arange(constraints.shape[1])
    return np.sort(np.argsort(-(constraints > 0).sum(axis=0), kind="stable")[: _MOST_LIMITS - 1])


def modelled_limits(constraints: Array, own: Array) -> Array:
    """A column for each limit in ``own``, and one for the worst of the rest, in deviations."""
    scaled = np.column_stack([-tamed(-column) for column in constraints.T])
    scaled /= _deviations(scaled)
    if (rest := np.delete(scaled, own, axis=1)).size:
        worst = rest.max(axis=1)
        return np.column_stack([scaled[:, own], worst / _deviations(worst)])
    return scaled


def raw_solutions(tasks: Array, points: Array, fitness: Array, rng: np.random.Generator) -> Array:
    """(tasks, samples, dimensions) unit solutions, given the evaluated points and their fitness.

    The first half are uniform. The others lie near the best of the 1, 2, 3 ... evaluations whose
    tasks are nearest, up to the best of all, much as with BoTorch's ``sample_around_best``.
    """
    from scipy.spatial.distance import cdist

    seen_tasks, seen_solutions = np.hsplit(points, [tasks.shape[1]])
    by_value = np.argsort(fitness)
    nearest = np.argsort(cdist(tasks, seen_tasks), axis=1, kind="stable")
    best_ranks = np.maximum.accumulate(np.argsort(by_value)[nearest], axis=1)
    reaches = np.geomspace(1, len(fitness), _RAW_SAMPLES).round().astype(int) - 1
    local = seen_solutions[by_value[best_ranks[:, reaches]]]
    spreads = _LOCAL_SPREAD * rng.random((len(tasks), _RAW_SAMPLES, 1))
    local = local + spreads * rng.normal(size=local.shape)
    return np.hstack([rng.random(local.shape), local.clip(0.0, 1.0)])


def around_best(others: Array, solutions: Array, fitness: Array, rng: np.random.Generator) -> Array:
    """In place of ``others``, solutions near those that beat the median, if any does."""
    good = solutions[fitness > np.median(fitness)]
    if not len(good):
        return others
    return rng.normal(rng.choice(good, len(others)), _LOCAL_SPREAD).clip(0.0, 1.0)


def _deviations(values: Array) -> Array:
    """Each column's deviation. A constant's is its size, so its rounding is not magnified."""
    sizes = np.abs(values).max(axis=0)
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), sizes + (sizes == 0))
