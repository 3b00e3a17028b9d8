"""PT-ME's second variation operator: a linear fit to the elites around a task."""

from collections.abc import Callable

import numpy as np

from ptme_gym.agents.ptme.archive import Archive
from ptme_gym.core.checks import Array

# It picks the smallest slope where a neighbourhood is rank-deficient.
_RIDGE = 1e-10


class LocalRegression:
    """Keeps the moments of each cell's neighbourhood until one of its elites changes."""

    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        n_cells, task_dim = archive.tasks.shape
        #: The archive's ``version`` from which each cell's moments are.
        self._versions = np.full(n_cells, -1)
        self._ridge = _RIDGE * np.eye(task_dim)
        self._is_empty = np.ones(n_cells, bool)
        self._task_means = np.zeros((n_cells, 1, task_dim))
        self._solution_means = np.zeros((n_cells, 1, archive.solutions.shape[1]))
        self._deviations = np.zeros(archive.solutions.shape)
        self._grams = np.zeros((n_cells, task_dim, task_dim))
        self._centred_tasks = np.zeros((*archive.neighbourhoods.shape, task_dim))

    def __call__(
        self,
        tasks: Array,
        sigma: float,
        rng: np.random.Generator,
        fallback: Callable[[Array], Array] | None = None,
    ) -> Array:
        """The fits' solutions for some tasks, plus noise.

        The noise is one normal draw times each coordinate's standard deviation over the elites.
        Where a neighbourhood has none, the solution is ``fallback(tasks)``, or uniformly random.
        """
        archive = self._archive
        own = archive.cells_of(tasks)
        cells = archive.neighbourhoods.take(own, 0)
        changed = archive.versions.take(cells) > self._versions.take(own)[:, None]
        if len(stale := changed.ravel().nonzero()[0] // cells.shape[1]):
            self._measure(np.bincount(own.take(stale)).nonzero()[0])

        # The prediction is a weighted sum of the known solutions.
        offsets = tasks[:, None, :] - self._task_means.take(own, 0)
        slopes = np.linalg.solve(self._grams.take(own, 0), offsets.swapaxes(1, 2))
        weights = self._centred_tasks.take(own, 0) @ slopes
        means = self._solution_means.take(own, 0)
        known = archive.solutions.take(cells, 0)
        known -= means.repeat(cells.shape[1], 1)  # NumPy is slow to broadcast over short rows
        solutions = (means + weights.swapaxes(1, 2) @ known)[:, 0]
        solutions += sigma * rng.standard_normal((len(tasks), 1)) * self._deviations.take(own, 0)
        if np.count_nonzero(is_empty := self._is_empty.take(own)):
            guesses = fallback(tasks) if fallback else rng.random(solutions.shape)
            solutions = np.where(is_empty[:, None], guesses, solutions)
        return solutions.clip(0.0, 1.0)

    def _measure(self, own: Array) -> None:
        archive = self._archive
        cells = archive.neighbourhoods.take(own, 0)
        present = ((cells >= 0) & (archive.fitness.take(cells) > -np.inf)).astype(np.float64)
        counts = present.sum(axis=1, keepdims=True)
        average = (present / np.maximum(counts, 1))[:, None, :]  # average @ values is their mean
        tasks, solutions = archive.tasks.take(cells, 0), archive.solutions.take(cells, 0)
        self._task_means[own] = task_means = average @ tasks
        self._solution_means[own] = solution_means = average @ solutions
        tasks -= task_means.repeat(cells.shape[1], 1)
        tasks *= present[:, :, None].repeat(tasks.shape[2], 2)
        solutions -= solution_means.repeat(cells.shape[1], 1)
        self._centred_tasks[own] = tasks
        self._grams[own] = tasks.swapaxes(1, 2) @ tasks + self._ridge
        self._deviations[own] = np.sqrt(average @ np.square(solutions))[:, 0]
        self._is_empty[own] = counts[:, 0] == 0
        self._versions[own] = archive.version
