"""The record of evaluations: the one place where the budget is counted."""

from collections import Counter

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds


class Evaluations:
    """Every evaluation of a run, in order and in own units. The arrays are read-only."""

    def __init__(self, tasks: Bounds, solutions: Bounds) -> None:
        self._boxes = tasks, solutions
        self._columns = [np.empty((0, len(tasks))), np.empty((0, len(solutions))), np.empty(0)]
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<{len(self):,} evaluations, {self.n_failed:,} failed>"

    @property
    def tasks(self) -> Array:
        """Shape (n, d_task)."""
        return self._view(0)

    @property
    def solutions(self) -> Array:
        """Shape (n, d_x)."""
        return self._view(1)

    @property
    def fitness(self) -> Array:
        """Shape (n,), as the fitness function returned it; NaN for a failed evaluation."""
        return self._view(2)

    @property
    def n_failed(self) -> int:
        """How many evaluations failed."""
        return int(np.isnan(self.fitness).sum())

    def columns(self) -> dict[str, Array]:
        """A copy of each task and solution value under its name, and of ``fitness``.

        ``pandas.DataFrame`` takes this. A name that is used twice gets "task_" or "solution_".
        """
        names = ["fitness", *(name for box in self._boxes for name in box.names)]
        twice = {name for name, count in Counter(names).items() if count > 1}
        columns: dict[str, Array] = {}
        for box, values in zip(self._boxes, (self.tasks, self.solutions), strict=True):
            for name, column in box.named(values).items():
                label = name
                while label in twice or (label != name and label in (*names, *columns)):
                    label = f"{box.kind}_{label}"
                columns[label] = column
        return {**columns, "fitness": self.fitness.copy()}

    def _view(self, column: int) -> Array:
        view = self._columns[column][: self._count]
        view.flags.writeable = False
        return view


class Record(Evaluations):
    """Evaluations as their one writer sees them."""

    def reserve(self, total: int) -> None:
        """Make room for so many in all."""
        capacity = len(self._columns[2])
        if total > capacity:
            for index, old in enumerate(self._columns):
                self._columns[index] = np.empty((max(total, 2 * capacity), *old.shape[1:]))
                self._columns[index][: self._count] = old[: self._count]

    def append(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        """Add checked rows, in own units."""
        end = self._count + len(fitness)
        self.reserve(end)
        for column, values in zip(self._columns, (tasks, solutions, fitness), strict=True):
            column[self._count : end] = values
        self._count = end
