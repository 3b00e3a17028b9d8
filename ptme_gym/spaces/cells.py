"""Ways to cut the unit task cube into cells, and to find each cell's elite."""

import os
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.files import read_arrays, write_arrays
from ptme_gym.core.isolation import one_thread

# Past this many dimensions a KD-tree is slower than comparing every pair.
_TREE_DIMENSIONS = 8
_CACHED_FROM = 1_000


def squared_distances(a: Array, b: Array) -> Array:
    """From each row of ``a`` to each row of ``b``, in NumPy alone."""
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (b * b).sum(axis=1)
    return np.maximum(squares, 0.0, out=squares)


class Voronoi:
    """Finds the centre nearest to each point."""

    def __init__(self, centres: Array) -> None:
        self._centres = centres
        # The nearest centre c is the one with the highest p.c - c.c / 2.
        halves = -0.5 * np.square(centres).sum(axis=1)
        self._columns = np.vstack([centres.T, halves], dtype=np.float32)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._centres, balanced_tree=False)

    def cells_of(self, points: Array) -> Array:
        """The index of the centre nearest to each point."""
        n_centres, dim = self._centres.shape
        few = n_centres <= 256 and len(points) <= 1_024
        if not few and dim <= _TREE_DIMENSIONS:
            return self._tree.query(points)[1]
        rows = np.ones((len(points), dim + 1), np.float32)
        rows[:, :-1] = points
        if few:
            return (rows @ self._columns).argmax(axis=1)
        parts = np.array_split(rows, 1 + len(points) * n_centres // 2**20)
        with one_thread():
            return np.concatenate([(part @ self._columns).argmax(axis=1) for part in parts])


def nearest(centres: Array, points: Array) -> Array:
    """The index of the centre nearest to each point, for centres that are used once."""
    return Voronoi(centres).cells_of(points)


@lru_cache(maxsize=128)
def centroids(n_cells: int, dim: int) -> Array:
    """The centroids of a centroidal Voronoi tessellation (CVT): the same for every run.

    Large ones are cached on disk. Writes are atomic and every writer computes the same bytes, so
    parallel workers need no lock.
    """
    if n_cells < _CACHED_FROM:
        points = _lloyd(n_cells, dim)
    else:
        path = _cache_folder() / f"cvt-{dim}d-{n_cells}.npz"
        try:
            points = read_arrays(path, "centroids")["centroids"]
        except (UsageError, OSError):
            points = _lloyd(n_cells, dim)
            with suppress(OSError):
                write_arrays(path, "centroids", {"centroids": points})
    points.flags.writeable = False
    return points


def _cache_folder() -> Path:
    if folder := os.environ.get("PTME_GYM_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "ptme-gym"


def _lloyd(n_cells: int, dim: int) -> Array:
    """Lloyd's algorithm on a uniform sample."""
    if dim == 1:
        return (np.arange(n_cells)[:, None] + 0.5) / n_cells
    rng = np.random.default_rng([n_cells, dim])
    points = rng.random((n_cells, dim))
    sample = rng.random((max(10_000, 12 * n_cells), dim))
    iterations = 12
    if dim > 3:  # neighbour searches grow dear, and relaxing moves random points less
        iterations = min(iterations, int(4e9 / (n_cells * len(sample))))
    sample = sample[np.argsort(grid_cells(sample[:, :2], 64), kind="stable")]  # for CPU caches
    for _ in range(iterations):
        cells = nearest(points, sample)
        counts = np.bincount(cells, minlength=n_cells)
        sums = np.column_stack([np.bincount(cells, side, n_cells) for side in sample.T])
        filled = counts > 0
        points[filled] = sums[filled] / counts[filled, None]
    return points


def grid_cells(tasks: Array, side: int) -> Array:
    """The index of each unit task's cell in a regular grid."""
    cells = np.zeros(len(tasks), np.intp)
    for column in tasks.T:
        cells *= side
        cells += np.minimum((column * side).astype(np.intp), side - 1)
    return cells


def best_per_cell(cells: Array, values: Array, n_cells: int, empty: float = -np.inf) -> Array:
    """The highest value in each cell, and at least ``empty``."""
    best = np.full(n_cells, empty)
    np.maximum.at(best, cells, values)
    return best


def elite_rows(cells: Array, fitness: Array, n_cells: int) -> Array:
    """The row of each filled cell's elite. The later row wins a tie; -inf is never an elite."""
    best = best_per_cell(cells, fitness, n_cells)
    winners = np.flatnonzero((fitness == best[cells]) & (fitness > -np.inf))
    rows = np.full(n_cells, -1)
    np.maximum.at(rows, cells[winners], winners)
    return rows[rows >= 0]


def best_over_first_sides(tasks: Array, values: Array) -> Array:
    """The best value in a grid over the first one or two task dimensions; NaN where empty."""
    dim, side = min(2, tasks.shape[1]), int(np.clip(np.sqrt(len(tasks) / 8), 4, 64))
    best = best_per_cell(grid_cells(tasks[:, :dim], side), values, side**dim)
    return np.where(np.isfinite(best), best, np.nan).reshape((side,) * dim)
