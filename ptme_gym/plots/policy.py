"""The picture of a policy: curves over one task value, maps over two, slices through more."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.scales import MAX_STEPS, Scale, side_scale
from ptme_gym.plots.style import POLICY, brighter
from ptme_gym.problem.problem import Problem

Solve = Callable[[Array], Array]
Forecast = Callable[[Array], tuple[Array, Array]]

# How many are shown if that is all of them, and how many of the most varied otherwise.
_VALUES, _SLICED_VALUES, _SLICED_SIDES = (12, 6), (5, 4), (5, 4)
# Tasks on which to rank the values, and to find the range that a slice leaves out.
_PROBES = 64
# The points of a curve, finer than a panel's pixels can show, and those of a slice with a band.
_CURVE_POINTS, _SLICE_POINTS = 241, 49
# The percentiles of that band.
_BAND = (10, 90)
# As many tasks of a table as a panel can show as dots.
_CLOUD_POINTS = 400
# The band of a forecast holds 95% of a normal distribution.
_DEVIATIONS = 2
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
    if (count := len(problem.task_bounds.free)) == 2:
        return view.maps()
    return view.slices() if count == 1 or problem.task_source.table is None else view.clouds()


class _View:
    """Chooses what of a policy to show. A curve is a slice that leaves nothing out."""

    def __init__(
        self, problem: Problem, solve: Solve, evaluations: Evaluations, forecast: Forecast | None
    ) -> None:
        self._tasks, self._solutions = problem.task_bounds, problem.solution_bounds
        self._solve, self._forecast, self._sign = solve, forecast, problem.reward_sign
        self._source, self._has_limits = problem.task_source, bool(problem.output_spec.limits)
        best = tasks.best_evaluations(problem, evaluations)
        self._best_tasks, self._best = evaluations.tasks[best], evaluations.solutions[best]
        self._n_failed = evaluations.n_failed
        self._middle = self._tasks.from_fractions(np.full(len(self._tasks), 0.5))
        self._probes = self._source.for_tests(_PROBES)
        self._probed = self._solutions.to_codes(solve(self._probes))
        spreads = np.bincount(self._solutions.code_sides, self._probed.var(axis=0))
        limits = _VALUES if len(self._tasks.free) <= 2 else _SLICED_VALUES
        self._values = _largest(self._solutions.free, spreads[self._solutions.free], limits)

    def maps(self) -> Picture:
        """A map of each value."""
        points = self._middle
        for side in self._tasks.free[::-1]:
            along = tasks.centres(self._tasks, side, tasks.MAP_CELLS)
            points = tasks.varied(self._tasks, points.reshape(-1, len(self._tasks)), side, along)
        solutions, panels = self._over(self._solve, points), []
        x, y = self._best_tasks[:, self._tasks.free].T
        for value in self._values:
            z, dots = solutions[..., value], self._best[:, value]
            panel = tasks.map_panel(self._tasks, side_scale(self._solutions, value).around(z, dots))
            panel.cells(z)
            panel.dots(x, y, dots)
            panels.append(panel)
        if self._forecast:
            means, deviations = np.moveaxis(self._over(self._expected, points), -1, 0)
            expected = Scale(_EXPECTED, palette=brighter(self._sign)).around(means)
            spread = Scale("its standard deviation").around(deviations)
            spread = replace(spread, limits=tuple(np.clip(spread.limits or (0, 1), 0, None)))
            for scale, z in ((expected, means), (spread, deviations)):
                panels.append(tasks.map_panel(self._tasks, scale))
                panels[-1].cells(z)
        return Picture(panels, self._caption("Colours are the policy."))

    def slices(self) -> Picture:
        """A curve of each value along each side of the tasks that matters most."""
        sides, is_whole = self._sides(), len(self._tasks.free) == 1
        xs, curves, bands, expected = [], [], [], []
        for side in sides:
            along = np.linspace(0, 1, _CURVE_POINTS if is_whole else _SLICE_POINTS)
            if self._tasks.sides[side].step:
                along = tasks.centres(self._tasks, side, len(along))
            line = tasks.varied(self._tasks, self._middle, side, along)[:, 0]
            xs.append(line[:, side])
            curves.append(self._over(self._solve, line))
            if not is_whole:
                others = tasks.varied(self._tasks, self._probes, side, along)
                bands.append(np.percentile(self._over(self._solve, others), _BAND, axis=1))
            if self._forecast:
                expected.append(self._over(self._expected, line).T)

        def row(y: Scale, ys: list[Array], spans: list[Array], dots: Array) -> Iterator[Panel]:
            y = y.around(*ys, *spans, dots)
            for place, side in enumerate(sides):
                panel = Panel(side_scale(self._tasks, side), y)
                band = spans[place] if spans and y.ordered else None
                marker = "s" if len(xs[place]) <= MAX_STEPS else ""
                panel.line(xs[place], ys[place], band, lw=1.8, marker=marker, zorder=4)
                panel.dots(self._best_tasks[: len(dots), side], dots)
                yield panel

        panels: list[Panel] = []
        for value in self._values:
            ys, spans = ([one[..., value] for one in arrays] for arrays in (curves, bands))
            panels += row(side_scale(self._solutions, value), ys, spans, self._best[:, value])
        if expected:
            spans = [mean + np.outer([-1, 1], _DEVIATIONS * spread) for mean, spread in expected]
            panels += row(Scale(_EXPECTED), [mean for mean, _ in expected], spans, np.empty(0))
        caption = self._caption(self._slice_caption(), sides)
        return Picture(panels, caption, given_columns=0 if is_whole else len(sides))

    def clouds(self) -> Picture:
        """The policy at the tasks that occur, since a slice would run through some that do not."""
        points, sides = self._source.for_tests(_CLOUD_POINTS), self._sides()
        solutions, panels = self._solve(points), []
        for value in self._values:
            y = side_scale(self._solutions, value).around(solutions[:, value], self._best[:, value])
            for side in sides:
                panels.append(Panel(side_scale(self._tasks, side), y))
                panels[-1].dots(points[:, side], solutions[:, value], color=POLICY, s=6, lw=0)
                panels[-1].dots(self._best_tasks[:, side], self._best[:, value])
        caption = self._caption("Small dots are the policy at tasks that occur.", sides)
        return Picture(panels, caption, given_columns=len(sides))

    def _over(self, function: Solve, points: Array) -> Array:
        """A function of a batch of tasks on a grid of them, and NaN far from those that occur."""
        rows = points.reshape(-1, points.shape[-1])
        far = self._source.far(self._tasks.to_unit(rows))
        return np.where(far[:, None], np.nan, function(rows)).reshape(*points.shape[:-1], -1)

    def _expected(self, points: Array) -> Array:
        assert self._forecast is not None
        return np.column_stack(self._forecast(points))

    def _sides(self) -> list[int]:
        """The sides of the tasks whose change moves the shown values most."""
        moved, shown = [], np.isin(self._solutions.code_sides, self._values)
        for side in self._tasks.free:
            shuffled = self._probes.copy()
            shuffled[:, side] = np.roll(shuffled[:, side], 1)
            change = self._solutions.to_codes(self._solve(shuffled)) - self._probed
            moved.append(np.square(change[:, shown]).sum())
        return _largest(self._tasks.free, np.array(moved), _SLICED_SIDES)

    def _slice_caption(self) -> str:
        parts, count = ["Lines are the policy."], len(self._tasks.free)
        if count > 1:
            low, high = _BAND
            parts = [
                "Lines are the policy with the other task values held at "
                f"{tasks.describe(self._tasks, self._middle)}, "
                f"and bands hold {high - low}% of its solutions when those vary too."
            ]
        if self._forecast:
            parts.append(f"The expected fitness has a band of {_DEVIATIONS} standard deviations.")
        return " ".join(parts)

    def _caption(self, opening: str, sides: list[int] | None = None) -> str:
        parts, count = [opening], len(self._tasks.free)
        if self._source.table is not None and count <= 2:
            parts.append("It is left out far from the tasks that occur.")
        if sides and len(sides) < count:
            parts.append(f"These {len(sides)} of {count} task values move it most.")
        if len(self._best):
            kind = "best feasible" if self._has_limits else "best"
            parts.append(f"Circles are the {kind} evaluation in each region of the tasks.")
        if self._n_failed:
            parts.append(f"Failed evaluations, left out: {self._n_failed:,}.")
        if (shown := len(self._values)) < (count := len(self._solutions.free)):
            parts.append(f"These are the {shown} most varied of {count:,} solution values.")
        for box in (self._tasks, self._solutions):
            if len(fixed := np.flatnonzero(box.low == box.high)):
                parts.append(f"Fixed in the {box.kind}: {tasks.describe(box, box.low, fixed)}.")
        return " ".join(parts)


def _largest(sides: Array, sizes: Array, limits: tuple[int, int]) -> list[int]:
    """All the sides if there are at most ``limits[0]``, else the largest, in their order."""
    count = len(sizes) if len(sizes) <= limits[0] else limits[1]
    return sorted(sides[np.argsort(-sizes, kind="stable")[:count]].tolist())
