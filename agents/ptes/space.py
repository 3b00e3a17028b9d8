"""The problem as PT-ES sees it: the axes of its tasks, and a solution as a mode and its values."""

from collections.abc import Callable

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.search import LEAST_STEPS, Domain
from ptme_gym.core.checks import Array

# The range of a coordinate's standard deviation. Wider steps mostly land on the cube's faces.
_NARROWEST, _WIDEST = 1e-6, 0.16
# Along a side with steps it may always be this many steps, so that the next value is within reach.
_WIDEST_STEPS = 0.5
# Each mode needs evaluations of its own. The columns of a Choice that would make more are values.
_MAX_MODES = 16


class Coordinates:
    """Converts between the unit cubes and what the Gaussians work on.

    A *mode* is a combination of labels that has experts of its own. They search its *values*: all
    other columns of a solution.
    """

    def __init__(self, domain: Domain, parts: Parts) -> None:
        self.domain, self.parts = domain, parts
        #: From tasks to the solutions that the experts' means are added to.
        self.start: Callable[[Array], Array] | None = getattr(domain.start, "solutions", None)
        #: The labels of each mode, as a solution whose values are 0.
        self.codes = np.zeros((1, domain.solution_dim))
        for columns in domain.choices if parts.modes else ():
            codes = np.vstack([self.codes + (np.arange(domain.solution_dim) == c) for c in columns])
            if len(codes) <= _MAX_MODES and not codes.any(axis=0).all():
                self.codes = codes

        # A Choice among the tasks is one axis with a step for each label, like an Integer.
        unit = np.eye(domain.task_dim)
        axes = [unit[i] for i in range(len(unit)) if not any(i in c for c in domain.task_choices)]
        axes += [(np.arange(len(c)) + 0.5) / len(c) @ unit[c] for c in domain.task_choices]
        self._to_axes, self.task_dim = np.transpose(axes), len(axes)
        #: Whether the tasks are all of the unit cube, and else the box around those that occur.
        self.has_plain_tasks = domain.tasks.table is None and not domain.task_choices
        points = np.zeros((1, len(unit))) if domain.tasks.table is None else domain.tasks.table
        low, extent = (points @ self._to_axes).min(axis=0), np.ptp(points @ self._to_axes, axis=0)
        self.task_box = np.where(extent > 0, [low, extent], [[0.0], [1.0]])
        self.divide(self.codes)

    def divide(self, codes: Array) -> None:
        """Take these modes, and all other columns as values."""
        self.codes, self.n_modes = codes, len(codes)
        self._values = np.flatnonzero(~codes.any(axis=0))
        self.steps, self.dim = self.domain.steps[self._values], len(self._values)
        spread = self.domain.start.spread if self.domain.start else _WIDEST
        self._least = np.maximum(min(_NARROWEST, spread), LEAST_STEPS * self.steps)
        self._most = np.maximum(max(_WIDEST, spread), _WIDEST_STEPS * self.steps)

    def axes(self, tasks: Array) -> Array:
        """Tasks as points of the cube that territories divide and polynomials are defined on."""
        low, extent = self.task_box
        return tasks if self.has_plain_tasks else (tasks @ self._to_axes - low) / extent

    def modes(self, solutions: Array) -> Array:
        """The modes of unit solutions."""
        return (solutions @ self.codes.T).argmax(axis=1)

    def values(self, solutions: Array) -> Array:
        """The values of unit solutions."""
        return solutions if self.n_modes == 1 else solutions[..., self._values]

    def solutions(self, values: Array, modes: Array) -> Array:
        """The inverse of ``values`` and ``modes``."""
        if self.n_modes == 1:
            return values
        solutions = self.codes[modes]
        solutions[..., self._values] = values
        return solutions

    def start_values(self, tasks: Array) -> Array:
        """The start's values for each task, or 0 without a start."""
        return self.values(self.start(tasks)) if self.start else np.zeros((len(tasks), self.dim))

    def project(self, tasks: Array, values: Array) -> Array:
        """The nearest values within the cube and any linear constraints, for any leading shape."""
        if not self.domain.has_linear:
            return values.clip(0.0, 1.0)
        tasks = tasks.reshape(-1, tasks.shape[-1])
        solutions = self.solutions(values.reshape(-1, self.dim), np.zeros(len(tasks), int))
        return self.values(self.domain.project(tasks, solutions)).reshape(values.shape)

    def limit(self, stack: Array) -> Array:
        """The factors, with the coordinates rescaled whose deviations are out of range."""
        deviations = factors.deviations(stack)
        return stack * (deviations.clip(self._least, self._most) / deviations)
