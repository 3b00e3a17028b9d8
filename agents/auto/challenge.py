"""A new policy must beat the current one in real evaluations, on the same tasks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.ptes.safeguard import t_statistic
from ptme_gym.agents.search import Batch, Domain
from ptme_gym.core.checks import Array
from ptme_gym.policy.kinds import Policy, restore_policy, store_policy

#: Its proposals have tags from here up, which no other search reaches.
FIRST_TAG = 2**62
# Both policies are evaluated on so many tasks. A user may never tell some, so this share will do.
_TASKS, _ENOUGH = 96, 0.75
# The t-statistic at which the challenger wins. It is low, since the challenger has learnt from more
# evaluations, and since a large gain on a few tasks gives only about 1.
_AHEAD = 0.5


@dataclass
class Challenge:
    """Its rows come in pairs: the current policy's solution for a task, then the challenger's.

    Attributes:
        first_tag: That of its first row. A late result of an earlier challenge has a lower one.
        fitness: NaN until it is told.
    """

    challenger: Policy
    tasks: Array
    solutions: Array
    fitness: Array
    first_tag: int
    n_asked: int = 0

    @classmethod
    def of(cls, current: Policy, challenger: Policy, domain: Domain, count: int) -> "Challenge":
        """The challenge that begins after ``count`` evaluations."""
        tasks = domain.tasks.even(count, _TASKS, domain.seed)
        solutions = np.hstack([current(tasks), challenger(tasks)]).reshape(2 * len(tasks), -1)
        fitness, first_tag = np.full(len(solutions), np.nan), FIRST_TAG + count * len(solutions)
        return cls(challenger, tasks.repeat(2, axis=0), solutions.clip(0, 1), fitness, first_tag)

    @property
    def n_left(self) -> int:
        """How many rows it has yet to propose."""
        return len(self.tasks) - self.n_asked

    def ask(self, n: int) -> Batch:
        """At most ``n`` proposals."""
        rows = self.n_asked + np.arange(min(n, self.n_left))
        self.n_asked += len(rows)
        return Batch(self.tasks[rows], self.solutions[rows], self.first_tag + rows)

    def tell(self, batch: Batch) -> None:
        own = batch[batch.tags >= self.first_tag]
        self.fitness[own.tags - self.first_tag] = own.fitness

    def is_won(self) -> bool | None:
        """Whether the challenger is the better policy, or None while that is open."""
        pairs = self.fitness.reshape(-1, 2)
        told = pairs[~np.isnan(pairs).any(axis=1)]
        if self.n_left or len(told) < _ENOUGH * len(pairs):
            return None
        return t_statistic(told.T) > _AHEAD

    def state(self) -> dict[str, Any]:
        return {**vars(self), "challenger": store_policy(self.challenger)}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Challenge":
        return cls(**{**state, "challenger": restore_policy(state["challenger"])})
