"""Parametric-Task MAP-Elites: Algorithm 1 of Anne and Mouret (GECCO 2024), in batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.agents.ptme.bandit import DEFAULT_SIZES
from ptme_gym.agents.ptme.elites import RANDOM, REGRESSION, MapElites, rows_of
from ptme_gym.agents.ptme.operators import local_regression, nearest_random_task
from ptme_gym.core.checks import Array, check_float, check_int
from ptme_gym.problem.foreign import EnvLike


class PTME(MapElites):
    """Parametric-Task MAP-Elites. ``Agent`` lists the options that all agents take.

    Args:
        n_cells: The cells of the archive (N in the paper).
        tournament_sizes: The sizes that the bandit chooses from (S). ``[1]`` is no tournament.
        sbx_eta: SBX's distribution index (sigma_SBX).
        regression_sigma: The scale of the regression's noise (sigma_reg).
        regression_probability: The share of solutions that come from regression, not SBX.
        batch_size: Evaluations between updates of the archive. 1 is the printed algorithm.
            By default it grows from 32 to 512.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        n_cells: int = 200,
        tournament_sizes: Sequence[int] = DEFAULT_SIZES,
        sbx_eta: float = 10.0,
        regression_sigma: float = 1.0,
        regression_probability: float = 0.5,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, seed=seed, **options)
        self._set_up(
            check_int("n_cells", n_cells, 1, 100_000), tournament_sizes, sbx_eta, batch_size
        )
        self._sigma = check_float("regression_sigma", regression_sigma)
        self._probability = check_float("regression_probability", regression_probability, 0, 1)
        self._settings.update(
            n_cells=len(self._archive),
            regression_sigma=self._sigma,
            regression_probability=self._probability,
        )
        self._initialised = 0  # the cells before this one have been offered a random solution
        self._regressions = np.zeros(2, np.int64)  # tried, succeeded

    def _vary(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        parts = [self._ask_initial(n, tasks)] if self._is_initialising() else []
        left = n - sum(len(tags) for _, _, tags in parts)
        n_regression = self._rng.binomial(left, self._probability)
        if n_regression:
            parts.append(self._ask_regression(n_regression, rows_of(tasks, n - left, n_regression)))
        if left > n_regression:
            n_sbx = left - n_regression
            parts.append(self._ask_sbx(n_sbx, rows_of(tasks, n - n_sbx, n_sbx)))
        chosen, solutions, tags = (np.concatenate(column) for column in zip(*parts, strict=True))
        return chosen, solutions, tags

    def _is_initialising(self) -> bool:
        return self._initialised < len(self._archive) or not len(self._archive.filled)

    def _ask_initial(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        """Initialisation: a random solution on the centroid of each cell that is still empty."""
        archive = self._archive
        if tasks is None:
            empty = np.flatnonzero(archive.fitness == -np.inf)
            cells = empty[empty >= self._initialised][:n]
            self._initialised = int(cells[-1]) + 1 if len(cells) == n else len(archive)
            tasks = archive.centroids[cells]
            if not len(archive.filled):  # nothing to vary yet, so the rest is random too
                tasks = np.vstack([tasks, self._rng.random((n - len(cells), self._task_dim))])
        else:
            self._initialised += n
        return tasks, self._first_solutions(tasks), np.full(len(tasks), RANDOM)

    def _ask_regression(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        """Variation operator 2: a random task, and a local linear guess at its solution."""
        if tasks is None:
            tasks = self._rng.random((n, self._task_dim))
        solutions = local_regression(
            self._archive, tasks, self._sigma, self._rng, self._first_solutions
        )
        return tasks, solutions, np.full(n, REGRESSION)

    def _tournament(self, targets: Array, size: int) -> Array:
        """Variation operator 1 (``_ask_sbx``) draws its candidates from the whole task space."""
        return nearest_random_task(targets, size, self._rng)

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        regressed = self._add(tasks, solutions, fitness, tags)[tags == REGRESSION]
        self._regressions += len(regressed), regressed.sum()

    def _diagnostics(self) -> dict[str, float]:
        tried, succeeded = self._regressions
        own = {"search/regression_success_rate": succeeded / tried} if tried else {}
        return {**super()._diagnostics(), **own}

    def _state(self) -> dict[str, Any]:
        own = {"initialised": self._initialised, "regressions": self._regressions}
        return {**super()._state(), **own}

    def _restore(self, state: dict[str, Any]) -> None:
        super()._restore(state)
        self._initialised, self._regressions = state["initialised"], state["regressions"]
