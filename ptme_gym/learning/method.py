"""What spends an agent's budget."""

from typing import Any, Protocol

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.learning.loop import Loop
from ptme_gym.policy.kinds import Policy
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.test_tasks import FIRST_TEST_SEED


class Method(Protocol):
    """What spends an agent's budget: the ``Scheduler`` of a search, or an SB3 algorithm."""

    def advance(self, loop: Loop) -> None:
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
        return

    def is_untrained(self) -> bool:
        """Whether its policy has yet to learn from any of the evaluations."""
        return False


def dealt_task(problem: Problem, seed: int, row: int) -> Array:
    """Have a problem deal the task of a run's evaluation. Return it as a unit batch of one."""
    episode = np.random.default_rng([seed, row]).integers(FIRST_TEST_SEED)
    return problem.task_bounds.to_unit(problem.deal_task(int(episode)))[None]
