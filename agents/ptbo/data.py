"""The evaluations as the models take them: costs from 0 to 1, with failures set apart."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.core.checks import Array

# Some people return the largest float as a penalty. Below these, a fitness can be subtracted and
# a cost can be squared.
_LARGEST, _WORST = 1e306, 1e100
# This many equal costs at either end are a plateau.
_TIES = 3
# A cliff is a gap between costs that is this many times the range of all the better ones,
_CLIFF_HEIGHT = 5.0
# of which there are at least this many different values,
_BELOW_CLIFF = 8
# and that is this share of the whole range, so that a converged cluster has no cliff above it.
_CLIFF_SHARE = 0.1
# Evaluations that are checked for whether their side of a cliff follows from the task alone.
_CHECKED_ROWS = 1_000
# It does not if neighbouring tasks disagree at least this share as often as they would by chance.
_MIN_DISAGREEMENT = 0.5


@dataclass(frozen=True)
class Data:
    """Tasks, points (solutions, see ``Region``) and costs of the evaluations that did not fail."""

    tasks: Array
    points: Array
    #: 0 for the best and 1 for the worst; all 0 if they are equal.
    costs: Array
    #: Minus the fitness is ``zero + unit * cost``.
    zero: float
    unit: float
    #: The tasks and points that failed or drew a penalty, and the worst cost with the penalties.
    failed_tasks: Array
    failed_points: Array
    worst: float

    @classmethod
    def of(cls, tasks: Array, points: Array, fitness: Array) -> Self:
        """From a history with at least one success; higher is better, and -inf is a failure."""
        costs, kept = -fitness.clip(-_LARGEST, _LARGEST), np.isfinite(fitness)
        worst = float(costs[kept].max())
        while (beyond := _beyond_cliff(tasks[kept], costs[kept])).any():
            kept[np.flatnonzero(kept)[beyond]] = False
        zero = float(costs[kept].min())
        unit = float(np.ptp(costs[kept])) or abs(zero) or 1.0
        scaled = (costs[kept] - zero) / unit
        failures = tasks[~kept], points[~kept]
        worst = min((worst - zero) / unit, _WORST)
        return cls(tasks[kept], points[kept], scaled, zero, unit, *failures, worst)

    def __len__(self) -> int:
        return len(self.costs)

    @property
    def hits(self) -> Array:
        """The rows that beat the worst cost; or all rows, if only failures are worse."""
        if len(self.failed_tasks) and not self.costs.any():
            return np.arange(len(self))
        return np.flatnonzero(self.costs < self.costs.max())

    @property
    def plateaus(self) -> tuple[float, float]:
        """The costs at which the fitness is cut off, below and above; infinite where it is not."""
        low, high = ((self.costs == end).sum() >= _TIES for end in (0.0, 1.0))
        return 0.0 if low else -np.inf, 1.0 if high else np.inf


def _beyond_cliff(tasks: Array, costs: Array) -> Array:
    """Which costs are penalties. A smooth model would lose all else beside them."""
    levels = np.unique(costs)
    gaps = np.diff(levels)
    cliffs = gaps > np.maximum(
        _CLIFF_HEIGHT * (levels[:-1] - levels[0]), _CLIFF_SHARE * np.ptp(levels)
    )
    cliffs[: _BELOW_CLIFF - 1] = False
    if cliffs.any():
        beyond = costs > levels[cliffs.argmax()]
        if np.ptp(costs[beyond]) == 0 or not _follows_task(tasks, beyond):
            return beyond
    return np.zeros(len(costs), bool)


def _follows_task(tasks: Array, beyond: Array) -> bool:
    """Whether some tasks simply cost far more than others, and still have a best solution."""
    distances = squared_distances(tasks[:_CHECKED_ROWS], tasks)
    np.fill_diagonal(distances, np.inf)
    own = beyond[:_CHECKED_ROWS]
    by_chance = np.where(own, 1 - beyond.mean(), beyond.mean()).mean()
    return bool((own != beyond[distances.argmin(axis=1)]).mean() < _MIN_DISAGREEMENT * by_chance)
