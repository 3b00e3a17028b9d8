"""What the model and its search are given: standardised fitness, and solutions to start from."""

import numpy as np

from ptme_gym.core.checks import Array

#: For each task, so many uniform solutions are compared, and as many near good evaluations.
_RAW_SAMPLES = 64
#: The largest deviation of those from their evaluation, as a share of each side.
_LOCAL_SPREAD = 0.05
#: Fitness counts as no further below the opening's median than so many times its best is above.
#: One huge penalty would otherwise flatten all else.
_PENALTY_FENCE = 10.0


def standardized(fitness: Array, n_opening: int) -> Array:
    """Fitness with mean 0 and deviation 1, whatever its units. -inf counts as the worst seen."""
    known = fitness[np.isfinite(fitness)]
    if not len(known):
        return np.zeros(len(fitness))
    middle = np.median(known[:n_opening])
    lead = known[:n_opening].max() - middle
    fence = middle - _PENALTY_FENCE * lead if lead else -np.inf
    values = np.maximum(fitness, max(known.min(), fence))
    return (values - values.mean()) / (values.std() or 1.0)


def raw_solutions(tasks: Array, points: Array, values: Array, rng: np.random.Generator) -> Array:
    """(tasks, samples, dimensions) unit solutions, given the evaluated points and their values.

    The first half are uniform. The others lie near the best of the 1, 2, 3 ... evaluations whose
    tasks are nearest, up to the best of all, much as with BoTorch's ``sample_around_best``.
    """
    from scipy.spatial.distance import cdist

    seen_tasks, seen_solutions = np.hsplit(points, [tasks.shape[1]])
    by_value = np.argsort(values)
    nearest = np.argsort(cdist(tasks, seen_tasks), axis=1, kind="stable")
    best_ranks = np.maximum.accumulate(np.argsort(by_value)[nearest], axis=1)
    reaches = np.geomspace(1, len(values), _RAW_SAMPLES).round().astype(int) - 1
    local = seen_solutions[by_value[best_ranks[:, reaches]]]
    spreads = _LOCAL_SPREAD * rng.random((len(tasks), _RAW_SAMPLES, 1))
    local = local + spreads * rng.normal(size=local.shape)
    return np.hstack([rng.random(local.shape), local.clip(0.0, 1.0)])
