"""The evaluations as the models take them: costs from 0 to 1, with failures set apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array
from ptme_gym.scores.penalties import below_cliff
from ptme_gym.spaces.cells import squared_distances

# Some people return the largest float as a penalty. Below these, a fitness can be subtracted and
# a cost can be squared.
_LARGEST, _WORST = 1e306, 1e100
# This many equal costs at either end are a plateau.
_TIES = 3
# A smooth model already loses all else beside a gap of this many times the range of the better
# costs. So low a cliff shows only among this many of them.
_CLIFF_HEIGHT, _ABOVE_CLIFF = 5.0, 8
# A cliff is this share of the whole range, so that a converged cluster has none below it.
_CLIFF_SHARE = 0.1
# Evaluations that are checked for whether their side of a cliff follows from the task alone.
_CHECKED_ROWS = 1_000
# It does not if neighbouring tasks disagree at least this share as often as they would by chance.
_MIN_DISAGREEMENT = 0.5
# A limit's unit is this many times the usual distance from it among the first so many evaluations.
# Later ones crowd at the limit.
_LIMIT_UNIT, _FIRST_ROWS = 3.0, 64
# An output that is 0 wherever it keeps its limit counts as this many units inside there.
_INSIDE = 0.3
# Elites are the best of this share of the evaluations, those on the nearest tasks, so that easy
# tasks have no edge; and of at least so many. This share of those are the elites.
_NEAR_SHARE, _MIN_NEAR, _ELITE_SHARE = 1 / 8, 24, 0.2


@dataclass(frozen=True)
class Data:
    """The evaluations that did not fail, with their solutions as points (see ``Region``)."""

    tasks: Array
    points: Array
    #: The objective: 0 for the best and 1 for the worst; all 0 if they are equal.
    costs: Array
    #: Minus the objective is ``zero + unit * cost``.
    zero: float
    unit: float
    constraints: Array
    #: Lower is better, and feasible comes first. Without limits they are the costs.
    ranks: Array
    #: Where each row stands in the batch that it came from.
    rows: Array
    #: The ``inputs`` that failed or drew a penalty, and the worst cost with the penalties.
    failed: Array
    worst: float
    #: How many evaluations there have been in all.
    count: int

    @classmethod
    def of(cls, known: Batch, points: Array, count: int, penalties: bool = True) -> Self:
        """From evaluations with at least one success."""
        rewards, kept = known.objective.clip(-_LARGEST, _LARGEST), np.isfinite(known.objective)
        lowest = float(rewards[kept].min())
        while penalties and (below := _penalised(known.tasks[kept], rewards[kept])).any():
            kept[np.flatnonzero(kept)[below]] = False
        zero = -float(rewards[kept].max())
        unit = float(np.ptp(rewards[kept])) or abs(zero) or 1.0
        costs, good = (-rewards[kept] - zero) / unit, known[kept]
        ranks = -good.fitness if good.constraints.size else costs
        failed = np.hstack([points, known.tasks])[~kept]
        worst = min((-lowest - zero) / unit, _WORST)
        columns = good.tasks, points[kept], costs, zero, unit, good.constraints, ranks
        return cls(*columns, np.flatnonzero(kept), failed, worst, count)

    def __len__(self) -> int:
        return len(self.costs)

    @cached_property
    def inputs(self) -> Array:
        """What a process takes: each point, then its task."""
        return np.hstack([self.points, self.tasks])

    @property
    def hits(self) -> Array:
        """The rows that beat the worst; or all rows, if only failures are worse."""
        if len(self.failed) and not np.ptp(self.ranks):
            return np.arange(len(self))
        return np.flatnonzero(self.ranks < self.ranks.max())

    @property
    def plateaus(self) -> tuple[float, float]:
        """The costs at which the fitness is cut off, below and above; infinite where it is not."""
        low, high = ((self.costs == end).sum() >= _TIES for end in (0.0, 1.0))
        return 0.0 if low else -np.inf, 1.0 if high else np.inf

    def best_first(self, rows: Array) -> Array:
        """Each list of rows, sorted by rank."""
        return np.take_along_axis(rows, np.argsort(self.ranks[rows], kind="stable"), axis=1)

    def elites(self, tasks: Array) -> Array:
        """For each task the best rows around it. How far they lie apart says how far to step.

        As better ones come in close together, the steps shrink. Where noise or ripples decide which
        are the best, they stay wide.
        """
        count = min(len(self), max(_MIN_NEAR, int(_NEAR_SHARE * len(self))))
        near = np.argpartition(squared_distances(tasks, self.tasks), count - 1)[:, :count]
        return self.best_first(near)[:, : max(1, int(_ELITE_SHARE * count))]

    def failures(self) -> tuple[Array, Array]:
        """The inputs of all evaluations, and 1 for each that failed."""
        inputs = np.vstack([self.inputs, self.failed])
        return inputs, (np.arange(len(inputs)) >= len(self)).astype(float)

    def margins(self, groups: int) -> list[Array]:
        """For each of so many groups of limits, how far each row is past the worst of them."""
        if not groups:
            return []
        margins = []
        for past in self.constraints.T.clip(-_LARGEST, _LARGEST):
            distances = np.abs(past[past != 0][:_FIRST_ROWS])
            scaled = np.arcsinh(past / _LIMIT_UNIT / (np.median(distances) if past.any() else 1.0))
            margins.append(scaled if past.min() else np.where(past > 0, scaled, -_INSIDE))
        return [group.max(axis=0) for group in np.array_split(margins, groups)]


def _penalised(tasks: Array, rewards: Array) -> Array:
    """Which rewards are penalties. Tasks that simply cost far more still have a best solution."""
    below = below_cliff(rewards, _CLIFF_HEIGHT, _ABOVE_CLIFF, _CLIFF_SHARE)
    if not below.any() or not np.ptp(rewards[below]):
        return below
    distances = squared_distances(tasks[:_CHECKED_ROWS], tasks)
    np.fill_diagonal(distances, np.inf)
    own = below[:_CHECKED_ROWS]
    by_chance = np.where(own, 1 - below.mean(), below.mean()).mean()
    disagreement = (own != below[distances.argmin(axis=1)]).mean()
    return below & (disagreement >= _MIN_DISAGREEMENT * by_chance)
