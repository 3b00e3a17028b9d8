"""The coordinates that the processes of one patch share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.grid import Cube
from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.policy.listed import MOST_LISTED

# With more solution and task values than this, a patch's rows are too few to fix its models.
_FEW_VALUES = 12
# The ridge is quadratic in the task if there are so many rows for each term, and else linear.
_ROWS_PER_TERM = 3
# Its fit weighs the first row by this and the last by 1, and stray rows less in so many rounds.
_FIRST_WEIGHT, _ROUNDS = 0.01, 4
# A table is sorted by a result if this share of its steps go the same way.
_SORTED = 0.8
# A longer table of tasks is a sample of a range. Listed, its SB3 export would grow with its square.
_SHORT_TABLE = 256
_TINY = 1e-9


class Space:
    """A domain, with its values by kind.

    Args:
        is_safe: Whether the search keeps within the limits.
    """

    def __init__(self, domain: Domain, is_safe: bool = False) -> None:
        self.domain = domain
        self.is_safe = is_safe
        #: Whether a limit matters even if no evaluation has come near it.
        self.is_thorough = is_safe or bool(domain.tolerances)
        self.solutions = Cube(domain.steps, domain.choices)
        self.tasks = Cube(domain.task_steps, domain.task_choices)
        #: How many values it has. A Choice is one.
        self.n_values = len(self.solutions.values) + len(self.tasks.values)
        #: 1 with few values, and less the more it has.
        self.density = min(1.0, _FEW_VALUES / max(self.n_values, 1))

    @cached_property
    def layout(self) -> "Layout":
        own, theirs = (
            cube.flags(np.zeros((1, len(cube.steps)))) for cube in (self.solutions, self.tasks)
        )
        owners = np.repeat(np.arange(len(own + theirs)), [one.size for one in own + theirs] or 0)
        n_moving = len(self.solutions.ordered)
        n_ordered = n_moving + len(self.tasks.ordered)
        is_label = (owners >= len(own)) & (owners < len(own) + len(self.tasks.choices))
        of_task = np.r_[n_moving:n_ordered, n_ordered + 1 + np.flatnonzero(is_label)]
        return Layout(n_moving, n_ordered, owners, of_task)

    @cached_property
    def listed_tasks(self) -> Array | None:
        """All tasks that occur, if they are few."""
        if (table := self.domain.tasks.table) is None:
            return self.tasks.points if self.tasks.size <= MOST_LISTED else None
        distinct = np.unique(table, axis=0)
        most = MOST_LISTED if len(distinct) == self.tasks.size else _SHORT_TABLE
        return distinct if len(distinct) <= most else None

    @property
    def is_grid(self) -> bool:
        """Whether both the tasks and the solutions are finite, so that an evaluation can recur."""
        return self.listed_tasks is not None and not len(self.solutions.real)

    def shift(self, tasks: Array) -> Array:
        """How the start moves each ordered value with the task. The models learn only the rest."""
        start, ordered = self.domain.start, self.solutions.ordered
        if start is None or start.constant:
            return np.zeros((len(tasks), len(ordered)))
        return start.solutions(tasks)[:, ordered] - 0.5


class Layout(NamedTuple):
    """The columns of a point: the solution's ordered values, the task's, the age, then flags."""

    n_moving: int
    n_ordered: int
    #: For each flag, the number of its value.
    owners: Array
    #: The columns that belong to the task.
    of_task: Array


@dataclass(frozen=True)
class Inputs:
    """What a model takes: tasks and solutions, their points, the ridge at each, and plates."""

    tasks: Array
    solutions: Array
    points: Array
    ridge: Array
    plates: Array

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Array | slice) -> "Inputs":
        return Inputs(*(column[rows] for column in vars(self).values()))


class Ridge:
    """A robust polynomial from tasks to the solutions that were tried on them of late."""

    def __init__(self, tasks: Array, solutions: Array) -> None:
        self._centre, self._scale = tasks.mean(axis=0), tasks.std(axis=0)
        self._scale[self._scale < _TINY] = np.inf
        first, second = np.triu_indices(tasks.shape[1] + 1)
        kept = (first == 0) | (len(tasks) >= _ROWS_PER_TERM * len(first))
        self._terms = first[kept], second[kept]
        basis, self._mean = self._basis(tasks), solutions.mean(axis=0)
        targets = solutions - self._mean
        weights = recency = np.linspace(_FIRST_WEIGHT**0.5, 1, len(tasks))[:, None] ** 2
        for _ in range(_ROUNDS):
            gram = basis.T @ (weights * basis) + _FIRST_WEIGHT * weights.mean() * np.eye(kept.sum())
            self._coefficients = np.linalg.solve(gram, basis.T @ (weights * targets))
            errors = ((targets - basis @ self._coefficients) ** 2).sum(axis=1, keepdims=True)
            weights = recency / (1 + errors / (np.median(errors) + _TINY))

    def __call__(self, tasks: Array) -> Array:
        return self._mean + self._basis(tasks) @ self._coefficients

    def _basis(self, tasks: Array) -> Array:
        scaled = np.column_stack([np.ones(len(tasks)), (tasks - self._centre) / self._scale])
        return scaled[:, self._terms[0]] * scaled[:, self._terms[1]]


class Frame:
    """Centres points on some evaluations, and measures them from the ridge of those."""

    def __init__(self, space: Space, data: Data) -> None:
        self.space, solutions = space, space.solutions
        moving = data.solutions[:, solutions.ordered]
        self._ridge = Ridge(data.tasks, moving - space.shift(data.tasks))
        self._follows = np.isin(solutions.ordered, solutions.fine)
        self._centre = self._columns(data.tasks, data.solutions).mean(axis=0)
        self._rows = data.rows if _may_drift(space, data) else data.rows[-1:]

    def ridge(self, tasks: Array) -> Array:
        """Where the ordered values of good solutions lie."""
        return self._ridge(tasks) + self.space.shift(tasks)

    def now(self, tasks: Array, solutions: Array) -> Inputs:
        """The inputs of evaluations that would be made now."""
        points, dim = self._columns(tasks, solutions) - self._centre, self.space.layout.n_moving
        ridge = np.zeros_like(points)
        ridge[:, :dim] = self._follows * (self.ridge(tasks) - self._centre[:dim])
        return Inputs(tasks, solutions, points, ridge, np.full(len(points), -1))

    def inputs(self, data: Data) -> Inputs:
        """The inputs of evaluations on record. The oldest has the age 1."""
        now = self.now(data.tasks, data.solutions)
        ages = np.linspace(0, 1, len(self._rows))[::-1]
        now.points[:, self.space.layout.n_ordered] = np.interp(data.rows, self._rows, ages)
        return replace(now, plates=data.plates)

    def _columns(self, tasks: Array, solutions: Array) -> Array:
        own, theirs = self.space.solutions, self.space.tasks
        ordered = solutions[:, own.ordered], tasks[:, theirs.ordered], np.zeros((len(tasks), 1))
        return np.hstack([*ordered, *own.flags(solutions), *theirs.flags(tasks)])


def _may_drift(space: Space, data: Data) -> bool:
    """Whether the order of the rows can stand for time: it follows neither a value nor a result."""
    for cube, points in ((space.tasks, data.tasks), (space.solutions, data.solutions)):
        steps, spreads = (np.diff(points, axis=0) ** 2).sum(axis=0), len(data) * points.var(axis=0)
        if any(steps[columns].sum() < spreads[columns].sum() for columns in cube.values):
            return False
    changes = np.diff(data.outputs, axis=0)
    rises, falls = (changes > 0).sum(axis=0), (changes < 0).sum(axis=0)
    return not (np.maximum(rises, falls) > _SORTED * (rises + falls)).any()
