"""Agents that search by ask and tell, and get their policy by distillation."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ptme_gym.agents.distillation import distill
from ptme_gym.core.checks import Array, as_floats, check_budget, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

#: The tag of an evaluation that the agent never asked for.
UNASKED = -1
# Proposals older than this many unanswered ones count as unasked if they do come back.
_MAX_PENDING = 200_000


@dataclass
class _Batch:
    """What ``learn`` has asked for, in unit cubes, and the fitness of its first rows."""

    tasks: Array
    solutions: Array
    tags: Array
    fitness: Array


class SearchAgent(Agent):
    """An agent that proposes batches of evaluations.

    A subclass writes ``_batch_size``, ``_ask``, ``_tell``, ``_state`` and ``_restore``. It works in
    unit cubes, draws from ``_rng`` alone, and records its hyper-parameters in ``_settings``.
    So that a loaded agent can ``solve`` with NumPy alone, its module, constructor and ``_restore``
    import no other library (scipy included); the methods that need one import it.

    Args:
        resolution: How many cells the distilled archive has. By default it grows with the budget.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        resolution: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, seed=seed, **options)
        self._resolution = None
        if resolution is not None:
            self._resolution = check_int("resolution", resolution, 1, 1_000_000)
            self._settings.update(resolution=self._resolution)
        self._learning_batch: _Batch | None = None
        self._pending_tags: dict[int, int] = {}

    def ask(self, n: int = 1) -> tuple[Array, Array]:
        """Propose ``n`` evaluations for you to run: tasks and solutions, in own units."""
        n = check_int("n", n, 1, 1_000_000)
        if self.problem.deals_tasks:
            raise UsageError(f"{self.problem.name} deals its own tasks: use learn(), not ask().")
        tasks, solutions, tags = self._ask(n, None)
        tasks, solutions = self._in_own_units(tasks, solutions)
        self._pending_tags.update(zip(_keys(tasks, solutions), tags.tolist(), strict=True))
        for key in list(islice(self._pending_tags, max(0, len(self._pending_tags) - _MAX_PENDING))):
            del self._pending_tags[key]
        return tasks, solutions

    def tell(self, tasks: Any, solutions: Any, fitness: Any) -> None:
        """Report evaluations, in own units: any that were asked for, in any order, or others.

        With ``on_error="skip"``, NaN reports a failed evaluation.
        """
        tasks, _ = self.problem.task_bounds.rows(tasks)
        solutions, _ = self.problem.solution_bounds.rows(solutions)
        fitness = np.atleast_1d(as_floats("fitness", fitness))
        if fitness.shape != (len(tasks),) or len(solutions) != len(tasks):
            raise UsageError(
                f"Got {len(tasks)} tasks, {len(solutions)} solutions and fitness of shape "
                f"{fitness.shape}: give one of each per evaluation."
            )
        failed = ~np.isfinite(fitness)
        if failed.any() and self._learner.options.on_error == "raise":
            row = failed.argmax()
            raise UsageError(
                f"The fitness in row {row} is {'NaN' if np.isnan(fitness[row]) else 'infinite'}. "
                'Leave that row out, or make the agent with on_error="skip" to count it as failed.'
            )
        if not len(tasks):
            return
        check_budget(len(tasks), self._task_dim, self._solution_dim, len(self.evaluations))
        fitness = np.where(failed, np.nan, fitness)
        tags = [self._pending_tags.pop(key, UNASKED) for key in _keys(tasks, solutions)]
        self._learner.record.append(tasks, solutions, fitness)
        self._tell(
            self.problem.task_bounds.to_unit(tasks),
            self.problem.solution_bounds.to_unit(solutions),
            self._learner.higher_is_better(fitness),
            np.array(tags, dtype=np.int64),
        )

    @abstractmethod
    def _batch_size(self) -> int:
        """How many evaluations ``learn`` should ask for next."""

    @abstractmethod
    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        """``n`` unit tasks and solutions, and a tag >= 0 for each that comes back in ``_tell``.

        If the problem deals its tasks, they are given and must be returned as they are.
        """

    @abstractmethod
    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        """Take in results. Higher fitness is better, and -inf is a failed evaluation."""

    @abstractmethod
    def _state(self) -> dict[str, Any]:
        """The search's state, as nested arrays and JSON values."""

    @abstractmethod
    def _restore(self, state: dict[str, Any]) -> None:
        """The inverse of ``_state``."""

    def _make_policy(self) -> Policy:
        return distill(*self._history(), seed=self.seed, n_cells=self._resolution)

    def _search(self, loop: Loop) -> None:
        # A batch that the budget or an interrupt cuts short stays open, and the next call of
        # learn() finishes it. So where a run stops never changes what it evaluates.
        while loop.remaining:
            if not self.problem.deals_tasks:
                batch = self._learning_batch or self._open_batch(self._batch_size(), None)
            else:
                batch = self._open_dealt_batch()
            done = len(batch.fitness)
            loop.spend(*self._in_own_units(batch.tasks[done:], batch.solutions[done:]), self._take)

    def _open_batch(self, n: int, tasks: Array | None) -> _Batch:
        self._learning_batch = _Batch(*self._ask(n, tasks), fitness=np.empty(0))
        return self._learning_batch

    def _open_dealt_batch(self) -> _Batch:
        task = self._learner.dealt_task(len(self.evaluations))
        batch = self._learning_batch
        return batch if batch and np.array_equal(batch.tasks, task) else self._open_batch(1, task)

    def _take(self, fitness: Array) -> None:
        batch: Any = self._learning_batch
        batch.fitness = np.concatenate([batch.fitness, self._learner.higher_is_better(fitness)])
        if len(batch.fitness) == len(batch.tasks):
            self._learning_batch = None
            self._tell(batch.tasks, batch.solutions, batch.fitness, batch.tags)

    def _in_own_units(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        problem = self.problem
        return problem.task_bounds.from_unit(tasks), problem.solution_bounds.from_unit(solutions)

    def _snapshot(self) -> dict[str, Any]:
        return {
            "batch": self._learning_batch and asdict(self._learning_batch),
            "pending": np.array(list(self._pending_tags.items()), dtype=np.int64),
            "state": self._state(),
        }

    def _resume(self, snapshot: dict[str, Any]) -> None:
        self._learning_batch = snapshot["batch"] and _Batch(**snapshot["batch"])
        self._pending_tags = dict(snapshot["pending"].tolist())
        self._restore(snapshot["state"])


def _keys(tasks: Array, solutions: Array) -> list[int]:
    """A hash of each row that survives a trip through float32."""
    rows = np.hstack([tasks, solutions]).astype("<f4")
    digests = (blake2b(row.tobytes(), digest_size=7).digest() for row in rows)
    return [int.from_bytes(digest) for digest in digests]
