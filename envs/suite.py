"""Six synthetic problems with known optima, each hard in one way.

Every problem is a family: ``instance`` draws where the best solutions lie, how they move with the
task and how the landscape is rotated. Tasks and solutions are unit cubes, and the best fitness is 1
on every task (on average, for :class:`Noisy`).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ptme_gym.core.checks import Array, check_int
from ptme_gym.problem.problem import Problem


class _Path:
    """A random smooth map from tasks to solutions: a slope plus one wave for each coordinate.

    Each coordinate stays within ``reach`` of ``centre``. The waves take about one period across
    the task cube, so a linear policy is a fair start and no more.
    """

    def __init__(
        self, rng: np.random.Generator, task_dim: int, centre: Array, reach: float
    ) -> None:
        shape = (task_dim, len(centre))
        slope = rng.normal(size=shape)
        waves = rng.normal(size=shape)
        self._centre = centre
        self._reach = reach
        self._slope = 2 * slope / np.abs(slope).sum(axis=0)
        self._waves = waves / np.linalg.norm(waves, axis=0) * rng.uniform(3.0, 6.0, len(centre))
        self._phase = rng.uniform(0, 2 * np.pi, len(centre))

    def __call__(self, tasks: Array) -> Array:
        offset = tasks - 0.5
        wave = np.sin(_product(offset, self._waves) + self._phase)
        return self._centre + self._reach * (0.7 * _product(offset, self._slope) + 0.3 * wave)


def _product(rows: Array, matrix: Array) -> Array:
    """``rows @ matrix``, summed in a fixed order: BLAS rounds differently for each batch size."""
    total = rows[:, :1] * matrix[0]
    for index in range(1, len(matrix)):
        total += rows[:, index : index + 1] * matrix[index]
    return total


def _squared_norm(rows: Array) -> Array:
    return _product(rows**2, np.ones((rows.shape[1], 1)))[:, 0]


def _rotation(rng: np.random.Generator, dim: int) -> Array:
    q, r = np.linalg.qr(rng.normal(size=(dim, dim)))
    return q * np.sign(np.diag(r))


def _hashed_normal(rows: Array, salt: int) -> Array:
    """One standard normal number a row, fixed by the row's bits (SplitMix64's mixing steps)."""
    state = np.full(len(rows), salt, dtype=np.uint64)
    for column in (rows + 0.0).view(np.uint64).T:  # adding 0.0 turns -0.0 into 0.0
        state = (state ^ column) + np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    radius = ((state >> np.uint64(32)) + 0.5) / 2.0**32
    angle = (state & np.uint64(0xFFFFFFFF)) / 2.0**32
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)  # Box-Muller


class SuiteProblem(Problem):
    """What the six problems share: unit cubes, an instance number and a known optimum."""

    _path: _Path

    def __init__(self, instance: int, task_dim: int, solution_dim: int) -> None:
        self.instance = check_int("instance", instance, 0)
        super().__init__(
            self._batch_fitness,
            solution_bounds=[(0.0, 1.0)] * solution_dim,
            task_bounds=[(0.0, 1.0)] * task_dim,
            vectorized=True,
            name=f"PTME{type(self).__name__}-v0",
            fitness_bounds=(0.0, 1.0),
        )

    def optimum(self, tasks: ArrayLike) -> Array:
        """The best solution of one task, or of each task of a batch."""
        rows, single = self.task_bounds.rows(tasks)
        best = self._best(rows)
        return best[0] if single else best

    def best_fitness(self, tasks: ArrayLike) -> Any:
        """1 on every task."""
        rows, single = self.task_bounds.rows(tasks)
        return 1.0 if single else np.ones(len(rows))

    def _best(self, tasks: Array) -> Array:
        return self._path(tasks)

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        raise NotImplementedError


class Sparse(SuiteProblem):
    """A small target near a corner of the box; over 99% of random solutions score 0.

    Spaces: 2 task and 4 solution dimensions.

    Fitness: falls linearly from 1 at the best solution to 0 at a distance of 0.18.

    Arguments: ``instance`` picks the corner and the target's path.
    """

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=2, solution_dim=4)
        rng = np.random.default_rng([1, instance])
        self._path = _Path(rng, 2, 0.5 + 0.3 * rng.choice([-1.0, 1.0], 4), reach=0.18)

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        return np.maximum(0.0, 1 - np.sqrt(_squared_norm(solutions - self._path(tasks))) / 0.18)


class Jump(SuiteProblem):
    """Three basins, each the best on a part of the tasks, so the best solution jumps.

    Spaces: 2 task and 4 solution dimensions.

    Fitness: the highest of three Gaussian peaks of widths 0.20, 0.16 and 0.12. A peak has height 1
    on its own tasks and sinks towards 0.5 beyond their curved border.

    Arguments: ``instance`` picks the basins, their paths and the borders.
    """

    _WIDTHS = (0.20, 0.16, 0.12)

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=2, solution_dim=4)
        rng = np.random.default_rng([2, instance])
        # Any two of these corners differ in at least two coordinates.
        corners = np.array([[1.0, 1, 1, 1], [-1, -1, -1, 1], [1, -1, -1, -1]])
        corners = rng.permutation(rng.permutation(corners), axis=1) * rng.choice([-1, 1], 4)
        self._paths = [_Path(rng, 2, 0.5 + 0.24 * corner, reach=0.18) for corner in corners]
        angles = rng.uniform(0, 2 * np.pi) + np.arange(3) * 2 * np.pi / 3
        self._directions = np.stack([np.cos(angles), np.sin(angles)])
        self._bend = _Path(rng, 2, np.zeros(2), reach=0.25)

    def _heights(self, tasks: Array) -> Array:
        claims = _product(tasks - 0.5 + self._bend(tasks), self._directions)
        return 0.5 + 0.5 * np.exp(4 * (claims - claims.max(axis=1, keepdims=True)))

    def _best(self, tasks: Array) -> Array:
        peaks = np.stack([path(tasks) for path in self._paths], axis=1)
        return peaks[np.arange(len(tasks)), self._heights(tasks).argmax(axis=1)]

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        peaks = [
            np.exp(-_squared_norm(solutions - path(tasks)) / (2 * width**2))
            for path, width in zip(self._paths, self._WIDTHS, strict=True)
        ]
        return (self._heights(tasks) * np.stack(peaks, axis=1)).max(axis=1)


class Rugged(SuiteProblem):
    """Hundreds of local optima on every task: a rotated Rastrigin function that moves with it.

    Spaces: 2 task and 4 solution dimensions.

    Fitness: ``exp(-r / 4)``, where ``r`` sums ``y**2 + 2 * (1 - cos(2 pi y))`` over the rotated
    offset ``y`` from the best solution, in units of 0.2. The second-best optima score about 0.78.

    Arguments: ``instance`` picks the path and the rotation.
    """

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=2, solution_dim=4)
        rng = np.random.default_rng([3, instance])
        self._path = _Path(rng, 2, rng.uniform(0.3, 0.7, 4), reach=0.25)
        self._axes = _rotation(rng, 4) / 0.2

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        y = _product(solutions - self._path(tasks), self._axes)
        return np.exp(-(_squared_norm(y) + 4 * _squared_norm(np.sin(np.pi * y))) / 4)


class Noisy(SuiteProblem):
    """One smooth peak, measured with noise.

    Spaces: 2 task and 6 solution dimensions.

    Fitness: a Gaussian peak of height 1 and width 0.25, plus normal noise of standard deviation
    0.1, so a single value can leave 0..1. The noise is a hash of the solution and the task: the
    same pair gives the same value, and any other pair an independent one.

    Arguments: ``instance`` picks the path and the noise.
    """

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=2, solution_dim=6)
        rng = np.random.default_rng([4, instance])
        self._path = _Path(rng, 2, rng.uniform(0.35, 0.65, 6), reach=0.3)
        self._salt = int(rng.integers(2**63))

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        peak = np.exp(-_squared_norm(solutions - self._path(tasks)) / (2 * 0.25**2))
        return peak + 0.1 * _hashed_normal(np.hstack([solutions, tasks]), self._salt)


class Valley(SuiteProblem):
    """A narrow rotated valley: an ellipsoid whose axes differ 30-fold in length.

    Spaces: 2 task and 8 solution dimensions.

    Fitness: ``1 / (1 + q)``, where ``q`` is the squared offset from the best solution, measured
    along rotated axes in units that fall from 0.6 to 0.02.

    Arguments: ``instance`` picks the path and the rotation.
    """

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=2, solution_dim=8)
        rng = np.random.default_rng([5, instance])
        self._path = _Path(rng, 2, rng.uniform(0.3, 0.7, 8), reach=0.25)
        self._axes = _rotation(rng, 8) / np.geomspace(0.6, 0.02, 8)

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        return 1 / (1 + _squared_norm(_product(solutions - self._path(tasks), self._axes)))


class Wide(SuiteProblem):
    """Many dimensions: too many task dimensions to cover with cells.

    Spaces: 6 task and 12 solution dimensions.

    Fitness: a Gaussian peak of height 1 and width 0.35.

    Arguments: ``instance`` picks the path.
    """

    def __init__(self, instance: int = 0) -> None:
        super().__init__(instance, task_dim=6, solution_dim=12)
        rng = np.random.default_rng([6, instance])
        self._path = _Path(rng, 6, rng.uniform(0.4, 0.6, 12), reach=0.4)

    def _batch_fitness(self, solutions: Array, tasks: Array) -> Array:
        return np.exp(-_squared_norm(solutions - self._path(tasks)) / (2 * 0.35**2))
