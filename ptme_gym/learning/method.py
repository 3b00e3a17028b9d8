"""What spends an agent's budget, and the budget as it sees it."""

from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from typing import Any, NoReturn, Protocol

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.dispatch import SharedRequest
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.policy.kinds import Policy
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.test_tasks import FIRST_TEST_SEED


class Budget(Protocol):
    """The evaluations that a method may spend. ``Loop`` is one."""

    total: int

    @property
    def remaining(self) -> int:
        """How many evaluations are left."""

    @property
    def n_workers(self) -> int:
        """How many evaluations can run at once; 0 if that is not known."""

    def spend(self, tasks: Array, solutions: Array, take: Callable[[Outcomes], None]) -> None:
        """Evaluate rows in own units, and hand their results to ``take`` as they are recorded."""

    def shared(
        self, take: Callable[[int, Outcomes], None], untaken: Collection[int]
    ) -> AbstractContextManager[SharedRequest]:
        """With several workers, a request whose results are recorded in the order that they end."""

    def collect(self, request: SharedRequest, take: Callable[[int, Outcomes], None]) -> None:
        """Wait a moment. Record what has ended, and hand ``take`` its place and its results."""

    def add(self, tasks: Array, solutions: Array, results: Outcomes) -> None:
        """Record one evaluation that the method made itself."""

    def fail(self, error: Exception) -> NoReturn:
        """End the run because such an evaluation failed."""


class Method(Protocol):
    """What spends an agent's budget: the ``Scheduler`` of a search, or an SB3 algorithm."""

    def advance(self, budget: Budget) -> None:
        """Spend all that remains."""

    def policy(self) -> Policy:
        """The policy as of now. Making it must not change what is evaluated later."""

    def state(self) -> dict[str, Any]:
        """All that it needs to go on, as nested arrays and JSON values."""

    def restore(self, state: dict[str, Any]) -> None:
        """The inverse of ``state``, once the evaluations are back on record."""

    def diagnostics(self) -> dict[str, float]:
        """Its own TensorBoard tags."""

    def check_total(self, total: int) -> None:
        """Refuse to take so many evaluations in all, if it has a limit of its own."""

    def is_untrained(self) -> bool:
        """Whether its policy has yet to learn from any of the evaluations."""


def dealt_task(problem: Problem, seed: int, row: int) -> Array:
    """Have a problem deal the task of a run's evaluation. Return it as a unit batch of one."""
    episode = np.random.default_rng([seed, row]).integers(FIRST_TEST_SEED)
    return problem.task_bounds.to_unit(problem.deal_task(int(episode)))[None]
