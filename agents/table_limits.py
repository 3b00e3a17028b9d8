"""What a lookup table has to keep: the models' limits and the linear constraints, side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.kernel import FLAT
from ptme_gym.agents.ptbo.search import MOST_VALUES, PTBOSearch
from ptme_gym.agents.ptbo.solver import Solver
from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent


class Readings(NamedTuple):
    """Each limit's cautious value, which keeps it up to 0, on a row for each task.

    Slopes have a last axis for the solution's sides, and are for each side's ``lengths``.
    """

    values: Array
    slopes: Array
    cost_slopes: Array


@dataclass(frozen=True)
class Limits:
    """A problem's limits. Its methods take tasks and solutions in own units.

    Attributes:
        models: None if only the linear constraints are known.
    """

    problem: Problem
    models: PTBOSearch | None

    @classmethod
    def of(cls, agent: "Agent") -> "Limits":
        """With the agent's own models, or else with new ones of its evaluations."""
        problem, domain = agent.problem, Domain(agent.problem, agent.seed)
        if not problem.output_spec.limits or Space(domain).n_values > MOST_VALUES:
            return cls(problem, None)
        rng = np.random.default_rng(agent.seed)
        models = getattr(agent, "_models", None) or PTBOSearch(domain, agent._history, rng)
        limits = cls(problem, models)
        known = agent._history(slice(1))
        deviations = models.forecast(known.tasks, known.solutions, None, is_own=False)[1]
        return limits if np.isfinite(deviations).all() else cls(problem, None)

    @property
    def count(self) -> int:
        """How many limits ``read`` gives. A linear constraint has two."""
        return self._width - 1 + 2 * len(self.problem.gym_spaces.linear or ())

    def read(self, tasks: Array, solutions: Array) -> Readings:
        """A limit that has no model on some task is -inf there."""
        box = self.problem.solution_bounds
        values = np.full((len(tasks), self._width), -np.inf)
        slopes = np.zeros((*values.shape, len(box)))
        for _, rows, (own, own_slopes) in self._expansions(tasks, solutions):
            values[rows, : own.shape[1]] = own
            slopes[np.ix_(rows, np.arange(own.shape[1]), self._ordered_sides)] = own_slopes
        if linear := self.problem.gym_spaces.linear:
            sums = solutions @ linear.solution_matrix.T + tasks @ linear.task_matrix.T
            rises = linear.solution_matrix * lengths(box, solutions)[:, None]
            rises /= linear.ranges[:, None]
            excesses = np.array([sums - linear.high, linear.low - sums]) / linear.ranges
            values = np.hstack([values, *excesses])
            slopes = np.hstack([slopes, rises, -rises])
        return Readings(values[:, 1:], slopes[:, 1:], slopes[:, 0])

    def expect(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        """The chance that each solution keeps the limit that is most in doubt, and its fitness."""
        from scipy.special import ndtr

        chances, fitness = np.ones(len(tasks)), np.full(len(tasks), np.nan)
        pairs = (self._expansions(tasks, solutions, deviations) for deviations in (0.0, 1.0))
        for (solver, rows, (means, _)), (_, _, (higher, _)) in zip(*pairs, strict=True):
            scores = (FLAT - means) / np.maximum(higher - means, FLAT**2)
            chances[rows] = ndtr(scores[:, 1:].min(axis=1, initial=np.inf))
            fitness[rows] = -self.problem.reward_sign * solver.patch.own_costs(means[:, 0])[0]
        if linear := self.problem.gym_spaces.linear:
            chances[linear.broken(solutions, tasks, FLAT).any(axis=1)] = 0.0
        return chances, fitness

    def _expansions(
        self, tasks: Array, solutions: Array, deviations: float | None = None
    ) -> Iterator[tuple[Solver, Array, tuple[Array, Array]]]:
        """Some rows at a time, the values and slopes of the cost and then of each limit.

        Args:
            deviations: How many to add to each limit, in place of the policy's own caution.
        """
        if self.models is None:
            return
        tasks = self.problem.task_bounds.to_unit(tasks)
        solutions = self.problem.solution_bounds.to_unit(solutions)
        ordered = self.models.space.solutions.ordered
        for solver, rows in self.models.taught().thorough.solvers(tasks, None):
            if deviations is not None:
                solver = Solver(solver.patch, solver.patch.caution(0.0, deviations))
            expand = solver.expander(tasks[rows], solutions[rows])[0]
            yield solver, rows, expand(np.arange(len(rows)), solutions[rows][:, ordered])[:2]

    @cached_property
    def _width(self) -> int:
        """The most columns that an expansion has, in any patch of the models."""
        if self.models is None:
            return 1
        teacher = self.models.taught().thorough
        data = teacher.model.data
        solvers = {one.patch: (one, rows[:1]) for one, rows in teacher.solvers(data.tasks, None)}
        return 1 + max(
            len(solver.expander(data.tasks[row], data.solutions[row])[1])
            for solver, row in solvers.values()
        )

    @cached_property
    def _ordered_sides(self) -> Array:
        box = self.problem.solution_bounds
        return np.setdiff1d(box.free, [box.code_sides[box.unit_codes[at[0]]] for at in box.choices])


def lengths(box: Bounds, solutions: Array) -> Array:
    """The change of each value that counts as its whole side; for a Log, at that value."""
    return np.where(box.log, solutions, 1.0) * box.extent
