"""A policy for tasks that are a finite set: each has its own solution, with no network between."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import in_parts, look_up, parts
from ptme_gym.policy import wiring
from ptme_gym.policy.kinds import restore_policy, store_policy
from ptme_gym.policy.lookup import borders_between
from ptme_gym.policy.network import Network
from ptme_gym.policy.precision import BLUR
from ptme_gym.policy.switching import Switching

#: The perceptron of so many whole numbers has 17 million weights, and it grows as the square.
MOST_LISTED = 4_096


@dataclass(frozen=True)
class Listed:
    """A solution for each task of a list, which is recognised even after rounding to float32.

    Attributes:
        tasks: Distinct unit tasks, of shape (n, task_dim).
        solutions: Their unit solutions, of shape (n, solution_dim).
        elsewhere: The policy for any other task, with tanh and no squashing. It is None if the list
            has every combination of discrete values. The nearest listed task then counts.
    """

    kind: ClassVar[str] = "listed"

    tasks: Array
    solutions: Array
    elsewhere: Network | Switching | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.tasks) == len(self.solutions) <= MOST_LISTED:
            raise ValueError(f"a list needs 1 to {MOST_LISTED:,} tasks, and a solution for each")
        if len(np.unique(self.tasks, axis=0)) < len(self.tasks):
            raise ValueError("a list's tasks must be distinct")
        network = self.elsewhere.gate if isinstance(self.elsewhere, Switching) else self.elsewhere
        if network is not None and (network.activation != "tanh" or network.squash):
            raise ValueError("the policy for other tasks must use tanh, and not squash")

    def __call__(self, tasks: Array) -> Array:
        return in_parts(self._solve, tasks, len(self.tasks))

    def network(self) -> Network:
        middle = self.solutions.mean(axis=0)
        if self.elsewhere is None:
            return wiring.boxes(*self._cells(), self.solutions, middle)

        # The task is joined by its listed solution and a flag, which is 1 if it has one.
        flagged = np.column_stack([self.solutions, np.ones(len(self.tasks))])
        reach = self._reach[:, None]
        found = wiring.boxes(self.tasks - reach, self.tasks + reach, flagged, np.append(middle, 0))
        dim = self.tasks.shape[1]
        joined = wiring.beside(wiring.affine(np.eye(dim), 0.0, "tanh"), found)

        task, solution, flag = np.hsplit(np.eye(dim + flagged.shape[1]), [dim, -1])
        gate = wiring.affine(np.hstack([flag, -flag]), np.array([0.0, 1.0]), "tanh")
        other = wiring.chain(wiring.affine(task, 0.0, "tanh"), self.elsewhere.network())
        experts = [wiring.affine(solution, 0.0, "tanh"), other]
        return wiring.chain(joined, wiring.switch(gate, experts))

    def state(self) -> dict[str, Any]:
        elsewhere = self.elsewhere and store_policy(self.elsewhere)
        return {"tasks": self.tasks, "solutions": self.solutions, "elsewhere": elsewhere}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        elsewhere: Any = state["elsewhere"] and restore_policy(state["elsewhere"])
        return cls(state["tasks"], state["solutions"], elsewhere)

    def lists(self, tasks: Array) -> Array:
        """Which of some unit tasks are on the list."""
        return in_parts(lambda some: self._nearest(some)[1], tasks, len(self.tasks))

    def _solve(self, tasks: Array) -> Array:
        nearest, is_listed = self._nearest(tasks)
        solutions = look_up(self.solutions, nearest)
        if self.elsewhere is None:
            return solutions
        return np.where(is_listed[:, None], solutions, self.elsewhere(tasks))

    def _nearest(self, tasks: Array) -> tuple[Array, Array]:
        """The index of the listed task that is nearest to each, and whether it is that one."""
        nearest = self._distances(tasks).argmin(axis=1)
        offsets = abs(tasks - look_up(self.tasks, nearest)).max(axis=1)
        return nearest, offsets < look_up(self._reach, nearest)

    def _distances(self, tasks: Array) -> Array:
        """From each task to each listed one, summed over the columns."""
        real, slopes, levels = self._columns
        distances = tasks @ slopes + levels
        for column in real:
            distances = distances + abs(tasks[:, [column]] - self.tasks[:, column])
        return distances

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array]:
        """The columns that hold more than 0 and 1, and the distance along all the rest.

        That distance is linear in the task, so one product serves however many labels there are.
        """
        is_binary = np.isin(self.tasks, (0, 1)).all(axis=0)
        slopes = is_binary * (1 - 2 * self.tasks)
        return np.flatnonzero(~is_binary), slopes.T, self.tasks[:, is_binary].sum(axis=1)

    @cached_property
    def _reach(self) -> Array:
        """How far each listed task may be off in every column, and still be the nearest."""
        count = len(self.tasks)
        gaps = np.empty(count)
        for part in parts(count, count):
            is_other = np.arange(count)[part, None] != np.arange(count)
            gaps[part] = np.where(is_other, self._distances(self.tasks[part]), np.inf).min(axis=1)
        n_real = max(len(self._columns[0]), 1)
        return np.minimum(gaps / (2 * n_real), BLUR)

    def _cells(self) -> tuple[Array, Array]:
        """The corners of the box in which each task of a full grid is the nearest."""
        low, high = np.empty((2, *self.tasks.shape))
        for at, column in enumerate(self.tasks.T):
            values, ranks = np.unique(column, return_inverse=True)
            borders = np.concatenate([[-1.0], borders_between(values), [2.0]])  # beyond the cube
            low[:, at] = borders[ranks]
            high[:, at] = borders[ranks + 1]
        return low, high
