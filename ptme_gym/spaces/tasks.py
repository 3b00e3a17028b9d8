"""Where a problem's tasks come from: its whole box, or a table of those that occur."""

from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import squared_distances

#: The binary digits of a Sobol point.
SOBOL_BITS = 30
# A sampler is drawn from once, so that workers and files need only arrays: so many tasks to search
# on, which few budgets exhaust, and so many to test on.
_SAMPLED, _SAMPLED_TESTS = 16_384, 10_000
# A table with this many different rows holds this share of its rows out for tests. A shorter one
# is more likely a list of all conditions, none of which a search should miss.
_LONG_TABLE, _HELD_OUT = 50, 0.2
# A task is far from a table beyond this many of the usual gaps between its rows, but always beyond
# the second share of a side, and never within the first.
_FAR_GAPS, _FAR_RANGE = 3.0, (0.1, 0.25)
# Distances are taken among so many rows at once.
_CHUNK = 1_024


@lru_cache(maxsize=8)
def spread_tasks(count: int, dim: int) -> Array:
    """The unit test tasks: Sobol points, shifted so that no agent's own points can be them."""
    from scipy.stats import qmc

    points = qmc.Sobol(dim, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points + np.sqrt(2.0) * np.sqrt(np.arange(1, dim + 1) + 0.25)) % 1.0


def sobol_rows(first: int, n: int, dim: int, seed: int) -> Array:
    """A stretch of Sobol's sequence in the unit cube, scrambled by the seed."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, bits=SOBOL_BITS, seed=seed)
    if first:
        return engine.fast_forward(first).random(n)
    return engine.random_base2((n - 1).bit_length())[:n]  # scipy warns of any other first count


class TaskSource:
    """The tasks of a whole box. Its methods take and give unit tasks, unless they say otherwise.

    Args:
        tested: The rows to test on, in own units. By default tests are spread over the box.
    """

    #: The tasks that searches may use, if they are only these: as unit tasks, and in own units.
    table: Array | None = None
    searched: Array | None = None

    def __init__(self, bounds: Bounds, tested: Array | None = None) -> None:
        self.bounds, self.dim = bounds, bounds.dim
        self.tested = tested

    @property
    def occurring(self) -> Array | None:
        """All tasks that occur, in own units, unless the whole box does."""
        if self.searched is None or self.tested is None:
            return None
        return np.vstack([self.searched, self.tested])

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Random tasks."""
        return self.place(rng.random((n, self.dim)))

    def even(self, first: int, n: int, seed: int) -> Array:
        """A stretch of an evenly spread sequence of tasks: Sobol's, scrambled by the seed."""
        return self.place(sobol_rows(first, n, self.dim, seed))

    def place(self, points: Array) -> Array:
        """Turn points that are spread over the unit cube into tasks, spread as they occur."""
        return self.nearest(points)

    def nearest(self, tasks: Array) -> Array:
        """The nearest tasks that occur."""
        return self.bounds.snap(tasks) if self.bounds.choices else tasks

    def in_own_units(self, tasks: Array) -> Array:
        """Tasks that occur, in own units."""
        return self.bounds.from_unit(tasks)

    def for_tests(self, count: int) -> Array:
        """The first test tasks, in own units."""
        if self.tested is not None:
            return self.tested[np.arange(count) % len(self.tested)]
        bounds = self.bounds
        fractions = np.full((count, len(bounds)), 0.5)
        fractions[:, bounds.free] = spread_tasks(count, len(bounds.free))
        return bounds.from_fractions(fractions)

    def far(self, tasks: Array) -> Array:
        """Which tasks are unlike all that occur."""
        return np.zeros(len(tasks), bool)

    def state(self) -> dict[str, Array] | None:
        """Whichever of ``searched`` and ``tested`` it has, or None."""
        rows = {"searched": self.searched, "tested": self.tested}
        return {name: one for name, one in rows.items() if one is not None} or None


class TaskTable(TaskSource):
    """The rows of a table, in own units: some to search on, and some to test on."""

    table: Array
    searched: Array
    tested: Array

    def __init__(self, bounds: Bounds, searched: Array, tested: Array) -> None:
        super().__init__(bounds, tested)
        self.searched = searched
        self.table = bounds.to_unit(searched)

    @classmethod
    def of(cls, bounds: Bounds, given: Any) -> Self:
        """From a problem's ``tasks``: a table, or a function ``(rng, n) -> tasks``."""
        rng = np.random.default_rng(0)
        if callable(given):
            return cls(
                bounds, *(_sample(bounds, given, rng, n) for n in (_SAMPLED, _SAMPLED_TESTS))
            )
        rows = _rows(bounds, given)
        rows = rows[rng.permutation(len(rows))]  # so that the first few are a fair test too
        held = round(_HELD_OUT * len(rows)) * (len(np.unique(rows, axis=0)) >= _LONG_TABLE)
        return cls(bounds, rows[held:], rows[: held or None])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.table)

    def place(self, points: Array) -> Array:
        # Neighbours stand together in a KD-tree's order, so one even coordinate covers the table.
        count = len(self.table)
        return self.table[self._tree.indices[(points[:, 0] * count).astype(int).clip(0, count - 1)]]

    def nearest(self, tasks: Array) -> Array:
        return self.table[self._tree.query(tasks)[1]]

    def in_own_units(self, tasks: Array) -> Array:
        return self.searched[self._tree.query(tasks)[1]]

    def far(self, tasks: Array) -> Array:
        far = np.ones(len(tasks), bool)
        for known in _chunks(self._all):  # the first usually settles nearly all
            for rows in _chunks(np.flatnonzero(far)):
                far[rows] = squared_distances(tasks[rows], known).min(axis=1) > self._reach**2
        return far

    @cached_property
    def _all(self) -> Array:
        return np.vstack([self.table, self.bounds.to_unit(self.tested)])

    @cached_property
    def _reach(self) -> float:
        some = np.unique(self.table[:_CHUNK], axis=0)
        squares = squared_distances(some, some) + np.diag(np.full(len(some), np.inf))
        gaps = np.sqrt(squares.min(axis=1))
        return float(np.clip(_FAR_GAPS * np.median(gaps), *_FAR_RANGE))


def _rows(bounds: Bounds, given: Any) -> Array:
    try:
        is_bare = isinstance(given, list | tuple | np.ndarray) and np.ndim(given) == 1
        if is_bare and len(bounds) == 1 and all(map(np.isscalar, given)):
            given = [[one] for one in given]
        rows = bounds.rows(given)[0]
    except ValueError as error:
        raise UsageError(
            f"tasks must be a table of tasks within task_bounds, or a function (rng, n) that "
            f"draws them. {error}"
        ) from None
    if not len(rows):
        raise UsageError("tasks has no rows: give some, or leave it out to use the whole box.")
    return rows


def _sample(bounds: Bounds, sampler: Any, rng: np.random.Generator, n: int) -> Array:
    try:
        drawn = sampler(rng, n)
    except Exception as error:
        raise UsageError(
            f"tasks raised {type(error).__name__}: {error}. It must take a NumPy generator and a "
            "number n, and return n tasks."
        ) from error
    if len(rows := _rows(bounds, drawn)) != n:
        raise UsageError(f"tasks(rng, {n}) returned {len(rows)} tasks: return n of them.")
    return rows


def _chunks(rows: Array) -> list[Array]:
    return [rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK)]
