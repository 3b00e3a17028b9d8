"""The evaluations as the models take them, and the one rule for a huge penalty."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ptme_gym.agents.search import History
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

# A smooth model loses all else beside a gap of this many times the range of the values below it.
# So low a gap shows only among so many distinct values, and if it is this share of the whole range:
# a cluster that has converged has none above it.
_GAP, _BELOW_GAP, _GAP_SHARE = 5.0, 8, 0.1
# The tasks of so many rows are compared with the nearest others.
_COMPARED = 256
# Some people return the largest float as a penalty. Below this, values can be subtracted.
_LARGEST = 1e306


@dataclass(frozen=True)
class Data:
    """Rows in the order of the record.

    Attributes:
        outputs: The cost, and then how far the row is past each limit. An output that was not
            given, or is a penalty, is NaN.
        has_penalty: Whether a limited output was one.
        ranks: Lower is better, and feasible comes first.
        rows: Their places on record.
        plates: As ``History.plates``.
    """

    tasks: Array
    solutions: Array
    outputs: Array
    has_penalty: Array
    ranks: Array
    rows: Array
    plates: Array

    @classmethod
    def of(cls, history: History) -> "Data":
        known, rows = history(), np.arange(len(history))
        outputs = history.readings().clip(-_LARGEST, _LARGEST)
        has_penalty = np.zeros(len(rows), bool)
        for column in np.flatnonzero(_widest_gaps(outputs) > _GAP_SHARE):
            values = outputs[:, column]
            # Below the gap there must be something to choose instead.
            penalties = _penalties(known.tasks, values, known.feasible | (column > 0))
            has_penalty |= penalties & (values > 0) & (column > 0)
            values[penalties & ((values > 0) | (column == 0))] = np.nan
        ranks = np.where(np.isnan(outputs).any(axis=1), np.inf, -known.fitness)
        return cls(
            known.tasks, known.solutions, outputs, has_penalty, ranks, rows, history.plates()
        )

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, rows: Array) -> "Data":
        return Data(*(getattr(self, column.name)[rows] for column in fields(self)))

    @cached_property
    def hits(self) -> Array:
        """The rows that beat the worst by rank or by cost; or if all tie, the successes."""
        hits, succeeded = np.zeros(len(self), bool), np.isfinite(self.ranks)
        for values in (self.ranks, self.outputs[:, 0]):
            hits |= values < values.max(where=np.isfinite(values), initial=-np.inf)
        return np.flatnonzero(hits if hits.any() or succeeded.all() else succeeded)

    def niches(self, radius: float) -> Array:
        """The solutions that have no better one within a radius along every side, best first."""
        from scipy.spatial.distance import cdist

        solutions = self.solutions[np.argsort(self.ranks, kind="stable")]
        is_near = cdist(solutions, solutions, "chebyshev") < radius
        return solutions[~np.tril(is_near, -1).any(axis=1)]


def _widest_gaps(outputs: Array) -> Array:
    """The widest gap between two values of each column, as a share of their range."""
    gaps = np.nan_to_num(np.diff(np.sort(outputs, axis=0), axis=0))
    return gaps.max(axis=0, initial=0.0) / (gaps.sum(axis=0) + np.finfo(float).tiny)


def _penalties(tasks: Array, values: Array, usable: Array) -> Array:
    """Which values lie above a gap that dwarfs all below it, on tasks that also have those.

    Tasks that simply cost far more still have a best solution, and so keep their values.
    """
    levels, found = np.unique(values[~np.isnan(values)]), np.zeros(len(values), bool)
    for at in np.flatnonzero(np.diff(levels) / _GAP > levels[:-1] - levels[0])[::-1]:
        gap, top = levels[at + 1] - levels[at], values[~found & ~np.isnan(values)].max()
        if at + 1 < _BELOW_GAP or gap < _GAP_SHARE * (top - levels[0]):
            continue
        above, better = ~found & (values > levels[at]), usable & (values <= levels[at])
        is_constant = top == levels[at + 1] and better.any()
        if is_constant or mingling(tasks[~found], above[~found], better[~found]) > 0.5:
            found |= above
    return found


def mingling(tasks: Array, these: Array, those: Array) -> float:
    """How often the nearest task to one of these rows has one of those, as a share of chance.

    It is near 0 if the task alone decides of which kind a row is.
    """
    rng = np.random.default_rng(0)
    some = rng.permutation(np.flatnonzero(these))[:_COMPARED]
    distances = squared_distances(tasks[some], tasks)
    distances += np.finfo(np.float32).eps * rng.random(distances.shape)  # ties fall at random
    distances[np.arange(len(some)), some] = np.inf
    return float(those[distances.argmin(axis=1)].mean() / (those.mean() or 1.0))
