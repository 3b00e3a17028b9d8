"""Each task's best solution according to a patch's models."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo import sqp
from ptme_gym.agents.ptbo.corners import Corners
from ptme_gym.agents.ptbo.coverage import Coverage
from ptme_gym.agents.ptbo.grid import keys
from ptme_gym.agents.ptbo.kernel import FLAT, distances
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.core.checks import Array

# What a broken limit weighs against the cost, when both have a slope of 1: in a descent, and in
# choosing its start, which may well lie a little outside. A linear constraint weighs more still.
_WEIGHT, _START_WEIGHT, _LINEAR_WEIGHT = 20.0, 3.0, 200.0
#: What no cost makes up for: a likely failure, or a broken limit that no small step would mend.
BARRED = 1e6
# Starts come from the evaluations on so many nearest tasks, and from half as many others.
_NEIGHBOURS = 8
#: Solutions this far apart along some side may lie in different basins.
APART = 0.25
# The length of a descent's first step, and of a small one.
FIRST_STEP, _SMALL_STEP = 0.08, 0.02
# The first step shrinks with this power of the space's density: to a third at 21 values.
_SHORTENING = 2
# Whole values are rounded in so many ways. Labels and steps then change one by one, so many times.
_ROUNDINGS, _CHANGES = 4, 4
# A correction takes so many steps. A spring lets the cost pull a guess about this far.
_CORRECTING_STEPS, _REACH = 3, 0.08
# Solutions are predicted so many at a time, to bound the memory.
_CHUNK = 160


@dataclass(frozen=True)
class Solver:
    """Minimises ``mean + caution * deviation`` of the cost, with the same of each limit below 0.

    Attributes:
        coverage: What it must stay within.
        avoided: The ``keys`` of tasks and solutions to take only if nothing else is left.
        pins: A solution whose shared values all tasks must take.
    """

    patch: Patch
    caution: Array
    coverage: Coverage | None = None
    avoided: Array = field(default_factory=lambda: np.empty(0, np.uint64))
    pins: Array | None = None

    def candidates(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Possible starts for each task, with the shape (tasks, starts, solution)."""
        patch, few, cube = self.patch, _NEIGHBOURS // 2, self.patch.space.solutions
        data, ridge = patch.data, patch.frame.ridge
        # Of the rows on one task, the best come first.
        order = np.argsort(data.ranks, kind="stable")
        near = order[np.argsort(distances(tasks, data.tasks[order]).round(6), kind="stable")]
        around = near[:, : max(_NEIGHBOURS, len(data) // _NEIGHBOURS)]
        places = data.ranks[around].argsort(kind="stable")[:, :few]
        best = np.take_along_axis(around, places, axis=1)
        near, others = near[:, :_NEIGHBOURS], rng.integers(len(data), size=(len(tasks), few))
        carried = np.hstack([near, best])
        moved, shifts = data.solutions[carried], ridge(tasks)[:, None] - ridge(data.tasks)[carried]
        moved[..., cube.fine] += shifts[..., np.isin(cube.ordered, cube.fine)]
        starts = [moved, data.solutions[np.hstack([near[:, :few], others])]]
        for centres in (ridge, *([patch.guide.centres] if patch.guide else [])):
            starts.append(data.solutions[best[:, :1]])
            starts[-1][:, 0, cube.ordered] = centres(tasks)
        if start := patch.space.domain.start:
            starts.append(start.solutions(tasks)[:, None])
        return self.legal(tasks, np.concatenate(starts, axis=1))

    def legal(self, tasks: Array, several: Array) -> Array:
        """Several solutions for each task, as they would be evaluated."""
        rows = several.reshape(-1, several.shape[2]).clip(0.0, 1.0)
        if self.pins is not None:
            rows = np.where(self.patch.space.domain.shared, self.pins, rows)
        legal = self.patch.space.domain.snap(tasks.repeat(several.shape[1], axis=0), rows)
        return legal.reshape(several.shape)

    def promise(self, tasks: Array, several: Array) -> Array:
        """The merit of several starts for each task. Lower is better."""
        rows = tasks.repeat(several.shape[1], axis=0), several.reshape(-1, several.shape[2])
        return self._merit(*rows, is_end=False).reshape(len(tasks), -1)

    def most_promising(self, tasks: Array, several: Array) -> Array:
        return several[np.arange(len(tasks)), self.promise(tasks, several).argmin(axis=1)]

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
        ends = self._settled(tasks[owner], np.vstack(starts), steps)
        changed = self.changed(tasks[owner], ends)
        if (is_new := (changed != ends).any(axis=1)).any():
            changed = self.descend(tasks[owner[is_new]], changed[is_new], steps, self._real)
            owner, ends = np.append(owner, owner[is_new]), np.vstack([ends, changed])
        return self._best_of(tasks, owner, ends)

    def changed(self, tasks: Array, solutions: Array) -> Array:
        """A local search among labels and whole steps, which leaves real values as they are."""
        cube, solutions, rows = self.patch.space.solutions, solutions.copy(), np.arange(len(tasks))
        for _ in range(_CHANGES * (len(cube.real) < len(cube.steps))):
            several = self.legal(tasks[rows], cube.neighbours(solutions[rows]))
            best = self.promise(tasks[rows], several).argmin(axis=1)
            solutions[rows[best > 0]] = several[best > 0, best[best > 0]]
            if not len(rows := rows[best > 0]):
                break
        return solutions

    def descend(self, tasks: Array, starts: Array, steps: int, free: Array | None = None) -> Array:
        """Local minima, whose whole values are not rounded."""
        if free is None:
            free = np.arange(len(self._ordered) if len(self.patch.space.solutions.fine) else 0)
        free = self._unpinned(free)
        return self._minimise(tasks, starts, None, steps, free) if len(free) else starts

    def correct(self, tasks: Array, guesses: Array, margins: Array) -> Array:
        """Move good guesses onto the limits that bind, less a distance, and hardly otherwise.

        A spring ties the solutions to the guesses, so that they vary smoothly with the task.
        """
        models, ordered = self._models, self._ordered
        added = models.predict(tasks, guesses, self.caution)[1]

        def expand(rows: Array, solutions: Array) -> sqp.Expansion:
            values, slopes, curvature = models.expand(tasks[rows], solutions, self.caution)
            lengths = np.linalg.norm(slopes[:, :, self._real], axis=2)
            # The models' errors and the network's are independent.
            values += np.hypot(added[rows], margins[rows, None] * lengths) - added[rows]
            stiffness = lengths[:, :1] / _REACH + 1
            slopes[:, 0] += stiffness * (solutions - guesses[rows])[:, ordered]
            spring = stiffness[..., None] * np.eye(len(ordered))
            return sqp.Expansion(values, slopes, lambda weights: curvature(weights) + spring)

        return self._minimise(tasks, guesses, expand, _CORRECTING_STEPS, self._real)

    def surroundings(self, tasks: Array, solutions: Array) -> tuple[Array, Array, Array]:
        """How far each solution lies inside each limit, their normals, and the cost's Hessian."""
        _, slopes, curvature = self._models.expand(tasks, solutions, 0 * self.caution)
        normals = slopes[:, 1:] * np.isin(np.arange(len(self._ordered)), self._real)
        lengths = np.linalg.norm(normals, axis=2) + np.finfo(float).eps
        values = np.add(*self._models.predict(tasks, solutions, self.caution))[:, 1:]
        hessians = curvature(np.eye(1, self._models.width).repeat(len(tasks), axis=0))
        return -values / lengths, normals / lengths[..., None], hessians

    def merits(self, tasks: Array, solutions: Array, is_end: bool) -> tuple[Array, Array]:
        """The cautious cost, and the price of broken limits."""
        means, added = self._models.predict(tasks, solutions, self.caution)
        cautious = means + added
        excess = self.coverage.excess(tasks, solutions) if self.coverage else np.zeros(len(means))
        broken = cautious[:, 1:].clip(0.0).sum(axis=1) + excess
        # A descent can mend what a small step along the real values would.
        slack: Any = np.inf if len(self._real) else FLAT
        if is_end and len(self._real):
            slopes = self._models.expand(tasks, solutions, 0 * self.caution).slopes
            slack = FLAT + _SMALL_STEP * np.linalg.norm(slopes[:, 1:, self._real], axis=2)
        is_outside = excess > (_SMALL_STEP if np.all(slack < np.inf) else 0.5)
        bars = 1.0 * (cautious[:, 1:] > slack).any(axis=1) + is_outside
        bars += (np.minimum(means, cautious)[:, 1:] > slack).any(axis=1)
        bars += self.patch.can_fail & (means[:, -1] > 0)
        return cautious[:, 0], (_WEIGHT if is_end else _START_WEIGHT) * broken + BARRED * bars

    def expander(
        self, tasks: Array, starts: Array, expand: sqp.Expander | None = None
    ) -> tuple[sqp.Expander, Array]:
        """What SQP needs of the ordered values, with the linear limits; and each limit's weight.

        Args:
            expand: Replaces the cautious models. It takes whole solutions.
        """
        normals, offsets = self._linear_limits(tasks)
        width = self._models.width

        def with_linear(rows: Array, points: Array) -> sqp.Expansion:
            whole = starts[rows]
            whole[:, self._ordered] = points
            values, slopes, curvature = (
                expand(rows, whole)
                if expand
                else self._models.expand(tasks[rows], whole, self.caution)
            )
            return sqp.Expansion(
                np.hstack([values, points @ normals.T + offsets[rows]]),
                np.hstack([slopes, np.broadcast_to(normals, (len(rows), *normals.shape))]),
                lambda multipliers: curvature(multipliers[:, :width]),
            )

        return with_linear, np.repeat([_WEIGHT, _LINEAR_WEIGHT], [width - 1, len(normals)])

    @property
    def _ordered(self) -> Array:
        return self.patch.space.solutions.ordered

    @property
    def _real(self) -> Array:
        """The places of the real values that it may move, among the ordered ones."""
        return self._unpinned(np.searchsorted(self._ordered, self.patch.space.solutions.real))

    @cached_property
    def _models(self) -> Patch | Corners:
        tolerances = self.patch.space.domain.tolerances
        return Corners(self.patch, tolerances) if tolerances else self.patch

    def _unpinned(self, places: Array) -> Array:
        """Those of some places among the ordered values that are its to move."""
        is_shared = self.patch.space.domain.shared[self._ordered[places]]
        return places if self.pins is None else places[~is_shared]

    def _merit(self, tasks: Array, solutions: Array, is_end: bool) -> Array:
        merits = np.empty(len(tasks))
        for first in range(0, len(tasks), _CHUNK):
            rows = slice(first, first + _CHUNK)
            merits[rows] = np.add(*self.merits(tasks[rows], solutions[rows], is_end))
        if len(self.avoided):
            merits += BARRED**1.5 * np.isin(keys(tasks, solutions), self.avoided)
        return merits

    def _settled(self, tasks: Array, starts: Array, steps: int) -> Array:
        """Descend, and then round whole values in the way that turns out best."""
        found, sizes = self.descend(tasks, starts, steps), self.patch.space.solutions.steps
        if found is starts or not sizes[self._ordered].any():
            return found
        offsets = np.tile(np.linspace(-0.9, 0.9, _ROUNDINGS - 1), (len(sizes), 1))
        offsets = np.random.default_rng(0).permuted(offsets, axis=1).T
        offsets *= np.where(sizes < 1, sizes, 0)
        tries = np.stack([starts, *(found + one for one in offsets)], axis=1)
        owner = np.arange(len(tasks)).repeat(_ROUNDINGS)
        rounded = self.legal(tasks, tries).reshape(len(owner), -1)
        return self._best_of(tasks, owner, self.descend(tasks[owner], rounded, steps, self._real))

    def _minimise(
        self, tasks: Array, starts: Array, expand: sqp.Expander | None, steps: int, free: Array
    ) -> Array:
        """SQP along some ordered values."""
        solutions, ordered = starts.copy(), self._ordered
        expand, weights = self.expander(tasks, starts, expand)
        # With many values the models soon go wrong beyond their rows, and a descent finds where.
        radius = FIRST_STEP * self.patch.space.density**_SHORTENING / np.sqrt(len(free))
        points = sqp.minimise(expand, starts[:, ordered], free, weights, radius, steps)
        solutions[:, ordered] = points
        return self.patch.space.domain.project(tasks, solutions)

    def _best_of(self, tasks: Array, owner: Array, solutions: Array) -> Array:
        if len(owner) == len(tasks):
            return solutions
        order = np.lexsort((self._merit(tasks[owner], solutions, is_end=True), owner))
        return solutions[order[np.unique(owner[order], return_index=True)[1]]]

    def _linear_limits(self, tasks: Array) -> tuple[Array, Array]:
        """The linear constraints and the coverage, as ``points @ normals.T + offsets <= 0``."""
        parts = [(np.empty((0, len(self._ordered))), np.empty((len(tasks), 0)))]
        if self.coverage:
            parts.append(self.coverage.limits(tasks))
        if linear := self.patch.space.domain.linear:
            normals = np.vstack([linear.solution_matrix, -linear.solution_matrix])[:, self._ordered]
            levels = tasks @ linear.task_matrix.T
            offsets = np.hstack([levels - linear.high, linear.low - levels])
            lengths = np.linalg.norm(normals, axis=1)
            kept = np.isfinite(offsets[0]) & (lengths > 0)
            parts.append((normals[kept] / lengths[kept, None], offsets[:, kept] / lengths[kept]))
        return np.vstack([part[0] for part in parts]), np.hstack([part[1] for part in parts])
