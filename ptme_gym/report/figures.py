"""The pictures of a study, under their files' names."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.aggregates import has_intervals, performance_profile
from ptme_gym.harness.statistics import differences
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import PANEL_INCHES, Panel, Picture
from ptme_gym.plots.scales import WIDE_RATIO, Distances, Scale, Steps, side_scale, value_scale
from ptme_gym.plots.style import Styles, brighter
from ptme_gym.report.comparison import Comparison, Curve
from ptme_gym.report.measure import COVERAGE, INFERENCE, SCORE_DECIMALS, Measure
from ptme_gym.report.tables import stars_text
from ptme_gym.report.targets import races
from ptme_gym.spaces.bounds import Bounds

Pictures = dict[str, Picture]

_SPREAD = "Lines are medians over seeds, and bands the quartiles."
_STARS = "Against the top row: * p < 0.05, ** p < 0.01, *** p < 0.001, n.s. not significant."
#: In inches: one of many panels, and the margin and each agent's row in a chart of runs.
_SMALL, _MARGIN, _ROW = PANEL_INCHES[-1], 0.7, 0.28
#: More task values than this get no panel of their own.
_MAX_SIDES = 12
#: The colours leave out this percentage at each end, so that one penalty does not take them all.
_OUTLIERS = 1
#: A line has about so many markers, and a profile so many points.
_MARKERS, _BARS = 8, 200
#: A profile's axis ends here, since many runs may be at the optimum.
_LEAST_REGRET = 1e-8


def learning_curve(comparison: Comparison, styles: Styles, x: str = "evaluations") -> Pictures:
    """The measure against "evaluations" or "seconds", with the shared target."""
    caption = f"The policy's {comparison.measure.name} against {x}."
    caption += " Time spent on tests is left out." * (x == "seconds")
    curves = comparison.learning_curves(x)
    picture = _curves(curves, styles, x, comparison.measure, caption)
    for race in races(comparison)[:1]:
        picture.panels[0].level(race.target)
        picture = replace(picture, caption=f"{picture.caption} The dashed line is the target.")
    return {f"inference-by-{x}": picture}


def of_policies(comparison: Comparison, styles: Styles) -> Pictures:
    """The final policies: over seeds, against time, and over the tasks."""
    found = {"inference-score": _runs(comparison.finals, comparison.measure, styles)}
    found |= learning_curve(comparison, styles, "seconds")
    label, sign, value = _test_values(comparison)
    caption = f"Where each policy fails: its {label} on the test tasks, averaged over seeds."
    caption += " Tests that break a limit are left out." * (comparison.has_limits and bool(sign))
    layers = {"policy-fitness": (label, sign, value, caption)}
    if comparison.has_limits:
        caption = "Where each policy keeps the limits: the share of its tests that are feasible."
        layers["policy-limits"] = "feasible share", None, itemgetter("feasible"), caption
    bounds = comparison.task_bounds
    for name, (label, sign, value, caption) in layers.items():
        tests = {}
        for agent in comparison.finals:
            runs = [run["test"] for run in comparison.stored[agent]]
            tests[agent] = np.vstack([run["tasks"] for run in runs]), np.hstack([*map(value, runs)])
        if len(bounds.free) > 1:
            grids = {agent: tasks.mean_grid(bounds, *test) for agent, test in tests.items()}
            found[name] = _maps(grids, bounds, label, sign, caption)
            name += "-by-dimension"
            caption = f"The {label} along one task value at a time, averaged over the others."
        if len(bounds.free) != 2:
            lines = {
                side: {a: tasks.profile(bounds, side, *test)[[0, 2]] for a, test in tests.items()}
                for side in bounds.free[:_MAX_SIDES]
            }
            found[name] = _profiles(lines, bounds, styles, label, sign, caption)
    return found


def of_searches(comparison: Comparison, styles: Styles) -> Pictures:
    """What the searches found on their way, and what other ways to distil it would give."""
    qd_score, by_cells = Measure("qd_score", "QD-Score"), comparison.by_cells("qd")
    found = {
        "mr-qd-score": _runs(comparison.column(COVERAGE.column), COVERAGE, styles),
        "qd-by-resolution": _curves(
            by_cells, styles, "cells", qd_score, "QD-Score against the number of cells."
        ),
        "archives": _archives(comparison, styles),
    }
    if swept := comparison.by_cells("resolutions"):
        measure = INFERENCE
        if "sampled_bounds" in comparison.problem and not comparison.measure.is_score:
            measure = comparison.measure
            swept = {agent: Curve(c.x, comparison.fitness_of(c.y)) for agent, c in swept.items()}
        caption = (
            f"The {measure.name} against the number of cells distilled by the paper's method, on "
            "the first seeds. No result above was chosen by it."
        )
        picture = _curves(swept, styles, "cells distilled", measure, caption)
        found["inference-by-resolution"] = picture
    return found


def performance_profiles(regrets: Mapping[str, list[Array]], styles: Styles) -> Pictures:
    """The share of runs whose regret is below a bar that gets ever lower."""
    pooled = np.concatenate([runs for problems in regrets.values() for runs in problems])
    least = max(_LEAST_REGRET, pooled[pooled > 0].min(initial=1.0) / 2)
    is_log = least * WIDE_RATIO < 1
    # The ends lie just outside, so that the runs with a regret of exactly 0 or 1 are seen.
    bars = np.geomspace(1.1, least, _BARS) if is_log else np.linspace(1.01, 1e-3, _BARS)
    x = Scale("normalised regret", (bars[0], bars[-1]), is_log)
    panel = Panel(x, Scale("runs with less regret (%)"))
    has_bands = all(map(has_intervals, regrets.values()))
    for agent, problems in regrets.items():
        found = performance_profile([-runs for runs in problems], -bars)
        rows = [found.low, found.value, found.high] if has_bands else [found.value] * 3
        _add_agent(panel, agent, styles, bars, 100 * np.array(rows))
    caption = (
        f"Performance profiles over all problems{', with 95% bands' * has_bands}: higher is "
        "better, and the bar gets harder to the right. A regret of 0 is the optimum, or else the "
        "best run."
    )
    return {"performance-profile": Picture([panel], caption)}


def _measure_scale(values: Any, measure: Measure) -> tuple[Scale, str]:
    """The axis of a measure, logarithmic in a regret that spans decades, and a note on that."""
    if measure.is_score and measure.best is None:
        return Scale(measure.label), ""
    side = 0.0 if measure.best is None else -measure.sign
    resolution = 10.0**-SCORE_DECIMALS * measure.is_score
    scale = value_scale(measure.label, values, measure.best or 0.0, side, resolution)
    if not isinstance(scale, Distances) or not measure.best:
        return scale, ""
    if measure.is_score:
        return scale, f" The axis is logarithmic in the distance from 1, up to {1 - resolution:g}."
    return (
        replace(scale, label="regret (lower is better)", is_relative=True),
        f" Regret is the distance from the best mean fitness, {measure.text(measure.best)}.",
    )


def _add_agent(panel: Panel, agent: str, styles: Styles, x: Array, rows: Array) -> None:
    """A line in a band: low, middle and high. Earlier agents lie on top, and markers alternate."""
    place, every = len(panel.legend), max(1, len(x) // _MARKERS)
    marks = {"markevery": (5 * place % every, every), "zorder": 2 + 1 / (2 + place)}
    panel.line(x, rows[1], rows[::2], agent, **marks, **styles[agent])


def _curves(
    curves: Mapping[str, Curve], styles: Styles, x_label: str, measure: Measure, caption: str
) -> Picture:
    scale, note = _measure_scale(np.concatenate([one.median for one in curves.values()]), measure)
    panel = Panel(Scale(x_label, log=True), scale)
    for agent, curve in curves.items():
        _add_agent(panel, agent, styles, curve.x, np.percentile(curve.y, [25, 50, 75], axis=0))
    return Picture([panel], f"{caption} {_SPREAD}{note}")


def _runs(values: Mapping[str, Array], measure: Measure, styles: Styles) -> Picture:
    """Each agent's runs over its quartiles, and whether it differs significantly from the first."""
    order, tests = measure.ranking(values), differences(measure.oriented(values))
    scale, note = _measure_scale(np.concatenate(list(values.values())), measure)
    panel = Panel(scale, Steps.of("", order[::-1]))
    is_best = len(order) > 1 and all(tests[order[0], one].favours(order[0]) for one in order[1:])
    for row, agent in enumerate(order[::-1]):
        colour, span = styles[agent]["color"], (row - 0.3, row + 0.3)
        low, median, high = scale.place(np.percentile(values[agent], [25, 50, 75]))
        panel.mark("fill_between", [low, high], *span, color=colour, alpha=0.18, lw=0)
        panel.mark("plot", [median] * 2, span, color=colour)
        rows = row + np.linspace(-0.2, 0.2, len(values[agent]) + 2)[1:-1]
        panel.mark("plot", scale.place(values[agent]), rows, ls="", ms=3, **styles[agent])
        test = tests.get((order[0], agent))
        text = stars_text(test, agent) if test else "best" * is_best
        panel.mark("annotate", text, (1.01, row), xycoords=("axes fraction", "data"), va="center")
    caption = f"The {measure.name} of each run, over the quartiles.{note} {_STARS}"
    return Picture([panel], caption, (PANEL_INCHES[0][0], _MARGIN + _ROW * len(order)))


def _archives(comparison: Comparison, styles: Styles) -> Picture:
    bounds, label, grids = comparison.task_bounds, "normalised fitness", {}
    for agent, runs in comparison.stored.items():
        grid = sorted(runs, key=lambda run: run["run"]["mr_qd_score"])[len(runs) // 2]["archive"]
        along = [tasks.centres(bounds, side, len(grid)) for side in bounds.free[:2]]
        grids[agent] = grid[np.ix_(*((one * len(grid)).astype(int) for one in along))]
    caption = (
        f"Archives: the best {'feasible ' * comparison.has_limits}evaluation in each cell, for "
        "each agent's median run. Cells without one are blank."
    )
    if len(bounds.free) > 1:
        return _maps(grids, bounds, label, None, caption)
    side = int(bounds.free[0])
    lines = {
        agent: [bounds.sides[side].from_fractions(tasks.centres(bounds, side, len(grid))), grid]
        for agent, grid in grids.items()
    }
    return _profiles({side: lines}, bounds, styles, label, None, caption)


def _maps(
    grids: Mapping[str, Array], bounds: Bounds, label: str, sign: float | None, caption: str
) -> Picture:
    """Scores, or with a ``sign`` fitness: 1 if higher is better. Brighter is better."""
    values = np.concatenate([grid[np.isfinite(grid)] for grid in grids.values()])
    low, high = np.percentile(values, [_OUTLIERS, 100 - _OUTLIERS]) if len(values) else (0.0, 1.0)
    colour = Scale(label, palette=brighter(sign or 1.0)).around([low, high])
    if sign is None:
        colour = replace(colour, limits=(0.0, max(1.0, high)))
    x, y = (side_scale(bounds, side) for side in bounds.free[:2])
    panels = [Panel(x, y, colour, agent) for agent in grids]
    for panel, grid in zip(panels, grids.values(), strict=True):
        panel.cells(grid)
    caption += " Further task values are pooled." * (len(bounds.free) > 2)
    return Picture(panels, caption, _SMALL if panels[1:] else None)


def _profiles(
    lines: Mapping[int, Any], bounds: Bounds, styles: Styles, label: str, sign: Any, caption: str
) -> Picture:
    """A panel for each side, with each agent's (x, y) along it. ``sign`` is as for maps."""
    ys = np.concatenate([y for agents in lines.values() for _, y in agents.values()])
    scale = (value_scale(label, ys) if sign else Scale(label)).around(ys)
    panels = [Panel(side_scale(bounds, side), scale) for side in lines]
    for panel, agents in zip(panels, lines.values(), strict=True):
        for agent, (x, y) in agents.items():
            panel.line(x, y, name=agent, ms=3, lw=1, **styles[agent])
    return Picture(panels, caption, _SMALL if panels[1:] else None)


def _test_values(comparison: Comparison) -> tuple[str, float | None, Callable[[Any], Array]]:
    """What to show of each test task: its name, its direction, and how to get it from a test."""
    tests = [run["test"] for runs in comparison.stored.values() for run in runs]
    measure = comparison.measure

    def fitness(test: Any) -> Array:
        return np.where(test.get("feasible", True), test["fitness"], np.nan)

    if measure.is_score or not all("fitness" in test for test in tests):
        return "normalised fitness", None, itemgetter("scores")
    if measure.shows_regret and all(test["best"] is not None for test in tests):
        return "regret", -1.0, lambda test: measure.sign * (test["best"] - fitness(test))
    return "fitness", measure.sign, fitness
