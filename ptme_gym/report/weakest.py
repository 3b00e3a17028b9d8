"""Where one run's policy is weakest, by the best evidence that the run has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.verification import counted
from ptme_gym.learning.agent import Agent
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.policy import Solve
from ptme_gym.plots.scales import Scale, side_scale, value_scale, value_text
from ptme_gym.plots.style import FAILED, POLICY, brighter, fitness_label, plain_number
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.penalties import usual_range
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.cells import elite_rows

#: Up to so many tasks are drawn one by one, since a surface would pass for more than was run.
FEW_TASKS = 200
# As many tasks as fill a map, for a forecast that stands in for tests.
_FORECAST_TASKS = 1_000
# The worst tasks of all lie side by side. One from each of so many regions tells more.
_REGIONS, _WEAKEST = 16, 5
# As many panels as fit in a row, and as many columns of one box as a reader takes in.
_MAX_SIDES, _MAX_COLUMNS = 3, 12
# Enough digits to tell two tasks apart.
_DIGITS = 4
_HARDER = "Some tasks may simply be harder, so a poor fitness need not be the policy's fault."


@dataclass(frozen=True)
class Standing:
    """How a policy does on some tasks.

    Attributes:
        columns: Values for each task, by their labels. The first is drawn, with NaN for a failure.
        sign: 1 if higher is better in the first column, and -1 if lower is.
        source: Says where all this comes from.
        solutions: What was tried on each task, if that is not the policy's solution.
    """

    tasks: Array
    columns: dict[str, Array]
    sign: float
    source: str
    solutions: Array | None = None


def weakest_tasks(
    agent: Agent, test: dict[str, Any] | None, solve: Solve | None
) -> tuple[Picture, list[list[str]]]:
    """A picture over all tasks, and a table of the weakest. ``test`` is a stored result's."""
    problem, bounds = agent.problem, agent.problem.task_bounds
    evidence = _tested(problem, test) if test else expected(agent) or _searched(agent)
    if not len(evidence.tasks):
        return Picture([], "There is no feasible result to compare."), []
    values = next(iter(evidence.columns.values()))
    badness = np.where(np.isnan(values), np.inf, -evidence.sign * values)  # a failure is worst
    rows = elite_rows(tasks.regions(bounds, evidence.tasks, _REGIONS), badness, _REGIONS)
    rows = rows[(badness[rows] > badness.min()) | np.isinf(badness[rows])]
    if not len(rows := rows[np.argsort(-badness[rows], kind="stable")][:_WEAKEST]):
        return Picture([], f"{evidence.source} No task is weaker than another."), []
    caption = f"{evidence.source} Numbers mark the weakest tasks, each in another region."
    if len(evidence.tasks) <= FEW_TASKS:
        caption += " Each dot is one task."
    elif len(bounds.free) != 2:
        caption += " Lines are means, and bands hold all results."
    if failed := int(np.isnan(values).sum()):
        caption += f" Crosses mark failed evaluations: {failed:,} of {len(values):,}."

    chosen = evidence.tasks[rows]
    columns = [
        ["no.", *(str(number + 1) for number in range(len(rows)))],
        *point_columns(bounds, chosen),
        *([name, *map(_cell, column[rows])] for name, column in evidence.columns.items()),
    ]
    if solve and len(problem.solution_bounds.free) <= _MAX_COLUMNS:
        solutions = solve(chosen) if evidence.solutions is None else evidence.solutions[rows]
        columns += point_columns(problem.solution_bounds, solutions)
    picture = Picture(_panels(bounds, evidence, rows), caption)
    return picture, list(map(list, zip(*columns, strict=True)))


def _tested(problem: Problem, test: dict[str, Any]) -> Standing:
    count = len(np.unique(test["tasks"], axis=0))
    source, name = f"The policy was run on {counted(count, 'test task')}.", "fitness"
    if "fitness" not in test:  # format 1 kept only the scores
        return Standing(test["tasks"], {"score": test["scores"]}, 1.0, source)
    rows = np.isnan(test["fitness"]) | test.get("feasible", True)
    if not rows.all():
        source += " Those on which it breaks a limit are left out here."
    points, fitness, sign = test["tasks"][rows], test["fitness"][rows], problem.reward_sign
    if test["best"] is not None:
        best = test["best"][rows]
        columns = {"shortfall from the best": sign * (best - fitness), name: fitness}
        return Standing(points, {**columns, "best reachable": best}, -1.0, source)
    if callable(problem.fitness_bounds):
        scores = np.where(np.isnan(fitness), np.nan, test["scores"][rows])
        source += " A score is 0 for a task's worst fitness and 1 for its best."
        return Standing(points, {"score": scores, name: fitness}, 1.0, source)
    return Standing(points, {fitness_label(problem): fitness}, sign, f"{source} {_HARDER}")


def expected(agent: Any) -> Standing | None:
    """The agent's forecast and its deviation, unless it has no model to make one."""
    if not hasattr(agent, "forecast"):
        return None
    problem, points = agent.problem, agent.problem.task_source.for_tests(_FORECAST_TASKS)
    mean, deviation = agent.forecast(points)
    if not np.isfinite(np.median(deviation)):
        return None
    return Standing(
        points,
        {"expected fitness": mean, "standard deviation": deviation},
        problem.reward_sign,
        f"The policy was not tested: this is the agent's own forecast. {_HARDER}",
    )


def _searched(agent: Agent) -> Standing:
    problem, seen = agent.problem, agent.evaluations
    rows = tasks.best_evaluations(problem, seen)
    return Standing(
        seen.tasks[rows],
        {"best fitness found": seen.fitness[rows]},
        problem.reward_sign,
        "The policy was not tested: these are the search's best evaluations in each region of the "
        f"tasks, and the policy may do better or worse than they did. {_HARDER}",
        seen.solutions[rows],
    )


def _panels(bounds: Bounds, evidence: Standing, marked: Array) -> list[Panel]:
    """A map of the first column, or its range along the sides that matter most."""
    points, (label, values) = evidence.tasks, next(iter(evidence.columns.items()))
    failed, rewards = np.isnan(values), evidence.sign * values
    is_sparse = len(points) <= FEW_TASKS
    if len(bounds.free) == 2:
        usual = np.multiply(usual_range(rewards), evidence.sign)  # a penalty would take all colours
        colour = Scale(label, palette=brighter(evidence.sign))
        panel = tasks.map_panel(bounds, colour.around(usual))
        x, y = points[:, bounds.free].T
        if is_sparse:
            panel.dots(x[~failed], y[~failed], values[~failed], s=45)
        else:
            panel.cells(tasks.mean_grid(bounds, points, values))
        placed = [(panel, x, y)]
    else:
        scale, placed = value_scale(label, values).around(values), []
        worst = 0.0 if failed.all() else values[np.nanargmin(rewards)]
        for side in tasks.telling_sides(bounds, points, -rewards, _MAX_SIDES):
            if is_sparse:
                panel = Panel(side_scale(bounds, side), scale)
                panel.dots(points[~failed, side], values[~failed], color=POLICY, s=25)
            else:
                panel = tasks.profile_panel(bounds, side, points, values, scale)
            placed.append((panel, points[:, side], np.where(failed, worst, values)))
    circle = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "lw": 0.8}
    for panel, x, y in placed:
        panel.crosses(x[failed], y[failed], FAILED)
        for number, row in reversed(list(enumerate(marked, 1))):
            place = panel.x.place(x[row]), panel.y.place(y[row])
            panel.mark("text", *place, str(number), ha="center", va="center", bbox=circle, size=8)
    return [panel for panel, _, _ in placed]


def point_columns(bounds: Bounds, points: Array) -> list[list[str]]:
    """For each free side, its label and then its value in each point."""
    return [
        [bounds.label(side), *(value_text(bounds, side, value) for value in points[:, side])]
        for side in bounds.free.tolist()
    ]


def _cell(value: float) -> str:
    return "failed" if np.isnan(value) else plain_number(value, _DIGITS)
