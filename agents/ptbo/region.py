"""Where the search may go, and the coordinates that the models use.

A *point* is a unit solution, shifted so that the problem's start lies at 0.5 on every task. So the
models learn only how the best solution differs from the start.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.limits import MAX_BUDGET
from ptme_gym.agents.search import Domain, History
from ptme_gym.core.checks import Array

# The first reach around a start, in spreads. It grows with the root of the evaluations,
_FIRST_REACH, _FIRST_COUNT = 3.0, 10
# and is at least this many times as far as the best share of them lie from the start.
_MARGIN, _BEST_SHARE = 2.0, 0.1


def _shift(domain: Domain, tasks: Array) -> Array:
    """A solution minus its point."""
    start = domain.start
    return start.solutions(tasks) - 0.5 if start else np.zeros((len(tasks), domain.solution_dim))


def data_of(
    domain: Domain, history: History, count: int, without: Any = (), penalties: bool = True
) -> Data:
    """The first evaluations, but for some rows. Those beyond the budget's limit are left out."""
    known = history(np.setdiff1d(np.arange(min(count, MAX_BUDGET)), without))
    return Data.of(known, known.solutions - _shift(domain, known.tasks), count, penalties)


@dataclass(frozen=True)
class Region:
    """The points that are open on some tasks, a row for each: a box, and any linear constraints."""

    domain: Domain
    tasks: Array
    shift: Array
    low: Array
    high: Array
    #: A further projection of tasks and points, such as onto what a log has tried.
    confine: Callable[[Array, Array], Array] | None = None

    @classmethod
    def of(cls, domain: Domain, tasks: Array, data: Data | None = None) -> Self:
        """All solutions, or those within reach of the start. An integer may move by a step."""
        reach = _FIRST_REACH * domain.start.spread if domain.start else 0.5
        if domain.start and data:
            best = data.hits[np.argsort(data.ranks[data.hits], kind="stable")]
            offsets = np.abs(data.points[best[: 1 + int(_BEST_SHARE * len(data))]] - 0.5)
            reach *= max(1.0, data.count / _FIRST_COUNT) ** 0.5
            reach = max(reach, _MARGIN * offsets.max(initial=0.0))
        moved, reaches = _shift(domain, tasks), np.maximum(reach, domain.steps)
        low, high = np.maximum(-moved, 0.5 - reaches), np.minimum(1 - moved, 0.5 + reaches)
        return cls(domain, tasks, moved, low, high)

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, rows: Array | slice) -> Self:
        low, high = self.low[rows], self.high[rows]
        return replace(self, tasks=self.tasks[rows], shift=self.shift[rows], low=low, high=high)

    @property
    def is_box(self) -> bool:
        """Whether ``low`` and ``high`` are all that confines a point."""
        return not (self.domain.has_linear or self.confine)

    def project(self, points: Array) -> Array:
        """The nearest open points. The linear constraints have the last word."""
        if self.confine:
            points = self.confine(self.tasks, points)
        if self.domain.has_linear:
            points = points.clip(self.low, self.high)
            return self.domain.project(self.tasks, points + self.shift) - self.shift
        return points.clip(self.low, self.high)

    def solutions(self, points: Array) -> Array:
        """The unit solutions of points, as they would be evaluated."""
        solutions = (points + self.shift).clip(0.0, 1.0)
        is_plain = not (self.domain.has_linear or self.domain.steps.any())
        return solutions if is_plain else self.domain.snap(self.tasks, solutions)

    def within(self, low: Array, high: Array) -> Self:
        """The part of the region between these bounds, or else the nearest face."""
        return replace(self, low=low.clip(self.low, self.high), high=high.clip(self.low, self.high))

    def pinned(self, points: Array, integers: bool = False) -> Self:
        """The region in which the labels, and perhaps the integers, stay those of ``points``."""
        if not (columns := self.domain.steps > 0 if integers else self.label_columns).any():
            return self
        legal = self.solutions(points) - self.shift
        low, high = np.where(columns, legal, self.low), np.where(columns, legal, self.high)
        return replace(self, low=low, high=high)

    @property
    def label_columns(self) -> Array:
        """Which columns belong to a Choice."""
        return np.isin(range(self.low.shape[1]), np.concatenate([[], *self.domain.choices]))
