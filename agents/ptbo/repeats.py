"""Where tasks and solutions are few, keep from evaluating the same one twice for nothing."""

import numpy as np

from ptme_gym.agents.ptbo.acquisition import Aims, acquisition
from ptme_gym.agents.ptbo.model import Model, Posterior
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array

# A fitness counts as free of noise once this many repeats have all given the same result.
_EQUAL_REPEATS = 3
# Candidates for a proposal that would be a repeat. Their distances from it spread over this range.
_CANDIDATES, _DISTANCES = 512, (0.01, 1.0)
# The new one with the least mean plus so many deviations is taken.
_KAPPA = -1.0
# Rows are the same if they agree to this many digits.
_DIGITS = 9


def _keys(*columns: Array) -> list[bytes]:
    return [row.tobytes() for row in np.column_stack(columns).round(_DIGITS) + 0.0]


def noiseless_results(known: Batch) -> dict[bytes, float]:
    """The fitness of each task and solution, if repeats have shown no noise. Otherwise empty."""
    keys = _keys(known.tasks, known.solutions)
    results = dict(zip(keys, known.fitness, strict=True))
    agree = all(results[key] == fitness for key, fitness in zip(keys, known.fitness, strict=True))
    return results if agree and len(keys) - len(results) >= _EQUAL_REPEATS else {}


def untried(
    solutions: Array, region: Region, known: Batch, model: Model | None, rng: np.random.Generator
) -> Array:
    """The solutions, with each noiseless repeat replaced by the most promising new one."""
    if not (tried := set(noiseless_results(known))):
        return solutions
    for row, task in enumerate(region.domain.snap_tasks(region.tasks)):
        if _keys(task[None], solutions[row, None])[0] in tried:
            same, tasks = region[np.full(_CANDIDATES, row)], np.tile(task, (_CANDIDATES, 1))
            steps = np.geomspace(*_DISTANCES, _CANDIDATES)[:, None] * rng.normal(
                size=same.low.shape
            )
            others = same.solutions(solutions[row] - same.shift + steps)
            rows = {key: at for at, key in enumerate(_keys(tasks, others)) if key not in tried}
            if new := list(rows.values()):
                points, values = (others - same.shift)[new], np.zeros(len(new))
                if model:
                    posterior = Posterior(model, model.plain, tasks[new])
                    values = acquisition(posterior, points, Aims.best(len(new), _KAPPA))[0]
                solutions[row] = others[new[values.argmin()]]
        tried.update(_keys(task[None], solutions[row, None]))
    return solutions


def unless_beaten(solutions: Array, tasks: Array, known: Batch) -> Array:
    """The solutions, but where one has lost a noiseless comparison on its task, the winner."""
    results, known = noiseless_results(known), known[np.argsort(known.fitness, kind="stable")]
    winners = dict(zip(_keys(known.tasks), known.solutions, strict=True))
    for row, (task, key) in enumerate(zip(_keys(tasks), _keys(tasks, solutions), strict=True)):
        if key in results:
            solutions[row] = winners[task]
    return solutions
