"""Choose the values that all tasks share: the best on average of those that keep every limit."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import product

import numpy as np

from ptme_gym.agents.ptbo import sqp
from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.grid import Cube, keys
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.agents.ptbo.solver import BARRED, FIRST_STEP, Solver
from ptme_gym.core.checks import Array

# A finite set of up to so many tasks is taken whole, each as often as it occurs among so many.
_MOST_TASKS, _COUNTED = 128, 4_096
# Limits tend to bind in the corners of the tasks' box, so up to so many of those must be feasible.
_MOST_CORNERS = 32
# If the shared values have at most so many combinations, all are tried.
_MOST_COMBINATIONS = 64
# Otherwise labels and whole steps change one by one, at most so many times.
_CHANGES = 6
# A task is solved in so many steps, and all tasks together in so many.
_STEPS, _JOINT_STEPS = 6, 12
# That joint problem has about so many variables at most. Its time grows with their cube.
_MOST_VARIABLES = 512

#: From some tasks to each solver that answers for some of them, with their indices.
Solvers = Callable[[Array], Iterable[tuple[Solver, Array]]]
#: From tasks and shared values to each task's cost in its own unit, and whether it is infeasible.
Judge = Callable[[Array, Array], tuple[Array, Array]]


class Sharing:
    """Solves a sample of the tasks for several values, each of which is given as a unit solution.

    Args:
        n_tasks: The size of that sample.
        judge: Replaces the solvers' own opinion of some shared values.
    """

    def __init__(
        self,
        space: Space,
        solvers: Solvers,
        n_tasks: int,
        rng: np.random.Generator,
        judge: Judge | None = None,
    ) -> None:
        self._space = space
        self._rng = rng
        self._judge = judge
        self._tasks, self._weights = _sample(space, n_tasks, rng)
        self._solvers = list(solvers(self._tasks))
        self._unshared = self._solved(None)
        # A task that has no feasible solution, even without a margin, must not drag the others.
        is_feasible = self._merits(self._unshared)[1] < 2 * BARRED
        if is_feasible.any() and not is_feasible.all() and not judge:
            self._tasks = self._tasks[is_feasible]
            self._weights = self._weights[is_feasible] + np.finfo(float).eps
            self._unshared = self._unshared[is_feasible]
            self._solvers = list(solvers(self._tasks))
        self._weights /= self._weights.sum()

    def best(self, guess: Array, n_starts: int) -> Array:
        """A local search from a guess, and from so many tasks' own best values."""
        shared, solutions = self._space.domain.shared, self._space.solutions
        places = shared.cumsum() - 1
        labels = [places[columns] for columns in solutions.choices if shared[columns[0]]]
        cube = Cube(solutions.steps[shared], labels)
        is_whole = cube.size <= _MOST_COMBINATIONS
        starts = np.vstack([guess, self._rng.permutation(self._unshared)[:n_starts]])[:, shared]
        starts = cube.points if is_whole else starts
        best, least, tried = guess, (np.inf, np.inf), set()
        for _ in range(_CHANGES):
            for start, key in zip(starts, keys(starts).tolist(), strict=True):
                if key not in tried:
                    tried.add(key)
                    pins = guess.copy()
                    pins[shared] = start
                    pins, score = self._improved(pins)
                    if score < least:
                        best, least = pins, score
                        tried.add(keys(best[None, shared]).item())
            starts = cube.neighbours(best[None, shared])[0]
        return best

    def _improved(self, pins: Array) -> tuple[Array, tuple[float, float]]:
        """Better real values; then how many tasks they leave infeasible, and the mean cost."""
        domain = self._space.domain
        pins = domain.snap(self._tasks[:1], pins[None])[0]
        if self._judge:
            costs, is_infeasible = self._judge(self._tasks, pins)
            return pins, (is_infeasible.sum(), float(self._weights @ costs))
        solutions = self._solved(pins)
        size = len(self._space.solutions.ordered)
        if domain.shared[self._space.solutions.real].any():
            # The tasks that come nearest to a limit matter most.
            order = np.argsort(-self._merits(solutions)[1], kind="stable")
            kept = np.sort(order[: max(_MOST_VARIABLES // size, 2)])
            solutions[kept] = self._descended(kept, solutions[kept])
            pins = domain.snap(self._tasks[:1], solutions[kept[:1]])[0]
            solutions = solutions if len(kept) == len(solutions) else self._solved(pins)
        costs, prices, slopes = self._merits(solutions)
        bars, rest = np.divmod(prices, BARRED)
        return pins, (bars.sum(), float(self._weights @ costs + slopes @ rest))

    def _solved(self, pins: Array | None) -> Array:
        solutions = np.empty((len(self._tasks), self._space.domain.solution_dim))
        for solver, rows in self._solvers:
            solver, tasks = replace(solver, pins=pins), self._tasks[rows]
            solutions[rows] = solver.best(tasks, solver.candidates(tasks, self._rng), 1, _STEPS)
        return solutions

    def _merits(self, solutions: Array) -> Array:
        """Each task's cost in its own unit, the price of its broken limits, and that of a step."""
        found = np.empty((3, len(solutions)))
        for solver, rows in self._solvers:
            costs, found[1, rows] = solver.merits(self._tasks[rows], solutions[rows], is_end=True)
            found[0, rows], found[2, rows] = solver.patch.own_costs(costs)
        return found

    def _descended(self, kept: Array, starts: Array) -> Array:
        """SQP on one problem, with the shared values once and the others once for each task."""
        cube, tasks = self._space.solutions, self._tasks[kept]
        is_shared, dim = self._space.domain.shared[cube.ordered], len(cube.ordered)
        places = np.where(is_shared, 0, dim * np.arange(len(tasks))[:, None]) + np.arange(dim)
        places = np.unique(places, return_inverse=True)[1].reshape(places.shape)
        first = np.empty(places.max() + 1)
        first[places] = starts[:, cube.ordered]
        parts: list[tuple[Patch, Array, sqp.Expander]] = []
        weights = []
        for solver, rows in self._solvers:
            if len(at := np.flatnonzero(np.isin(kept, rows))):
                expand, own = solver.expander(tasks[at], starts[at])
                parts.append((solver.patch, at, expand))
                weights.append(np.tile(own, len(at)))
        shares = self._weights[kept] + np.finfo(float).eps
        scale: list[float] = []

        def joint(rows: Array, points: Array) -> sqp.Expansion:
            costs, pulls = np.empty((2, len(tasks)))
            found = [expand(np.arange(len(at)), points[0, places[at]]) for _, at, expand in parts]
            for (patch, at, _), part in zip(parts, found, strict=True):
                costs[at], pulls[at] = patch.own_costs(part.values[:, 0])
            scale.append(float(shares @ pulls))  # so that the mean cost first has a slope near 1
            pulls *= shares / scale[0]
            values, slopes = [shares @ costs / scale[0]], [np.zeros((1, len(first)))]
            for (_, at, _), part in zip(parts, found, strict=True):
                spread = np.zeros((*part.values.shape, len(first)))
                np.put_along_axis(spread, places[at, None], part.slopes, axis=2)
                slopes[0] += pulls[at] @ spread[:, 0]
                slopes.append(spread[:, 1:].reshape(-1, len(first)))
                values.append(part.values[:, 1:].ravel())

            def curvature(multipliers: Array) -> Array:
                hessian = np.zeros((len(first), len(first)))
                each = np.split(multipliers[0, 1:], np.cumsum([len(one) for one in weights]))
                for (_, at, _), part, own in zip(parts, found, each, strict=False):
                    bends = part.curvature(np.column_stack([pulls[at], own.reshape(len(at), -1)]))
                    np.add.at(hessian, (places[at, :, None], places[at, None]), bends)
                return hessian[None]

            return sqp.Expansion(np.hstack(values)[None], np.vstack(slopes)[None], curvature)

        free = np.unique(places[:, np.isin(cube.ordered, cube.real)])
        radius = FIRST_STEP / np.sqrt(dim)
        end = sqp.minimise(joint, first[None], free, np.hstack(weights), radius, _JOINT_STEPS)
        solutions = starts.copy()
        solutions[:, cube.ordered] = end[0, places]
        return self._space.domain.project(tasks, solutions)


def _sample(space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Distinct tasks, and how much each counts in the mean. Corners only have to be feasible."""
    domain, listed = space.domain, space.listed_tasks
    if listed is not None and len(listed) <= _MOST_TASKS:
        drawn = listed if domain.tasks.table is None else domain.tasks.even(0, _COUNTED, 0)
        others = listed
    else:
        drawn = domain.snap_tasks(domain.tasks.even(0, count, int(rng.integers(2**31))))
        if 2**domain.task_dim <= _MOST_CORNERS:
            corners = np.array(list(product((0.0, 1.0), repeat=domain.task_dim)))
        else:
            corners = rng.integers(2, size=(_MOST_CORNERS, domain.task_dim)).astype(float)
        others = domain.snap_tasks(corners)
    tasks, owners = np.unique(np.vstack([drawn, others]), axis=0, return_inverse=True)
    return tasks, np.bincount(owners.ravel()[: len(drawn)], minlength=len(tasks)).astype(float)
