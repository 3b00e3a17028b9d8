"""The archive of elites."""

from functools import cached_property
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import Voronoi, centroids

# A Delaunay triangulation has too many simplices above this dimension. There the nearest cells
# stand in: 7 for each dimension, since a fit to fewer amplifies their scatter.
_DELAUNAY_DIMENSIONS = 5
# The lowest fitness of an evaluation that has not failed.
_LOWEST = np.finfo(float).min


class Archive:
    """One elite for each CVT cell of the unit task cube. An empty cell has fitness -inf."""

    def __init__(self, n_cells: int, task_dim: int, solution_dim: int) -> None:
        self.tasks = np.zeros((n_cells, task_dim))
        self.solutions = np.zeros((n_cells, solution_dim))
        self.fitness = np.full(n_cells, -np.inf)
        #: How often elites have changed, and what that count was when each cell's last did.
        self.version = 0
        self.versions = np.zeros(n_cells, np.int64)

    def __len__(self) -> int:
        return len(self.fitness)

    @cached_property
    def centroids(self) -> Array:
        return centroids(*self.tasks.shape)

    @cached_property
    def _voronoi(self) -> Voronoi:
        return Voronoi(self.centroids)

    @property
    def filled(self) -> Array:
        """The cells that have an elite."""
        return (self.fitness > -np.inf).nonzero()[0]

    @cached_property
    def neighbourhoods(self) -> Array:
        """A row for each cell: itself and the adjacent cells, padded with -1."""
        from scipy.spatial import Delaunay, KDTree

        n_cells, dim = self.centroids.shape
        if not 2 <= dim <= _DELAUNAY_DIMENSIONS or n_cells < dim + 2:
            count = min(n_cells, 3 if dim == 1 else 7 * dim)
            return KDTree(self.centroids).query(self.centroids, count)[1].reshape(n_cells, count)
        starts, adjacent = Delaunay(self.centroids).vertex_neighbor_vertices
        table = np.full((n_cells, np.diff(starts).max() + 1), -1)
        for cell, others in enumerate(np.split(adjacent, starts[1:-1])):
            table[cell, : len(others) + 1] = [cell, *others]
        return table

    def cells_of(self, tasks: Array) -> Array:
        """The cell of each task."""
        return self._voronoi.cells_of(tasks)

    def add(self, cells: Array, tasks: Array, solutions: Array, fitness: Array) -> Array:
        """Keep the best of each cell. Return which rows were at least as good as its old elite."""
        success = fitness >= np.maximum(self.fitness.take(cells), _LOWEST)
        if len(rows := success.nonzero()[0]):
            rows = rows.take(fitness.take(rows).argsort(kind="stable"))
            # Of the rows of a cell the last stays: the best, and of equal ones the later.
            best = dict(zip(cells.take(rows).tolist(), rows.tolist(), strict=True))
            won, rows = np.array([[*best], [*best.values()]])
            self.tasks[won], self.solutions[won] = tasks.take(rows, 0), solutions.take(rows, 0)
            self.fitness[won] = fitness[rows]
            self.version += 1
            self.versions[won] = self.version
        return success

    def state(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("centroids", "tasks", "solutions", "fitness")
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.centroids, self.tasks = state["centroids"], state["tasks"]
        self.solutions, self.fitness = state["solutions"], state["fitness"]
        self.version += 1
        self.versions[:] = self.version
