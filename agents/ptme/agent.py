"""Parametric-Task MAP-Elites: Algorithm 1 of Anne and Mouret (GECCO 2024), in batches."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ptme_gym.agents.ptme.bandit import DEFAULT_SIZES
from ptme_gym.agents.ptme.elites import REGRESSION, MapElites, rows_of
from ptme_gym.agents.ptme.operators import Groups, nearest_random_row, nearest_random_tasks
from ptme_gym.agents.ptme.regression import LocalRegression
from ptme_gym.agents.search import Batch, Domain, History, SearchAgent
from ptme_gym.core.checks import Array, check_float, check_int
from ptme_gym.problem.foreign import EnvLike


class PTMESearch(MapElites):
    """The algorithm. ``PTME`` explains its settings."""

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        n_cells: int,
        tournament_sizes: Sequence[int],
        sbx_eta: float,
        regression_sigma: float,
        regression_probability: float,
        batch_size: int | None,
    ) -> None:
        n_cells = check_int("n_cells", n_cells, 1, 100_000)
        super().__init__(domain, history, rng, n_cells, tournament_sizes, sbx_eta, batch_size)
        self._sigma = check_float("regression_sigma", regression_sigma)
        self._probability = check_float("regression_probability", regression_probability, 0, 1)
        self.settings.update(
            n_cells=len(self._archive),
            regression_sigma=self._sigma,
            regression_probability=self._probability,
        )
        self._initialised = 0  # the cells before this one have been offered a random solution
        self._regressions = np.zeros(2, np.int64)  # tried, succeeded

    def _vary(self, n: int, tasks: Array | None) -> Batch:
        parts = [self._ask_initial(n, tasks)] if self._is_initialising() else []
        left = n - sum(map(len, parts))
        n_regression = self.rng.binomial(left, self._probability)
        if n_regression:
            parts.append(self._ask_regression(n_regression, rows_of(tasks, n - left, n_regression)))
        if left > n_regression:
            n_sbx = left - n_regression
            parts.append(self._ask_sbx(n_sbx, rows_of(tasks, n - n_sbx, n_sbx)))
        return Batch.joined(parts)

    def _is_initialising(self) -> bool:
        return self._initialised < len(self._archive) or not len(self._archive.filled)

    def _ask_initial(self, n: int, tasks: Array | None) -> Batch:
        """Initialisation: a random solution on the centroid of each cell that is still empty."""
        archive = self._archive
        if tasks is None:
            empty = np.flatnonzero(archive.fitness == -np.inf)
            cells = empty[empty >= self._initialised][:n]
            self._initialised = int(cells[-1]) + 1 if len(cells) == n else len(archive)
            tasks = archive.centroids[cells]
            if not len(archive.filled):  # nothing to vary yet, so the rest is random too
                tasks = np.vstack([tasks, self.domain.tasks.draw(self.rng, n - len(cells))])
        else:
            self._initialised += n
        return self._ask_random(tasks)

    @cached_property
    def _regression(self) -> LocalRegression:
        return LocalRegression(self._archive)

    def _ask_regression(self, n: int, tasks: Array | None) -> Batch:
        """Variation operator 2: a random task, and a local linear guess at its solution."""
        if tasks is None:
            tasks = self.domain.tasks.draw(self.rng, n)
        unknown = partial(self.domain.first_solutions, rng=self.rng)
        solutions = self._regression(tasks, self._sigma, self.rng, unknown)
        return Batch(tasks, solutions, np.full(n, REGRESSION))

    def _tournament(self, targets: Array, size: int) -> Array:
        """Among the rows of the problem's table of tasks."""
        table: Any = self.domain.tasks.table
        return table[nearest_random_row(table, targets, size, self.rng)]

    def _tournaments(self, targets: Array, groups: Groups) -> Array:
        """Variation operator 1 (``_ask_sbx``) draws its candidates from all tasks."""
        if self.domain.tasks.table is not None:
            return super()._tournaments(targets, groups)
        return nearest_random_tasks(targets, groups, self.rng)

    def tell(self, batch: Batch) -> None:
        success, regressed = self._add(batch), batch.tags == REGRESSION
        self._regressions[0] += np.count_nonzero(regressed)
        self._regressions[1] += np.count_nonzero(regressed & success)

    def diagnostics(self) -> dict[str, float]:
        tried, succeeded = self._regressions
        own = {"search/regression_success_rate": succeeded / tried} if tried else {}
        return {**super().diagnostics(), **own}

    def state(self) -> dict[str, Any]:
        own = {"initialised": self._initialised, "regressions": self._regressions}
        return {**super().state(), **own}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._initialised, self._regressions = state["initialised"], state["regressions"]


class PTME(SearchAgent):
    """Parametric-Task MAP-Elites.

    Args:
        env, seed, options: As for ``Agent``.
        n_cells: The cells of the archive (N in the paper).
        tournament_sizes: The sizes that the bandit chooses from (S). ``[1]`` is no tournament.
        sbx_eta: SBX's distribution index (sigma_SBX).
        regression_sigma: The scale of the regression's noise (sigma_reg).
        regression_probability: The share of solutions that come from regression, not SBX.
        batch_size: Evaluations between updates of the archive. 1 is the printed algorithm.
            By default it grows from 32 to 512.

    Raises:
        UsageError: If a setting is unknown or out of range.

    Example:
        >>> PTME("PTMEArchery-v0", seed=0, n_cells=50).learn(500).solve([20, -3]).shape
        (2,)
    """

    search_class = PTMESearch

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
        super().__init__(
            env,
            seed=seed,
            n_cells=n_cells,
            tournament_sizes=tournament_sizes,
            sbx_eta=sbx_eta,
            regression_sigma=regression_sigma,
            regression_probability=regression_probability,
            batch_size=batch_size,
            **options,
        )
