"""All that a search knows of its problem."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.codes import LevelsSide, LogSide


class LinearRows(NamedTuple):
    """``low <= tasks @ task_matrix.T + solutions @ solution_matrix.T <= high``, in unit cubes."""

    task_matrix: Array
    solution_matrix: Array
    low: Array
    high: Array


class Domain:
    """A problem in unit cubes, without its fitness.

    Attributes:
        steps: For each solution column, how far apart its legal values lie; 0 if it is real.
        choices: The solution columns of each Choice. The largest of them picks the label.
        task_steps: As ``steps``, for tasks.
        task_choices: As ``choices``, for tasks.
        tasks: Where the tasks come from.
        start: The solution to search from, if the problem has one.
        has_linear: Whether it has linear constraints. Every proposal is projected onto them.
        shared: Which solution columns the policy must give one value for all tasks.
        tolerances: Within these the policy must keep the limits. It is false if there are none.
        seed: The agent's seed, for draws that must not move the search's generator.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self._spaces = spaces = problem.gym_spaces
        self.task_dim, self.solution_dim = spaces.task.dim, spaces.solution.dim
        self.steps, self.task_steps = spaces.solution.steps, spaces.task.steps
        self.choices, self.task_choices = spaces.solution.choices, spaces.task.choices
        self.tasks, self.start, self.seed = problem.task_source, problem.head_start, seed
        self.has_linear = spaces.linear is not None
        box = spaces.solution
        is_shared = np.array([name in problem.shared for name in box.names])
        self.shared = is_shared[box.code_sides[box.unit_codes]]
        self.tolerances = problem.tolerances

    def first_solutions(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Solutions for when nothing is known: around any start, or else uniformly random."""
        if self.start:
            return self.start.sample(tasks, rng)
        return rng.random((len(tasks), self.solution_dim))

    def snap_tasks(self, tasks: Array) -> Array:
        """Tasks as they would be evaluated."""
        return self._spaces.task.to_unit(self.tasks.in_own_units(self.tasks.nearest(tasks)))

    def snap(self, tasks: Array, solutions: Array) -> Array:
        """Solutions as they would be evaluated on these tasks: rounded, and projected."""
        spaces = self._spaces
        points = spaces.solution.from_unit(solutions)
        if spaces.linear:
            points = spaces.linear.project(points, spaces.task.from_unit(tasks), strict=False)
        return spaces.solution.to_unit(points)

    def project(self, tasks: Array, solutions: Array) -> Array:
        """As ``snap``, but a column is rounded only if a linear constraint has it."""
        if not (linear := self._spaces.linear):
            return solutions.clip(0.0, 1.0)
        box = self._spaces.solution
        bound = linear.solution_matrix[:, box.code_sides[box.unit_codes]].any(axis=0)
        return np.where(bound, self.snap(tasks, solutions), solutions.clip(0.0, 1.0))

    @cached_property
    def linear(self) -> LinearRows | None:
        """The linear constraints that stay linear in the cubes: those without a Log or Levels."""
        if not (linear := self._spaces.linear):
            return None
        kept, shift, matrices = np.ones(len(linear), bool), np.zeros(len(linear)), []
        for box, matrix in (
            (self._spaces.task, linear.task_matrix),
            (self._spaces.solution, linear.solution_matrix),
        ):
            bent = [isinstance(side, LogSide | LevelsSide) for side in box.sides]
            kept &= ~matrix[:, bent].any(axis=1)
            shift += matrix @ np.where(box.width > 0, box.origin, box.low)
            matrices.append((matrix * box.extent)[:, box.code_sides[box.unit_codes]])
        parts = (*matrices, linear.low - shift, linear.high - shift)
        return LinearRows(*(part[kept] for part in parts)) if kept.any() else None
