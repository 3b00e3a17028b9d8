"""The problem as PT-ES sees it: the axes of its tasks, and solutions as real values and labels."""

from collections.abc import Callable, Sequence

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.search import LEAST_STEPS, Domain
from ptme_gym.core.checks import Array

# The range of a coordinate's standard deviation. Wider steps mostly land on the cube's faces.
_NARROWEST, _WIDEST = 1e-6, 0.16
# Along a side with steps it may always be this many steps, so that the next value is within reach.
_WIDEST_STEPS = 0.5
# The most modes. Each needs evaluations of its own, so the labels of further Choices share theirs.
_MAX_MODES = 16


class Space:
    """Converts between the unit cubes and what the Gaussians work on.

    A solution is its *values*, which the Gaussians search, and the index of a *label* for each
    Choice. A *mode* is a combination of labels that has experts of its own.

    Attributes:
        task_dim, dim: How many axes the tasks have, and how many values a solution has.
        steps: How far apart the legal numbers of each value lie; 0 if it is real.
        start: From tasks to the solutions that the experts' means are added to, if there are any.
    """

    def __init__(self, domain: Domain, parts: Parts) -> None:
        self.domain, self.parts = domain, parts
        self.start: Callable[[Array], Array] | None = None
        if domain.start:
            self.start = domain.start.solutions
        self._values = _other_columns(domain.solution_dim, domain.choices)
        # Where all sides are Choices, the Gaussians get one value that has no effect.
        self.has_values = bool(len(self._values))
        self.steps = domain.steps[self._values] if self.has_values else np.zeros(1)
        self.dim = len(self.steps)
        spread = domain.start.spread if domain.start else _WIDEST
        self._least = np.maximum(min(_NARROWEST, spread), LEAST_STEPS * self.steps)
        self._most = np.maximum(max(_WIDEST, spread), _WIDEST_STEPS * self.steps)

        #: What each label's index adds to the number of its mode.
        self.strides, self.n_modes = np.zeros(len(domain.choices), int), 1
        for index, columns in enumerate(domain.choices if parts.modes and self.has_values else ()):
            if self.n_modes * len(columns) <= _MAX_MODES:
                self.strides[index], self.n_modes = self.n_modes, self.n_modes * len(columns)

        # A Choice among the tasks is one axis, with a step for each label, like an Integer.
        unit = np.eye(domain.task_dim)
        axes = list(unit[_other_columns(domain.task_dim, domain.task_choices)])
        axes += [(np.arange(len(c)) + 0.5) / len(c) @ unit[c] for c in domain.task_choices]
        self._to_axes, self.task_dim = np.transpose(axes), len(axes)
        #: The least and the largest coordinate of the tasks that occur, along each axis.
        self.task_range = np.repeat([[0.0], [1.0]], self.task_dim, axis=1)
        if domain.tasks.table is not None:
            points = domain.tasks.table @ self._to_axes
            varies = np.ptp(points, axis=0) > 0
            self.task_range[:, varies] = points.min(axis=0)[varies], points.max(axis=0)[varies]
        #: Whether the tasks are all of the unit cube.
        self.has_plain_tasks = domain.tasks.table is None and not len(domain.task_choices)

    def axes(self, tasks: Array) -> Array:
        """Tasks as points of the cube that territories divide and polynomials are defined on."""
        if self.has_plain_tasks:
            return tasks
        low, high = self.task_range
        return (tasks @ self._to_axes - low) / (high - low)

    def distinct_axes(self, tasks: Array) -> Array:
        """The same with the Choices' own columns added, which keep any two labels apart."""
        return np.hstack([self.axes(tasks), *(tasks[:, c] for c in self.domain.task_choices)])

    def twins_may_differ(self, has_limits: bool) -> bool:
        """Whether the two tasks of a pair may lie slightly apart. Limits and labels need one."""
        return self.has_plain_tasks and not has_limits and not len(self.strides)

    def values(self, solutions: Array) -> Array:
        """The values of unit solutions."""
        if not len(self.strides):
            return solutions
        return solutions[:, self._values] if self.has_values else np.full((len(solutions), 1), 0.5)

    def labels(self, scores: Array) -> Array:
        """For each Choice, the label whose column is largest: (n, Choices)."""
        labels = np.empty((len(scores), len(self.strides)), int)
        for index, columns in enumerate(self.domain.choices):
            labels[:, index] = scores[:, columns].argmax(axis=1)
        return labels

    def solutions(self, values: Array, labels: Array) -> Array:
        """The inverse of ``values`` and ``labels``."""
        if not len(self.strides):
            return values
        solutions = np.zeros((len(values), self.domain.solution_dim))
        solutions[:, self._values] = values
        for columns, chosen in zip(self.domain.choices, labels.T, strict=True):
            solutions[np.arange(len(values)), np.take(columns, chosen)] = 1.0
        return solutions

    def whitening(self, inverses: Array) -> Array:
        """The inverses of factors over all columns. A label's counts like an average value's."""
        if not len(self.strides) or inverses.shape[1] != self.dim:
            return inverses
        sizes = np.sqrt((inverses**2).sum(axis=(1, 2), keepdims=True) / self.dim)
        matrices = sizes * np.eye(self.domain.solution_dim)
        matrices[:, self._values[:, None], self._values] = inverses
        return matrices

    def start_values(self, tasks: Array) -> Array:
        """The start's values for each task, or 0 without a start."""
        if self.start is None:
            return np.zeros((len(tasks), self.dim))
        return self.values(self.start(tasks))

    def project(self, tasks: Array, values: Array) -> Array:
        """The nearest values within the cube and any linear constraints, for any leading shape."""
        if not self.domain.has_linear:
            return values.clip(0.0, 1.0)
        flat = values.reshape(-1, self.dim)
        solutions = self.solutions(flat, np.zeros((len(flat), len(self.strides)), int))
        projected = self.domain.project(tasks.reshape(len(flat), tasks.shape[-1]), solutions)
        return self.values(projected).reshape(values.shape)

    def limit(self, stack: Array) -> Array:
        """The factors, with the coordinates rescaled whose deviations are out of range."""
        deviations = factors.deviations(stack)
        return stack * (deviations.clip(self._least, self._most) / deviations)


def _other_columns(dim: int, choices: Sequence[Array]) -> Array:
    taken = [column for columns in choices for column in columns]
    return np.setdiff1d(np.arange(dim), taken).astype(int)
