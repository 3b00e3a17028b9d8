"""Where one run's policy is weakest, by the best evidence that the run has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.learning.agent import Agent
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.scales import Scale, side_scale, value_scale, value_text
from ptme_gym.plots.style import FAILED, fitness_label, plain_number
from ptme_gym.scores.scale import usual_range
from ptme_gym.scores.test_tasks import spread_tasks
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows

# As many tasks as fill a map, for a forecast that stands in for tests.
_FORECAST_TASKS = 1_000
# The worst tasks of all lie side by side. One from each of so many regions tells more.
_REGIONS, _WEAKEST = 16, 5
# As many panels as fit in a row, and as many crosses as leave a panel readable.
_MAX_SIDES, _MAX_CROSSES = 3, 150
# A table with more columns of one box than this is no longer read.
_MAX_COLUMNS = 12
#: Enough digits to tell two tasks or two runs apart, and few enough to take in.
DIGITS = 4
_HARDER = "Some tasks may simply be harder, so a poor fitness need not be the policy's fault."


@dataclass(frozen=True)
class Evidence:
    """How a policy does on some tasks.

    Attributes:
        columns: Values for each task, by their labels. The first is drawn, with NaN for a failure.
        badness: What the tasks are ranked by.
        source: Says where all this comes from.
        solutions: What was tried on each task, if that is not the policy's solution.
    """

    tasks: Array
    columns: dict[str, Array]
    badness: Array
    source: str
    solutions: Array | None = None


def weakest_tasks(agent: Agent, test: dict[str, Any] | None) -> tuple[Picture, list[list[str]]]:
    """A picture over all tasks, and a table of the weakest. ``test`` is a stored result's."""
    if test is not None:
        evidence = _tested(agent, test)
    else:
        evidence = _expected(agent) if hasattr(agent, "forecast") else _searched(agent)
    problem, values = agent.problem, next(iter(evidence.columns.values()))
    rows = _weakest_rows(problem.task_bounds, evidence)
    if not len(rows):
        return Picture([], f"{evidence.source} No task is weaker than another."), []
    caption = f"{evidence.source} Numbers mark the weakest tasks, each in another region."
    if len(problem.task_bounds.free) != 2:
        caption += " Lines are means, and bands reach from the lowest to the highest."
    if failed := int(np.isnan(values).sum()):
        caption += f" Crosses mark failed evaluations: {failed:,} of {len(values):,}."

    chosen = evidence.tasks[rows]
    solutions = agent.solve(chosen) if evidence.solutions is None else evidence.solutions[rows]
    columns = [
        ["no.", *(str(number + 1) for number in range(len(rows)))],
        *_columns(problem.task_bounds, chosen),
        *([name, *map(_cell, column[rows])] for name, column in evidence.columns.items()),
    ]
    if problem.solution_bounds.free.size <= _MAX_COLUMNS:
        columns += _columns(problem.solution_bounds, solutions)
    picture = Picture(_panels(problem.task_bounds, evidence, rows), caption)
    return picture, list(map(list, zip(*columns, strict=True)))


def _tested(agent: Agent, test: dict[str, Any]) -> Evidence:
    problem, points = agent.problem, test["tasks"]
    fitness, best = test.get("fitness"), test.get("best")
    source = f"The policy was run on {len(points):,} test tasks."
    if fitness is None:  # format 1 kept only the scores
        return Evidence(points, {"score": test["scores"]}, -test["scores"], source)
    if best is not None:
        gap = problem.reward_sign * (best - fitness)
        columns = {"shortfall from the best": gap, "fitness": fitness, "best reachable": best}
        return Evidence(points, columns, gap, source)
    if callable(problem.fitness_bounds):
        scores = np.where(np.isnan(fitness), np.nan, test["scores"])
        source += " A score is 0 for a task's worst fitness and 1 for its best."
        return Evidence(points, {"score": scores, "fitness": fitness}, -scores, source)
    columns = {fitness_label(problem.minimize): fitness}
    return Evidence(points, columns, -problem.reward_sign * fitness, f"{source} {_HARDER}")


def _expected(agent: Any) -> Evidence:
    bounds = agent.problem.task_bounds
    points = bounds.from_unit(spread_tasks(_FORECAST_TASKS, bounds.dim))
    mean, deviation = agent.forecast(points)
    return Evidence(
        points,
        {"expected fitness": mean, "standard deviation": deviation},
        -agent.problem.reward_sign * mean,
        f"The policy was not tested: this is the agent's own forecast. {_HARDER}",
    )


def _searched(agent: Agent) -> Evidence:
    problem, seen = agent.problem, agent.evaluations
    rewards = problem.reward_sign * seen.fitness
    rows = tasks.best_rows(problem.task_bounds, seen.tasks, rewards)
    return Evidence(
        seen.tasks[rows],
        {"best fitness found": seen.fitness[rows]},
        -rewards[rows],
        "The policy was not tested: these are the search's best evaluations in each region of the "
        f"tasks, and the policy may do better or worse than they did. {_HARDER}",
        seen.solutions[rows],
    )


def _weakest_rows(bounds: Bounds, evidence: Evidence) -> Array:
    """The worst rows, each from another region of the tasks. None is as good as the best."""
    badness = np.where(np.isnan(evidence.badness), np.inf, evidence.badness)  # a failure is worst
    rows = elite_rows(tasks.regions(bounds, evidence.tasks, _REGIONS), badness, _REGIONS)
    rows = rows[(badness[rows] > badness.min()) | np.isinf(badness[rows])]
    return rows[np.argsort(-badness[rows], kind="stable")][:_WEAKEST]


def _panels(bounds: Bounds, evidence: Evidence, marked: Array) -> list[Panel]:
    """A map of the first column, or its range along the sides that matter most."""
    points, (label, values) = evidence.tasks, next(iter(evidence.columns.items()))
    if len(bounds.free) == 2:
        # A huge penalty would leave the rest one colour.
        usual = values[-evidence.badness >= usual_range(-evidence.badness)[0]]
        panel = tasks.map_panel(bounds, Scale(label).around(usual))
        panel.cells(tasks.mean_grid(bounds, points, values))
        placed = [(panel, *points[:, bounds.free].T)]
    else:
        scale, placed = value_scale(label, values).around(values), []
        worst = values[np.nanargmax(evidence.badness)] if np.isfinite(values).any() else 0.0
        for side in tasks.telling_sides(bounds, points, evidence.badness, _MAX_SIDES):
            panel = Panel(side_scale(bounds, side), scale)
            x, low, mean, high = tasks.profile(bounds, side, points, values)
            panel.line(x, mean, [low, high], marker=".")
            placed.append((panel, points[:, side], np.where(np.isnan(values), worst, values)))
    lost = np.flatnonzero(np.isnan(values))[:_MAX_CROSSES]
    circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "lw": 0.8}
    for panel, x, y in placed:
        panel.dots(x[lost], y[lost], marker="x", s=12, lw=0.8, color=FAILED)
        for number, row in reversed(list(enumerate(marked, 1))):
            place = panel.x.place(x[row]), panel.y.place(y[row])
            panel.mark("text", *place, str(number), ha="center", va="center", bbox=circle, size=8)
    return [panel for panel, _, _ in placed]


def _columns(bounds: Bounds, points: Array) -> list[list[str]]:
    return [
        [bounds.label(side), *(value_text(bounds, side, value) for value in points[:, side])]
        for side in bounds.free.tolist()
    ]


def _cell(value: float) -> str:
    return "failed" if np.isnan(value) else plain_number(value, DIGITS)
