"""Where a table's nodes lie. Each refinement keeps them all, and adds up to as many again."""

import math
from abc import ABC, abstractmethod
from itertools import product
from typing import Any

import numpy as np

from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.lookup import Grid, Scattered

# A grid fits if its corners, times the labels of the task, are at most so many.
_MOST_CORNERS = 32
# The nodes that a real side can have: so many that no budget reaches them, and halving is even.
_FINEST = 2**20 + 1
# Scattered nodes are picked among so many tasks. Interpolation takes time cubic in those picked.
_POOL, _MOST_SCATTERED = 8_192, 2_048
# A scattered node's value is estimated from so many neighbours for each column of the task, and 1.
_NEIGHBOURS = 4
# No gap is forgotten: it loses at least so many spreads times the square of its width.
_LEAST_LOSS = 0.03


class Nodes(ABC):
    """A growing list of unit tasks. A table's ``values`` have a row for each, NaN if unknown.

    Args:
        most: The most nodes along a side, if the user has said so.
    """

    def __init__(self, domain: Domain, most: int | None) -> None:
        self._domain, self._most = domain, most
        self.tasks = np.empty((0, domain.task_dim))

    @abstractmethod
    def refine(self, losses: Array) -> None:
        """Add nodes, if there is room. ``losses`` has what interpolation lost at each so far."""

    @abstractmethod
    def policy(self, values: Array, interpolation: str) -> Policy:
        """The table of these values: for each layer and node its solution, then its score."""

    def has_all(self) -> bool:
        """Whether every task is a node, so that nothing is interpolated."""
        if (table := self._domain.tasks.table) is not None:
            return len(self.tasks) >= len(np.unique(table, axis=0))
        sides = _sides(self._domain)
        return len(self.tasks) >= math.prod(_n_values(self._domain, side) for side in sides)

    def estimate(self, values: Array, rows: Array) -> Array:
        """The values of some nodes, interpolated where they are unknown. One must be known."""
        found, known = values[rows], np.flatnonzero(~np.isnan(values[:, 0]))
        for at in np.flatnonzero(np.isnan(found[:, 0])):
            near = self.nearest(rows[at], known, _NEIGHBOURS * (self._domain.task_dim + 1))
            table = self._scattered(near, values[None, near], np.zeros((1, len(near))), "linear")
            found[at] = table(self.tasks[rows[at], None])[0]
        return found

    def nearest(self, node: int, among: Array, count: int) -> Array:
        """The nodes that lie nearest to one."""
        distances = ((self.tasks[among] - self.tasks[node]) ** 2).sum(axis=1)
        return among[np.argsort(distances, kind="stable")[:count]]

    def state(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name[0] != "_"}

    def _scattered(self, rows: Array, values: Array, scores: Array, interpolation: str) -> Policy:
        return Scattered(self.tasks[rows], values, scores, interpolation, self._domain.task_choices)

    def _filled(self, values: Array, rows: Array) -> tuple[Array, Array]:
        """Each layer's solutions and scores at some nodes."""
        return (
            np.array([self.estimate(layer[:, :-1], rows) for layer in values]),
            self.estimate(values[..., -1].T, rows).T,
        )


class GridNodes(Nodes):
    """The corners of the box, and then the midpoints of the gaps where interpolation loses most.

    Attributes:
        counts: How many values each side can have.
        places: For each node, its index among those on each side.
        parents: For each node, the two between which it was put; -1 for a corner.
    """

    def __init__(self, domain: Domain, most: int | None) -> None:
        super().__init__(domain, most)
        self._sides = _sides(domain)
        self.counts = [_n_values(domain, columns, most or _FINEST) for columns in self._sides]
        self.places = np.empty((0, len(self._sides)), int)
        self.parents = np.empty((0, 2), int)

    def refine(self, losses: Array) -> None:
        if not len(self.tasks):
            ends = [
                range(count) if len(columns) > 1 else sorted({0, count - 1})
                for columns, count in zip(self._sides, self.counts, strict=True)
            ]
            corners = np.array(list(product(*ends)))
            corners = corners[_far_apart(self._tasks(corners), self.tasks, len(corners))]
            return self._add(corners, np.full((len(corners), 2), -1))
        options = [self._worse_gaps(side, losses) for side in range(len(self._sides))]
        _, parents = max(options, key=lambda option: option[0])
        self._add(self.places[parents].sum(axis=1) // 2, parents)

    def estimate(self, values: Array, rows: Array) -> Array:
        found, is_corner = values[rows], self.parents[rows, 0] < 0
        unknown = np.isnan(found[:, 0])
        if (at := unknown & is_corner).any():
            found[at] = super().estimate(values, rows[at])
        if (at := unknown & ~is_corner).any():
            parents = self.parents[rows[at]]
            needed, back = np.unique(parents, return_inverse=True)
            first, second = self.estimate(values, needed)[back.reshape(parents.shape).T]
            low, high = self.tasks[parents.T]
            share = (self.tasks[rows[at]] - low).sum(axis=1) / (high - low).sum(axis=1)
            found[at] = first + share[:, None] * (second - first)
        return found

    def policy(self, values: Array, interpolation: str) -> Policy:
        shape = len(values), *(len(np.unique(places)) for places in self.places.T)
        solutions, scores = self._filled(values, np.lexsort(self.places.T[::-1]))
        axes: list[Array | int] = [
            len(columns) if len(columns) > 1 else np.unique(self.tasks[:, columns])
            for columns in self._sides
        ]
        return Grid(axes, solutions.reshape(*shape, -1), scores.reshape(shape), interpolation)

    def _worse_gaps(self, side: int, losses: Array) -> tuple[float, Array]:
        """The pairs of nodes around the worse half of a side's gaps, after their loss per pair."""
        places = self.places[:, side]
        ends, oldest, slabs = np.unique(places, return_index=True, return_inverse=True)
        if not len(gaps := np.flatnonzero(np.diff(ends) > 1)):
            return 0.0, self.parents[:0]
        # A gap is judged by the nodes whose adding made it. A side that has none comes first.
        is_split = np.ptp(places[self.parents], axis=1) > 0
        means = np.bincount(slabs, losses * is_split) / np.bincount(slabs, is_split).clip(min=1)
        younger = gaps + (np.diff(oldest)[gaps] > 0)
        widths = np.diff(ends)[gaps] / ends[-1]
        lost = widths * (means[younger] + _LEAST_LOSS * widths**2)
        worse = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost >= np.median(lost))]
        rows = np.lexsort([*self.places.T, places]).reshape(len(ends), -1)
        pairs = np.dstack([rows[gaps[worse]], rows[gaps[worse] + 1]]).reshape(-1, 2)
        return (lost[worse].sum() / len(pairs) if is_split.any() else np.inf), pairs

    def _add(self, places: Array, parents: Array) -> None:
        self.places = np.vstack([self.places, places])
        self.parents = np.vstack([self.parents, parents])
        self.tasks = np.vstack([self.tasks, self._tasks(places)])

    def _tasks(self, places: Array) -> Array:
        codes = []
        for columns, count, place in zip(self._sides, self.counts, places.T, strict=True):
            if len(columns) > 1:
                codes.append(np.eye(count)[place])
                continue
            shares = place / (count - 1) if count > 1 else np.full(len(place), 0.5)
            if step := self._domain.task_steps[columns[0]]:
                shares = (np.round(shares * (_n_values(self._domain, columns) - 1)) + 0.5) * step
            codes.append(shares)
        return np.column_stack(codes)


class ScatteredNodes(Nodes):
    """Tasks that occur, each as far as possible from those before it."""

    def refine(self, losses: Array) -> None:
        domain, n_sides = self._domain, len(_sides(self._domain))
        pool = domain.tasks.table
        if pool is None or len(pool) > _POOL:
            pool = domain.snap_tasks(domain.tasks.even(0, _POOL, domain.seed))
        most = min(_MOST_SCATTERED, (self._most or _FINEST) ** n_sides)
        count = min(max(len(self.tasks), n_sides + 1), most - len(self.tasks))
        self.tasks = np.vstack([self.tasks, pool[_far_apart(pool, self.tasks, count)]])

    def policy(self, values: Array, interpolation: str) -> Policy:
        rows = np.flatnonzero(~np.isnan(values[..., -1]).any(axis=0))
        return self._scattered(rows, *self._filled(values, rows), interpolation)


def new_nodes(domain: Domain, most: int | None, state: dict[str, Any] | None = None) -> Nodes:
    """A grid where one fits, or else scattered nodes. With a ``state``, those that it came from."""
    n_corners = math.prod(max(2, len(columns)) for columns in _sides(domain))
    fits = domain.tasks.table is None and n_corners <= _MOST_CORNERS
    nodes = (GridNodes if ("places" in state if state else fits) else ScatteredNodes)(domain, most)
    vars(nodes).update(state or {})
    return nodes


def _sides(domain: Domain) -> list[Array]:
    """The columns of each side of the task. Only a Choice has several."""
    choices = {columns[0]: np.asarray(columns) for columns in domain.task_choices}
    sides: list[Array] = []
    while (column := sum(map(len, sides))) < domain.task_dim:
        sides.append(choices.get(column, np.array([column])))
    return sides


def _n_values(domain: Domain, columns: Array, most: int | None = None) -> int:
    if len(columns) > 1:
        return len(columns)
    count = round(1 / step) if (step := domain.task_steps[columns[0]]) else _FINEST
    return count if most is None else min(count, most)


def _far_apart(pool: Array, taken: Array, count: int) -> list[int]:
    """Up to so many rows of the pool, each the farthest from the taken and the earlier ones."""
    gaps = np.full(len(pool), np.inf)
    for task in taken if count else ():
        gaps = np.minimum(gaps, ((pool - task) ** 2).sum(axis=1))
    rows: list[int] = []
    while len(rows) < count and gaps.max() > 0:
        rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, ((pool - pool[rows[-1]]) ** 2).sum(axis=1))
    return rows
