"""The figures of one problem in a study, with their captions."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ptme_gym.core.checks import Array
from ptme_gym.report.axes import MeasureAxis
from ptme_gym.report.charts import box_chart, curve_chart
from ptme_gym.report.comparison import Comparison, Curve
from ptme_gym.report.maps import mean_grid, profiles, task_maps
from ptme_gym.report.measure import COVERAGE, INFERENCE, Measure
from ptme_gym.report.style import Styles
from ptme_gym.report.targets import races
from ptme_gym.spaces.bounds import Bounds

_SPREAD = "Lines are medians over seeds, and bands the quartiles."
_STARS = "Against the best agent: * p < 0.05, ** p < 0.01, *** p < 0.001, n.s. not significant."
_QD_SCORE = Measure("qd_score", "QD-Score")
#: More task dimensions than this get no panel of their own.
_MAX_PROFILES = 12


class Drawn(NamedTuple):
    """A figure, with its file's name."""

    name: str
    caption: str
    figure: Figure


def learning_curve(comparison: Comparison, styles: Styles, x: str = "evaluations") -> Drawn:
    """The measure against "evaluations" or "seconds", with the shared target."""
    curves = comparison.learning_curves(x)
    axis = _axis_of(curves, comparison.measure)
    target = next((race.target for race in races(comparison)), None)
    caption = f"The policy's {comparison.measure.name} against {x}. {_SPREAD}{axis.note}"
    caption += " The dashed line is the target." * (target is not None)
    caption += " Time spent on tests is left out." * (x == "seconds")
    return Drawn(f"inference-by-{x}", caption, curve_chart(curves, styles, x, axis, target))


def of_policies(comparison: Comparison, styles: Styles) -> Iterator[Drawn]:
    """The final policies: over seeds, against time, and over the tasks."""
    yield _boxes("inference-score", comparison.finals, comparison.measure, styles)
    yield learning_curve(comparison, styles, "seconds")
    tasks = _task_bounds(comparison)
    label, sign, tests = _test_values(comparison)

    def grid(agent: str, sides: slice) -> Array:
        points = np.concatenate([run["test"]["tasks"] for run in comparison.stored[agent]])
        values = tests[agent]
        return mean_grid(tasks.to_unit(points)[:, sides], np.concatenate(values), len(values[0]))

    yield Drawn(
        "policy-fitness",
        f"Where each policy fails: its {label} on the test tasks, averaged over seeds."
        + _pooled(tasks),
        task_maps({agent: grid(agent, slice(2)) for agent in tests}, tasks, styles, label, sign),
    )
    if tasks.dim > 2:
        sides = [slice(side, side + 1) for side in range(min(tasks.dim, _MAX_PROFILES))]
        lines = {agent: [grid(agent, side) for side in sides] for agent in tests}
        which = f"the first {len(sides)} task dimensions" if tasks.dim > len(sides) else "each one"
        caption = f"The same along {which}, averaged over the others."
        yield Drawn("policy-fitness-by-dimension", caption, profiles(lines, tasks, styles, label))


def of_searches(comparison: Comparison, styles: Styles) -> Iterator[Drawn]:
    """What the searches found on their way, and what other ways to distil it would give."""
    yield _boxes("mr-qd-score", comparison.column(COVERAGE.column), COVERAGE, styles)
    chart = curve_chart(comparison.by_cells("qd"), styles, "cells", MeasureAxis(_QD_SCORE))
    yield Drawn("qd-by-resolution", f"QD-Score against the number of cells. {_SPREAD}", chart)
    tasks = _task_bounds(comparison)
    archives = {
        agent: sorted(runs, key=lambda run: run["run"]["mr_qd_score"])[len(runs) // 2]["archive"]
        for agent, runs in comparison.stored.items()
    }
    yield Drawn(
        "archives",
        "Archives: the best evaluation in each cell, for each agent's median run. "
        f"Cells that it never evaluated are blank.{_pooled(tasks)}",
        task_maps(archives, tasks, styles, "normalised fitness"),
    )
    if swept := comparison.by_cells("resolutions"):
        measure = INFERENCE
        if "sampled_bounds" in comparison.problem and not comparison.measure.is_score:
            measure = comparison.measure
            swept = {agent: Curve(c.x, comparison.fitness_of(c.y)) for agent, c in swept.items()}
        axis = _axis_of(swept, measure)
        yield Drawn(
            "inference-by-resolution",
            f"The {measure.name} against the number of cells distilled by the paper's method, on "
            f"the first seeds. No result above was chosen by it. {_SPREAD}{axis.note}",
            curve_chart(swept, styles, "cells distilled", axis),
        )


def _axis_of(curves: Mapping[str, Curve], measure: Measure) -> MeasureAxis:
    return MeasureAxis.showing(np.concatenate([curve.median for curve in curves.values()]), measure)


def _boxes(name: str, values: Mapping[str, Array], measure: Measure, styles: Styles) -> Drawn:
    axis = MeasureAxis(measure)
    if measure is not COVERAGE:
        axis = MeasureAxis.showing(np.concatenate(list(values.values())), measure)
    caption = f"The {measure.name} of each run, over the quartiles.{axis.note} {_STARS}"
    return Drawn(name, caption, box_chart(values, styles, axis))


def _test_values(comparison: Comparison) -> tuple[str, float | None, dict[str, list[Array]]]:
    """What to show of each test task: its name, its direction, and its values in each run."""
    tests = {
        agent: [run["test"] for run in comparison.stored[agent]] for agent in comparison.finals
    }
    every, measure = [test for runs in tests.values() for test in runs], comparison.measure

    def each(value: Any) -> dict[str, list[Array]]:
        return {agent: [value(test) for test in runs] for agent, runs in tests.items()}

    if measure.is_score or not all("fitness" in test for test in every):
        return "normalised fitness", None, each(lambda test: test["scores"])
    if measure.shows_regret and all(test["best"] is not None for test in every):
        return "regret", -1.0, each(lambda test: measure.sign * (test["best"] - test["fitness"]))
    return "fitness", measure.sign, each(lambda test: test["fitness"])


def _task_bounds(comparison: Comparison) -> Bounds:
    return Bounds("task", comparison.settings["task_bounds"], comparison.problem["task_units"])


def _pooled(tasks: Bounds) -> str:
    return " Further task dimensions are pooled." if tasks.dim > 2 else ""
