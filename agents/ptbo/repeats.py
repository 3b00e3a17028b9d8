"""Where tasks and solutions are few, keep from evaluating the same one twice for nothing."""

import numpy as np

from ptme_gym.agents.ptbo.region import Region
from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array

# A fitness counts as free of noise once this many repeats have all given the same result.
_EQUAL_REPEATS = 3
# A repeat gives way to the first new solution among random steps from it, of these lengths.
_LENGTHS = np.geomspace(0.01, 1.0, 512)[:, None]


def untried(solutions: Array, region: Region, known: Batch, rng: np.random.Generator) -> Array:
    """The solutions, with each noiseless repeat replaced by a new one nearby, if one is left."""
    tried = _noiseless(known)
    for row in range(len(region) if tried else 0):
        same = region[np.full(len(_LENGTHS), row)]
        if _keys(same.tasks[:1], solutions[row, None])[0] in tried:
            steps = _LENGTHS * rng.normal(size=same.low.shape)
            others = same.solutions(solutions[row] - same.shift + steps)
            solutions[row] = others[np.argmin([key in tried for key in _keys(same.tasks, others)])]
        tried.update(_keys(same.tasks[:1], solutions[row, None]))
    return solutions


def unless_beaten(solutions: Array, tasks: Array, known: Batch) -> Array:
    """The solutions, but where one has lost a noiseless comparison on its task, the winner."""
    if tried := _noiseless(known):
        known = known[np.argsort(known.fitness, kind="stable")]
        winners = dict(zip(_keys(known.tasks), known.solutions, strict=True))
        for row in np.flatnonzero([key in tried for key in _keys(tasks, solutions)]):
            solutions[row] = winners[_keys(tasks[row, None])[0]]
    return solutions


def _noiseless(known: Batch) -> set[bytes]:
    """The tasks and solutions on record, if repeats have shown no noise. Otherwise none."""
    keys = _keys(known.tasks, known.solutions)
    tried, results = set(keys), set(zip(keys, known.fitness, strict=True))
    return tried if len(results) == len(tried) <= len(keys) - _EQUAL_REPEATS else set()


def _keys(*columns: Array) -> list[bytes]:
    return [row.tobytes() for row in np.hstack(columns).round(9) + 0.0]  # never -0
