"""A known solution to search from."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, check_float
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds

# Wide enough to leave a start that is only roughly right, at a third of a uniform search's spread.
DEFAULT_SPREAD = 0.1
# Far enough above rounding for a step to change a solution.
MIN_SPREAD = 1e-9
# A function is checked, and later recognised, on this many fixed tasks.
_PROBES = 64


class Start:
    """A problem's ``start`` and ``start_spread`` as searches see them, in unit cubes.

    Attributes:
        given: The function, or the solution in own units.
        is_given: False if only the spread was, and the start is the middle of the box.
        spread: The standard deviation of the first steps.
        constant: Whether it is the same for all tasks.
        signature: Its unit solutions for some fixed tasks, by which to tell it from another.
    """

    def __init__(self, given: Any, spread: Any, tasks: Bounds, solutions: Bounds) -> None:
        self._tasks, self._solutions = tasks, solutions
        self.spread = check_float(
            "start_spread", DEFAULT_SPREAD if spread is None else spread, MIN_SPREAD, 1.0
        )
        if hasattr(given, "solve") and not callable(given):
            raise UsageError("start takes an agent's policy, not the agent: pass agent.solve.")
        self.constant = not callable(given)
        self.is_given = given is not None
        if given is None:
            given = solutions.from_unit(np.full(solutions.dim, 0.5))
        try:
            self.given: Array | Callable[[Array], Any] = (
                solutions.one(given) if self.constant else given
            )
            probes = np.random.default_rng(0).random((1 if self.constant else _PROBES, tasks.dim))
            self.signature = solutions.to_unit(solutions.rows(self._own_units(probes))[0])
        except UsageError as error:
            raise UsageError(f"start does not fit solution_bounds. {error}") from None

    def solutions(self, tasks: Array) -> Array:
        """The start for each unit task."""
        if self.constant or not len(tasks):
            return np.repeat(self.signature[:1], len(tasks), axis=0)
        points, bounds = self._own_units(tasks), self._solutions
        inside = bounds.rows(points, clip=True)[0]
        if bounds.outside(points).any():
            warnings.warn("start leaves solution_bounds for some tasks: clipped.", stacklevel=1)
        return bounds.to_unit(inside)

    def sample(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Normal steps from the start, clipped to the cube."""
        centres = self.solutions(tasks)
        return (centres + self.spread * rng.standard_normal(centres.shape)).clip(0.0, 1.0)

    def _own_units(self, tasks: Array) -> Array:
        if not callable(self.given):
            return self.given[None]
        bounds = self._solutions
        try:
            result = self.given(self._tasks.from_unit(tasks))
        except Exception as error:
            raise UsageError(
                f"start raised {type(error).__name__}: {error}. It must take a batch of tasks, "
                f"shape (n, {len(self._tasks)}), and return a solution for each"
            ) from error
        if len(bounds) == 1 and np.shape(result) == (len(tasks),):
            result = np.asarray(result)[:, None]
        points = bounds.read(result)[0]
        if len(points) != len(tasks):
            raise UsageError(
                f"start returned {len(points)} solutions for a batch of {len(tasks)} tasks: "
                "return a row for each."
            )
        return np.where(bounds.integer, np.round(points), points)
