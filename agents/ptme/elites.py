"""What PT-ME and MT-ME have in common."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.agents.ptme.archive import Archive
from ptme_gym.agents.ptme.bandit import TournamentBandit
from ptme_gym.agents.ptme.operators import Groups, nearest_random_row, sbx
from ptme_gym.agents.search import LEAST_STEPS, WARM_START_SPREAD, Batch, Domain, History, Search
from ptme_gym.core.checks import Array, check_float, check_int

# Tags say which operator proposed an evaluation. SBX + i stands for the i-th tournament size.
RANDOM, REGRESSION, SBX = 0, 1, 2
# A warm start is one elite among hundreds, and would seldom be a parent. So half of the next
# proposals are drawn around it, up to this many, on tasks this far from its own.
_WARM_START_PROPOSALS = 200
_WARM_START_TASK_SPREAD = 0.1


def rows_of(tasks: Array | None, first: int, count: int) -> Array | None:
    """An operator's share of the given tasks, if they are given."""
    return None if tasks is None else tasks[first : first + count]


class MapElites(Search):
    """An archive of elites, crossed by SBX on tasks that win a bandit-sized tournament."""

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        n_cells: int,
        tournament_sizes: Sequence[int],
        sbx_eta: float,
        batch_size: int | None,
    ) -> None:
        super().__init__(domain, history, rng)
        self._archive = Archive(n_cells, domain.task_dim, domain.solution_dim)
        self._bandit = TournamentBandit(tournament_sizes)
        self._has_steps = bool(domain.steps.any())
        self._sbx_eta = check_float("sbx_eta", sbx_eta)
        #: A warm start's task and solution, and how many more proposals are drawn around it.
        self._warm_start: list[Any] | None = None
        self._fixed_batch_size = None
        if batch_size is not None:
            self._fixed_batch_size = check_int("batch_size", batch_size, 1, 100_000)
        self.settings.update(
            tournament_sizes=self._bandit.sizes,
            sbx_eta=self._sbx_eta,
            batch_size=self._fixed_batch_size,
        )

    def batch_size(self) -> int:
        """Small while each evaluation teaches much, then large for speed."""
        return self._fixed_batch_size or min(512, max(32, len(self.history) // 32))

    @abstractmethod
    def _vary(self, n: int, tasks: Array | None) -> Batch:
        """``ask``, by the algorithm's own operators."""

    def ask(self, n: int, tasks: Array | None) -> Batch:
        varied, rng = self._vary(n, tasks), self.rng
        chosen, solutions, tags = varied.tasks, varied.solutions, varied.tags
        if self._has_steps:  # elites that agree on an Integer would never try another value
            solutions = rng.normal(solutions, LEAST_STEPS * self.domain.steps)
        if self._warm_start:
            task, solution, left = self._warm_start
            rows = np.flatnonzero(rng.random(n) < 1 / 2)[:left]
            if tasks is None:
                chosen[rows] = self._near_task(task, len(rows))
            solutions[rows] = rng.normal(solution, WARM_START_SPREAD, (len(rows), len(solution)))
            tags[rows] = RANDOM
            self._warm_start = [task, solution, left - len(rows)] if left > len(rows) else None
        return Batch(chosen, solutions.clip(0.0, 1.0), tags)

    def follow(self, task: Array, solution: Array) -> None:
        self._warm_start = [task, solution, _WARM_START_PROPOSALS]

    def _near_task(self, task: Array, n: int) -> Array:
        return self.rng.normal(task, _WARM_START_TASK_SPREAD, (n, len(task))).clip(0.0, 1.0)

    @abstractmethod
    def _tournament(self, targets: Array, size: int) -> Array:
        """For each target, the nearest of ``size`` candidate tasks."""

    def _tournaments(self, targets: Array, groups: Groups) -> Array:
        return np.concatenate([self._tournament(targets[rows], size) for rows, size in groups])

    def _ask_random(self, tasks: Array) -> Batch:
        solutions = self.domain.first_solutions(tasks, self.rng)
        return Batch(tasks, solutions, np.full(len(tasks), RANDOM))

    def _ask_sbx(self, n: int, tasks: Array | None) -> Batch:
        archive, rng, filled = self._archive, self.rng, self._archive.filled
        first, second = filled.take(rng.integers(len(filled), size=2 * n)).reshape(2, n)
        pulls = self._bandit.choose(n)
        groups, start = [], 0
        for size, count in zip(self._bandit.sizes, pulls.tolist(), strict=True):
            if count:
                groups.append((slice(start, start + count), size))
                start += count
        if tasks is None:
            tasks = self._tournaments(archive.tasks.take(first, 0), groups)
        else:  # the task is dealt, so parents compete for it instead
            for rows, size in groups:
                winners = nearest_random_row(archive.tasks[filled], tasks[rows], size, rng)
                first[rows] = filled[winners]
        parents = archive.solutions.take(first, 0), archive.solutions.take(second, 0)
        tags = np.arange(SBX, SBX + len(pulls)).repeat(pulls)
        return Batch(tasks, sbx(*parents, self._sbx_eta, rng), tags)

    def _add(self, batch: Batch) -> Array:
        """Update the archive and the bandit. Return which evaluations succeeded."""
        cells, tags = self._archive.cells_of(batch.tasks), batch.tags
        success = self._archive.add(cells, batch.tasks, batch.solutions, batch.fitness)
        crossed = (tags >= SBX).nonzero()[0]
        self._bandit.update(tags.take(crossed) - SBX, success.take(crossed))
        return success

    def diagnostics(self) -> dict[str, float]:
        coverage = len(self._archive.filled) / len(self._archive)
        return {"search/archive_coverage": coverage, **self._bandit.diagnostics()}

    def state(self) -> dict[str, Any]:
        return {
            "archive": self._archive.state(),
            "bandit": self._bandit.state(),
            "lead": self._warm_start,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._archive.restore(state["archive"])
        self._bandit.restore(state["bandit"])
        self._warm_start = state.get("lead")
