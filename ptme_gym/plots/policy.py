"""The picture of a policy: curves over one task dimension, maps over two, slices through more."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.plots import panels, tasks
from ptme_gym.plots.panels import Quantity
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.problem.problem import Problem

Solve = Callable[[Array], Array]
Forecast = Callable[[Array], tuple[Array, Array]]

# How many are shown if that is all of them, and how many of the most varied otherwise.
_VALUES, _SLICED_VALUES, _SLICED_SIDES = (12, 6), (5, 4), (5, 4)
_MAX_COLUMNS = 3
# Tasks on which to rank the values, and to find the range that a slice leaves out.
_PROBES = 64
_BAND_POINTS = 25
_BAND_PERCENTILES = (10, 90)
# The band of a forecast holds 95% of a normal distribution.
_DEVIATIONS = 2
# A caption names this many values at most.
_MAX_NAMED = 6
_EXPECTED = "expected fitness"


def plot_policy(
    problem: Problem, solve: Solve, evaluations: Evaluations, forecast: Forecast | None = None
) -> Figure:
    """Each solution value against the task, with the best evaluations over it.

    This costs no evaluation. ``solve`` and ``forecast`` take batches of tasks in own units.
    """
    picture = policy_picture(problem, solve, evaluations, forecast)
    return picture.figure(f"The policy for {problem.name}")


def policy_picture(
    problem: Problem, solve: Solve, evaluations: Evaluations, forecast: Forecast | None = None
) -> Picture:
    """The panels and the caption of ``plot_policy``."""
    view = _View(problem, solve, evaluations, forecast)
    return view.maps() if problem.task_bounds.dim == 2 else view.slices()


class _View:
    """Chooses what of a policy to show. A curve is a slice that leaves nothing out."""

    def __init__(
        self, problem: Problem, solve: Solve, evaluations: Evaluations, forecast: Forecast | None
    ) -> None:
        self._tasks, self._solutions = problem.task_bounds, problem.solution_bounds
        self._solve, self._forecast = solve, forecast
        rewards = problem.reward_sign * evaluations.fitness
        best = tasks.best_rows(self._tasks, evaluations.tasks, rewards)
        self._best_tasks, self._best = evaluations.tasks[best], evaluations.solutions[best]
        self._n_failed = evaluations.n_failed
        self._probes = tasks.scattered(self._tasks, _PROBES)
        self._probed = self._solutions.to_unit(solve(self._probes))
        limits = _VALUES if self._tasks.dim <= 2 else _SLICED_VALUES
        self._shown = _largest(self._probed.std(axis=0), limits)
        self._values = [int(self._solutions.free[index]) for index in self._shown]

    def maps(self) -> Picture:
        """A map of each value."""
        across, up = map(int, self._tasks.free)
        grid = [tasks.along(self._tasks, side, tasks.MAP_POINTS) for side in (across, up)]
        row = tasks.varied(tasks.middle(self._tasks), across, grid[0])[:, 0]
        points = tasks.varied(row, up, grid[1])
        solutions = _over(self._solve, points)

        def draw(quantity: Quantity, z: Array, dots: Array | None, axes: Axes) -> None:
            panels.draw_map(axes, self._tasks, grid, z, quantity)
            if dots is not None:
                panels.draw_coloured_dots(axes, self._tasks, self._best_tasks, dots, quantity)

        layers: list[tuple[Quantity, Array, Array | None]] = []
        for value in self._values:
            z, dots = solutions[..., value], self._best[:, value]
            layers.append((Quantity.showing(self._solutions, value, z, dots), z, dots))
        if self._forecast:
            expected = _over(self._stacked_forecast, points)
            for index, label in enumerate((_EXPECTED, f"deviation of the {_EXPECTED}")):
                z = expected[..., index]
                layers.append((Quantity.named(label, z), z, None))
        found = [
            Panel(f"{layer[0].label} over the tasks", partial(draw, *layer)) for layer in layers
        ]
        return Picture(found, _columns(len(found)), self._caption("Colours are the policy."))

    def slices(self) -> Picture:
        """A curve of each value along each side of the tasks that matters most."""
        sides, is_whole = self._sides(), self._tasks.dim == 1
        xs = [tasks.along(self._tasks, side, tasks.CURVE_POINTS) for side in sides]
        middle = tasks.middle(self._tasks)
        lines = [tasks.varied(middle, side, x)[:, 0] for side, x in zip(sides, xs, strict=True)]
        curves = [self._solve(line)[:, self._values] for line in lines]
        bands = [None if is_whole else self._band(s, x) for s, x in zip(sides, xs, strict=True)]
        found = []
        for column, value in enumerate(self._values):
            ys = [curve[:, column] for curve in curves]
            ranges = [None if band is None else band[..., column] for band in bands]
            drawn = [array for array in (*ys, *ranges, self._best[:, value]) if array is not None]
            quantity = Quantity.showing(self._solutions, value, *drawn)
            for side, x, y, band in zip(sides, xs, ys, ranges, strict=True):
                found.append(self._curve(quantity, side, x, y, band, self._best[:, value]))
        if self._forecast:
            found += self._forecast_curves(sides, xs, lines)
        columns = _columns(len(found)) if is_whole else len(sides)
        return Picture(found, columns, self._caption(self._slice_caption(sides)))

    def _curve(
        self, quantity: Quantity, side: int, x: Array, y: Array, band: Array | None, dots: Array
    ) -> Panel:
        def draw(axes: Axes) -> None:
            panels.set_up_curve(axes, self._tasks, side, quantity)
            panels.draw_curve(axes, x, y, band)
            if len(dots):
                panels.draw_dots(axes, self._best_tasks[:, side], dots)

        return Panel(f"{quantity.label} against {self._tasks.label(side)}", draw)

    def _forecast_curves(
        self, sides: list[int], xs: list[Array], lines: list[Array]
    ) -> list[Panel]:
        forecasts = [self._stacked_forecast(line).T for line in lines]
        means = [mean for mean, _ in forecasts]
        signs = np.array([[-1], [1]])
        bands = [mean + signs * _DEVIATIONS * deviation for mean, deviation in forecasts]
        quantity = Quantity.named(_EXPECTED, np.concatenate([*bands, *means], axis=None))
        return [
            self._curve(quantity, side, x, mean, band, np.empty(0))
            for side, x, mean, band in zip(sides, xs, means, bands, strict=True)
        ]

    def _stacked_forecast(self, points: Array) -> Array:
        assert self._forecast is not None
        return np.column_stack(self._forecast(points))

    def _sides(self) -> list[int]:
        """The sides of the tasks whose change moves the shown values most."""
        free = [int(side) for side in self._tasks.free]
        if len(free) <= _SLICED_SIDES[0]:
            return free
        moved = []
        for side in free:
            shuffled = self._probes.copy()
            shuffled[:, side] = np.roll(shuffled[:, side], 1)
            change = self._solutions.to_unit(self._solve(shuffled)) - self._probed
            moved.append(np.square(change[:, self._shown]).sum())
        return [free[index] for index in _largest(np.array(moved), _SLICED_SIDES)]

    def _band(self, side: int, x: Array) -> Array:
        """How far the other sides move each shown value: shape (2, len(x), values)."""
        coarse = tasks.along(self._tasks, side, _BAND_POINTS)
        solutions = _over(self._solve, tasks.varied(self._probes, side, coarse))
        edges = np.percentile(solutions[..., self._values], _BAND_PERCENTILES, axis=1)
        return np.apply_along_axis(partial(np.interp, x, coarse), 1, edges)

    def _slice_caption(self, sides: list[int]) -> str:
        parts = ["Lines are the policy."]
        if self._tasks.dim > 1:
            low, high = _BAND_PERCENTILES
            parts = [
                "Lines are the policy with the other task values in the middle of their ranges, "
                f"and bands hold {high - low}% of its solutions when those vary too."
            ]
        if len(sides) < self._tasks.dim:
            parts.append(f"These {len(sides)} of {self._tasks.dim} task values move it most.")
        if self._forecast:
            parts.append(f"The expected fitness has a band of {_DEVIATIONS} standard deviations.")
        return " ".join(parts)

    def _caption(self, opening: str) -> str:
        parts = [opening]
        if len(self._best):
            parts.append("Dots are the best evaluation in each region of the tasks.")
        if self._n_failed:
            parts.append(f"Failed evaluations, left out: {self._n_failed:,}.")
        if len(self._values) < self._solutions.dim:
            parts.append(
                f"These are the {len(self._values)} most varied of {self._solutions.dim:,} "
                "solution values."
            )
        for box in (self._tasks, self._solutions):
            if fixed := np.flatnonzero(box.low == box.high).tolist():
                more = f" and {len(fixed) - _MAX_NAMED:,} more" if len(fixed) > _MAX_NAMED else ""
                values = tasks.describe(box, box.low, fixed[:_MAX_NAMED])
                parts.append(f"Fixed in the {box.kind}: {values}{more}.")
        return " ".join(parts)


def _over(function: Solve, points: Array) -> Array:
    """A function of a batch of tasks, on a grid of them."""
    return function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:-1], -1)


def _largest(sizes: Array, limits: tuple[int, int]) -> list[int]:
    """All indices if there are at most ``limits[0]``, else those of the largest, in their order."""
    count = len(sizes) if len(sizes) <= limits[0] else limits[1]
    return sorted(np.argsort(-sizes, kind="stable")[:count].tolist())


def _columns(n_panels: int) -> int:
    """As few columns as need no further row: four panels make a square."""
    return math.ceil(n_panels / math.ceil(n_panels / _MAX_COLUMNS))
