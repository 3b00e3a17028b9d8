"""Where the search may go, and the coordinates that the models use.

A *point* is a unit solution, shifted so that the problem's start lies at 0.5 on every task. So the
models learn only how the best solution differs from the start.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.core.checks import Array

# The first reach around a start, in spreads. It grows with the root of the evaluations,
_FIRST_REACH = 3.0
_FIRST_COUNT = 10
# and is at least this many times as far as the best share of them lie from the start.
_MARGIN = 2.0
_BEST_SHARE = 0.1


@dataclass(frozen=True)
class Region:
    """The box of solutions, with its integer steps and the start."""

    #: The width of a step on each side, 0 where it is continuous.
    steps: Array
    #: The start's unit solutions for unit tasks, and its spread.
    start: Callable[[Array], Array] | None = None
    spread: float = 1.0

    def shift(self, tasks: Array) -> Array:
        """A solution minus its point."""
        if self.start is None:
            return np.zeros((len(tasks), len(self.steps)))
        return self.start(tasks) - 0.5

    def reach(self, data: Data | None) -> float:
        """How far from the start the search may go for now."""
        if self.start is None:
            return 0.5
        if data is None:
            return _FIRST_REACH * self.spread
        count = len(data) + len(data.failed_tasks)
        best = data.hits[np.argsort(data.costs[data.hits], kind="stable")]
        best = best[: 1 + int(_BEST_SHARE * len(data))]
        return max(
            _FIRST_REACH * self.spread * max(1.0, count / _FIRST_COUNT) ** 0.5,
            _MARGIN * np.abs(data.points[best] - 0.5).max(initial=0.0),
        )

    def box(self, tasks: Array, data: Data | None) -> "Box":
        """The points that are open on each task. An integer may always move by a step."""
        shift, reach = self.shift(tasks), np.maximum(self.reach(data), self.steps)
        low, high = np.maximum(-shift, 0.5 - reach), np.minimum(1 - shift, 0.5 + reach)
        return Box(low, high, shift, self.steps)


@dataclass(frozen=True)
class Box:
    """The bounds of the points, one row for each task."""

    low: Array
    high: Array
    shift: Array
    steps: Array

    def __getitem__(self, rows: Array | slice) -> "Box":
        return Box(self.low[rows], self.high[rows], self.shift[rows], self.steps)

    def clip(self, points: Array) -> Array:
        """The nearest open points. Leading axes may hold several for each task."""
        return points.clip(self.low, self.high)

    def solutions(self, points: Array) -> Array:
        """The unit solutions of points, with integers at the middles of their steps."""
        solutions = (points + self.shift).clip(0.0, 1.0)
        width = np.where(self.steps > 0, self.steps, 1.0)
        middles = np.minimum((np.floor(solutions / width) + 0.5) * width, 1 - width / 2)
        return np.where(self.steps > 0, middles, solutions)

    def spanned_by(self, points: Array) -> "Box":
        """The part of the box within the range of each value of these points."""
        low, high = self.clip(points.min(axis=0)), self.clip(points.max(axis=0))
        return Box(low, high, self.shift, self.steps)

    def around(self, points: Array, radii: Array) -> "Box":
        """The part of the box within a radius of each point. An integer may move by a step."""
        reach = np.maximum(radii[:, None], self.steps)
        return Box(self.clip(points - reach), self.clip(points + reach), self.shift, self.steps)

    def pinned(self, points: Array) -> "Box":
        """The box in which the integers keep the values that they have in ``points``."""
        rounded, whole = self.solutions(points) - self.shift, self.steps > 0
        low, high = np.where(whole, rounded, self.low), np.where(whole, rounded, self.high)
        return Box(low, high, self.shift, self.steps)
