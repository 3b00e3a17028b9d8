"""Multi-Task MAP-Elites (Mouret and Maguire, GECCO 2020), as the PT-ME paper uses it."""

from collections.abc import Sequence

import numpy as np

from ptme_gym.agents.ptme.bandit import DEFAULT_SIZES
from ptme_gym.agents.ptme.elites import MapElites
from ptme_gym.agents.ptme.operators import nearest_random_row
from ptme_gym.agents.search import Batch, Domain, History, SearchAgent
from ptme_gym.core.checks import Array, check_int


class MTMESearch(MapElites):
    """MAP-Elites on a fixed set of tasks, with SBX and a bandit-sized tournament among them.

    Args:
        n_tasks: How many CVT centroids serve as the tasks.
        n_initial: How many random solutions, on random ones of those tasks, come first.
        tournament_sizes: As for ``PTME``, and so are ``sbx_eta`` and ``batch_size``.
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        n_tasks: int = 5_000,
        n_initial: int = 1_000,
        tournament_sizes: Sequence[int] = DEFAULT_SIZES,
        sbx_eta: float = 10.0,
        batch_size: int | None = None,
    ) -> None:
        n_tasks = check_int("n_tasks", n_tasks, 1, 100_000)
        super().__init__(domain, history, rng, n_tasks, tournament_sizes, sbx_eta, batch_size)
        self._n_initial = check_int("n_initial", n_initial)
        self.settings.update(n_tasks=n_tasks, n_initial=self._n_initial)

    def _vary(self, n: int, tasks: Array | None) -> Batch:
        if len(self.history) >= self._n_initial and len(self._archive.filled):
            return self._ask_sbx(n, tasks)
        if tasks is None:
            tasks = self._archive.centroids[self.rng.integers(len(self._archive), size=n)]
        return self._ask_random(tasks)

    def _near_task(self, task: Array, n: int) -> Array:
        archive = self._archive
        return archive.centroids[archive.cells_of(super()._near_task(task, n))]

    def _tournament(self, targets: Array, size: int) -> Array:
        tasks = self._archive.centroids
        return tasks[nearest_random_row(tasks, targets, size, self.rng)]

    def tell(self, batch: Batch) -> None:
        self._add(batch)


class MTME(SearchAgent):
    """The agent of ``MTMESearch``, which lists its settings."""

    search_class = MTMESearch
