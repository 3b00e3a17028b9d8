"""Each task's best solution according to a patch's models."""

import numpy as np

from ptme_gym.agents.auto import sqp
from ptme_gym.agents.auto.kernel import distances
from ptme_gym.agents.auto.patch import Patch
from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array

# What a broken limit weighs against the cost, when both have a slope of 1: in a descent, and in
# choosing its start, which may well lie a little outside. A linear constraint weighs more still.
_WEIGHT, _START_WEIGHT, _LINEAR_WEIGHT = 20.0, 3.0, 200.0
# What a likely failure costs besides. Its model levels off deep among failures, just where the
# cost's model, which has seen nothing there, may promise most.
_FAILURE_COST = 10.0
# Starts come from the evaluations on so many nearest tasks, and from half as many others.
_NEIGHBOURS = 8
#: Solutions this far apart along some side may lie in different basins.
APART = 0.25
# The length of a descent's first step.
_FIRST_STEP = 0.08
# Whole values are rounded in so many ways, after each of which the others take so many steps.
_ROUNDINGS, _STEPS_AFTER_ROUNDING = 4, 6
# A correction takes so many steps. A spring lets the cost pull a guess about this far.
_CORRECTING_STEPS, _REACH, _LEAST_STIFFNESS = 3, 0.02, 1.0


class Solver:
    """Minimises ``mean + caution * deviation`` of the cost, with the same of each limit below 0.

    Args:
        held: Columns that keep their start's values, besides those of a Choice.
    """

    def __init__(self, domain: Domain, patch: Patch, caution: Array, held: Array) -> None:
        self._domain, self._patch, self._caution = domain, patch, caution
        #: The columns that a descent moves.
        self.free = np.setdiff1d(np.arange(domain.solution_dim), np.hstack([held, *domain.choices]))
        self._real = self.free[domain.steps[self.free] == 0]

    def candidates(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Possible starts for each task, with the shape (tasks, starts, solution)."""
        data, ridge, few = self._patch.data, self._patch.ridge(tasks)[:, None], _NEIGHBOURS // 2
        near = np.argsort(distances(tasks, data.tasks), axis=1, kind="stable")[:, :_NEIGHBOURS]
        others = rng.integers(len(data), size=(len(tasks), few))
        moved = data.solutions[near]  # carried along the ridge to the task
        moved[..., self.free] += (ridge - self._patch.ridge(data.tasks)[near])[..., self.free]
        starts = [moved, ridge, data.solutions[np.hstack([near[:, :few], others])]]
        if self._domain.start:
            starts.append(self._domain.start.solutions(tasks)[:, None])
        return self.legal(tasks, np.concatenate(starts, axis=1))

    def legal(self, tasks: Array, several: Array) -> Array:
        """Several solutions for each task, as they would be evaluated."""
        rows = several.reshape(-1, several.shape[2]).clip(0.0, 1.0)
        return self._domain.snap(tasks.repeat(several.shape[1], axis=0), rows).reshape(
            several.shape
        )

    def merit(self, tasks: Array, solutions: Array, caution: Array | None, weight: float) -> Array:
        """The cost plus the weighted broken limits. Lower is better."""
        values = self._patch.predict(tasks, solutions, caution)
        merits = values[:, 0] + weight * values[:, 1:].clip(0.0).sum(axis=1)
        if self._patch.can_fail:
            means = values if caution is None else self._patch.predict(tasks, solutions)
            merits += _FAILURE_COST * (means[:, -1] > 0)
        return merits

    def promise(self, tasks: Array, several: Array, caution: Array | None = None) -> Array:
        """The merit of several starts for each task."""
        rows = tasks.repeat(several.shape[1], axis=0), several.reshape(-1, several.shape[2])
        return self.merit(*rows, caution, _START_WEIGHT).reshape(len(tasks), -1)

    def best(self, tasks: Array, candidates: Array, basins: int, steps: int) -> Array:
        """Descend from the most promising candidates that lie apart, and keep the best end."""
        promise, rows = self.promise(tasks, candidates), np.arange(len(tasks))
        owners, starts = [], []
        for _ in range(basins):
            start = candidates[rows, promise.argmin(axis=1)]
            owners.append(np.flatnonzero(promise.min(axis=1) < np.inf))
            starts.append(start[owners[-1]])
            promise[np.abs(candidates - start[:, None]).max(axis=2) < APART] = np.inf
        owner = np.concatenate(owners)
        return self._best_of(tasks, owner, self.settle(tasks[owner], np.vstack(starts), steps))

    def settle(self, tasks: Array, starts: Array, steps: int) -> Array:
        """Descend, and then round whole values in the way that turns out best."""
        found, sizes = self.descend(tasks, starts, steps), self._domain.steps
        if not sizes[self.free].any():
            return found
        offsets = np.random.default_rng(0).permuted(
            np.tile(np.linspace(-0.9, 0.9, _ROUNDINGS - 1), (len(sizes), 1)), axis=1
        )
        tries = np.stack([starts, *(found + one * sizes for one in offsets.T)], axis=1)
        owner = np.arange(len(tasks)).repeat(_ROUNDINGS)
        rounded = self.legal(tasks, tries).reshape(len(owner), -1)
        ends = self.descend(tasks[owner], rounded, _STEPS_AFTER_ROUNDING, self._real)
        return self._best_of(tasks, owner, ends)

    def descend(self, tasks: Array, starts: Array, steps: int, free: Array | None = None) -> Array:
        """Local minima, whose whole values are not rounded."""
        patch, caution = self._patch, self._caution
        covariances = patch.slope_covariances(tasks, starts) if caution.any() else []

        def expand(rows: Array, solutions: Array) -> sqp.Expansion:
            return patch.expand(tasks[rows], solutions, caution, [one[rows] for one in covariances])

        return self._minimise(tasks, starts, expand, steps, self.free if free is None else free)

    def correct(self, tasks: Array, guesses: Array, margins: Array) -> Array:
        """Move good guesses onto the limits that bind, less a distance, and hardly otherwise.

        Deviations dip at each evaluation, so a descent on them ends in places that vary roughly
        with the task. Here they are taken at the guesses.
        """
        patch, dim = self._patch, guesses.shape[1]
        added = patch.predict(tasks, guesses, self._caution) - patch.predict(tasks, guesses)

        def expand(rows: Array, solutions: Array) -> sqp.Expansion:
            values, slopes, curvature = patch.expand(tasks[rows], solutions, 0 * self._caution, [])
            lengths = np.linalg.norm(slopes[:, :, self._real], axis=2)
            values += added[rows] + margins[rows, None] * lengths
            stiffness = lengths[:, :1] / _REACH + _LEAST_STIFFNESS
            slopes[:, 0] += stiffness * (solutions - guesses[rows])
            spring = stiffness[..., None] * np.eye(dim)
            return sqp.Expansion(values, slopes, lambda weights: curvature(weights) + spring)

        return self._minimise(tasks, guesses, expand, _CORRECTING_STEPS, self._real)

    def clearances(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        """How far each solution lies inside each limit, and the limits' unit normals."""
        slopes = self._patch.expand(tasks, solutions, 0 * self._caution, []).slopes[:, 1:]
        normals = np.zeros_like(slopes)
        normals[..., self._real] = slopes[..., self._real]
        lengths = np.linalg.norm(normals, axis=2) + np.finfo(float).eps
        values = self._patch.predict(tasks, solutions, self._caution)[:, 1:]
        return -values / lengths, normals / lengths[..., None]

    def _minimise(
        self, tasks: Array, starts: Array, expand: sqp.Expander, steps: int, free: Array
    ) -> Array:
        """SQP, with the linear constraints as further limits."""
        (normals, offsets), width = self._linear_limits(tasks), self._patch.width

        def with_linear(rows: Array, solutions: Array) -> sqp.Expansion:
            values, slopes, curvature = expand(rows, solutions)
            return sqp.Expansion(
                np.hstack([values, solutions @ normals.T + offsets[rows]]),
                np.hstack([slopes, np.broadcast_to(normals, (len(rows), *normals.shape))]),
                lambda multipliers: curvature(multipliers[:, :width]),
            )

        weights = np.repeat([_WEIGHT, _LINEAR_WEIGHT], [width - 1, len(normals)])
        radius = _FIRST_STEP / np.sqrt(max(len(self.free), 1))
        found = sqp.minimise(with_linear, starts, free, weights, radius, steps)
        return self._domain.project(tasks, found)

    def _best_of(self, tasks: Array, owner: Array, solutions: Array) -> Array:
        order = np.lexsort((self.merit(tasks[owner], solutions, self._caution, _WEIGHT), owner))
        return solutions[order[np.unique(owner[order], return_index=True)[1]]]

    def _linear_limits(self, tasks: Array) -> tuple[Array, Array]:
        """The linear constraints, as ``solutions @ normals.T + offsets <= 0``."""
        if (linear := self._domain.linear) is None:
            return np.empty((0, self._domain.solution_dim)), np.empty((len(tasks), 0))
        normals = np.vstack([linear.solution_matrix, -linear.solution_matrix])
        levels = tasks @ linear.task_matrix.T
        offsets = np.hstack([levels - linear.high, linear.low - levels])
        lengths = np.linalg.norm(normals, axis=1)
        kept = np.isfinite(offsets[0]) & (lengths > 0)
        return normals[kept] / lengths[kept, None], offsets[:, kept] / lengths[kept]
