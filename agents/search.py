"""Agents that search by ask and tell, and get their policy by distillation."""

from abc import abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.distillation import distill
from ptme_gym.agents.told import UNASKED, Pending, told_rows
from ptme_gym.core.checks import Array, check_bool, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

_MAX_ASKED = 1_000_000
#: The first steps around a warm start, as a share of each side: small enough for a narrow peak.
LEAD_SPREAD = 0.03
#: The least deviation along an Integer's side, in steps. It keeps trying the neighbouring values.
LEAST_STEPS = 0.25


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
        self._pending = Pending()

    def ask(self, n: int = 1, *, tasks: Any = None) -> tuple[Array, Array]:
        """Propose evaluations for you to run: a batch of tasks and of solutions, in own units.

        The agent chooses ``n`` tasks. If the world chooses, give them as ``tasks``: each gets one
        proposal, or a single one gets ``n``.
        """
        if np.ndim(n) or isinstance(n, dict):
            raise UsageError("n is a number of proposals. Give tasks by name: ask(tasks=...).")
        n = check_int("n", n, 1, _MAX_ASKED)
        given = None if tasks is None else self._given_tasks(tasks, n)
        if given is None and self.problem.deals_tasks:
            raise UsageError(
                f"{self.problem.name} deals its own tasks: use learn(), or ask(tasks=...)."
            )
        if given is None:
            unit_tasks, solutions, tags = self._ask(n, None)
        else:
            unit_tasks = self.problem.task_bounds.to_unit(given).copy()
            _, solutions, tags = self._ask(len(given), unit_tasks)
        tasks, solutions = self._in_own_units(unit_tasks, solutions)
        tasks = tasks if given is None else given
        self._pending.add(tasks, solutions, tags)
        return tasks, solutions

    def tell(self, tasks: Any, solutions: Any, fitness: Any, *, drop_outside: bool = False) -> int:
        """Report evaluations, in own units: any that were asked for, in any order, or others.

        With ``on_error="skip"``, NaN reports a failed evaluation. With ``drop_outside``, rows
        outside the bounds are left out and not refused. Return how many were left out.
        """
        self._require_idle("tell")
        skips = self._learner.options.on_error == "skip"
        drops = check_bool("drop_outside", drop_outside)
        tasks, solutions, fitness, n_dropped = told_rows(
            self.problem, tasks, solutions, fitness, may_fail=skips, drop_outside=drops
        )
        if not len(tasks):
            return n_dropped
        self._check_more(len(tasks))
        tags, rewards = (
            self._pending.take(tasks, solutions),
            self._learner.higher_is_better(fitness),
        )
        unit = (
            self.problem.task_bounds.to_unit(tasks),
            self.problem.solution_bounds.to_unit(solutions),
        )
        best = int(rewards.argmax())
        leads = tags[best] == UNASKED and rewards[best] > self._best_so_far()
        self._learner.record.append(tasks, solutions, fitness)
        self._tell(*unit, rewards, tags)
        if leads:
            self._follow(unit[0][best], unit[1][best])
        return n_dropped

    def _given_tasks(self, tasks: Any, n: int) -> Array:
        rows, _ = self.problem.task_bounds.rows(tasks)
        if not len(rows) or (n not in (1, len(rows)) and len(rows) > 1):
            raise UsageError(
                f"Got n={n} and {len(rows)} tasks: give one or more tasks and leave n out, or one "
                "task with any n."
            )
        return np.repeat(rows, n, axis=0) if len(rows) == 1 else rows

    def _best_so_far(self) -> float:
        return float(self._learner.higher_is_better(self.evaluations.fitness).max(initial=-np.inf))

    def _first_solutions(self, tasks: Array) -> Array:
        """Solutions for unit tasks when nothing is known: around any start, or else uniform."""
        if self._start:
            return self._start.sample(tasks, self._rng)
        return self._rng.random((len(tasks), self._solution_dim))

    def _follow(self, task: Array, solution: Array) -> None:
        """After ``_tell``: this unit evaluation was never asked for, and beats all others."""

    @abstractmethod
    def _batch_size(self) -> int:
        """How many evaluations ``learn`` should ask for next."""

    @abstractmethod
    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        """``n`` unit tasks and solutions, and a tag >= 0 for each that comes back in ``_tell``.

        If the problem or the user chooses the tasks, they are given, and must be returned as they
        are and in order.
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
            "pending": self._pending.state(),
            "state": self._state(),
        }

    def _resume(self, snapshot: dict[str, Any]) -> None:
        self._learning_batch = snapshot["batch"] and _Batch(**snapshot["batch"])
        self._pending = Pending(snapshot["pending"])
        self._restore(snapshot["state"])
