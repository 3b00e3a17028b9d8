"""The learning curve of one run, in the fitness's own units."""

import numpy as np
from matplotlib.axes import Axes

from ptme_gym.core.checks import Array
from ptme_gym.plots.picture import Panel
from ptme_gym.plots.style import EVALUATIONS, POLICY, fitness_label, log_axis, wide_range_axis

# The curve has a point for each of so many stretches of the run, which grow geometrically,
_STRETCHES = 40
# and each stretch has enough evaluations for quartiles.
_MIN_STRETCH = 10
_QUARTILES = (25, 50, 75)


def learning_curve(fitness: Array, tests: tuple[Array, Array] | None, minimize: bool) -> Panel:
    """The fitness of a run's evaluations, and ``tests``: evaluations so far and mean fitness."""
    ends, quartiles = _running_quartiles(fitness)

    def draw(axes: Axes) -> None:
        low, median, high = quartiles
        axes.fill_between(ends, low, high, color=EVALUATIONS, alpha=0.25, lw=0)
        axes.plot(ends, median, ".-", color=EVALUATIONS, label="the search's evaluations")
        shown = [quartiles.ravel()]
        if tests is not None:
            axes.plot(*tests, "D-", color=POLICY, label="the policy on the test tasks")
            shown.append(tests[1])
        axes.set(xscale="log", xlabel="evaluations")
        log_axis(axes.xaxis)
        wide_range_axis(axes, np.concatenate(shown), fitness_label(minimize))
        axes.grid(alpha=0.25)
        axes.legend()

    return Panel("fitness against the number of evaluations", draw)


def _running_quartiles(fitness: Array) -> tuple[Array, Array]:
    """Where each stretch ends, and the quartiles of its evaluations that did not fail."""
    total, start, ends, quartiles = len(fitness), 0, [], []
    for end in np.geomspace(1, total, _STRETCHES).round().astype(int).tolist():
        known = fitness[start:end][np.isfinite(fitness[start:end])]
        if len(known) >= (1 if end == total else _MIN_STRETCH):
            ends.append(end)
            quartiles.append(np.percentile(known, _QUARTILES))
            start = end
    return np.array(ends), np.array(quartiles).T
