"""Where one run's policy is weakest, by the best evidence that the run has."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.learning.agent import Agent
from ptme_gym.plots import tasks
from ptme_gym.plots.picture import Picture
from ptme_gym.plots.style import fitness_label, plain_number
from ptme_gym.plots.weakness import weakest_rows, weakness_panels
from ptme_gym.spaces.bounds import Bounds

# As many tasks as fill a map, for a forecast that stands in for tests.
_FORECAST_TASKS = 1_000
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
    problem, (label, values) = agent.problem, next(iter(evidence.columns.items()))
    rows = weakest_rows(problem.task_bounds, evidence.tasks, evidence.badness)
    panels = weakness_panels(problem.task_bounds, evidence.tasks, values, evidence.badness, label)
    if not len(rows):
        return Picture([], 1, f"{evidence.source} No task is weaker than another."), []
    caption = f"{evidence.source} Numbers mark the weakest tasks, each in another region."
    if failed := int(np.isnan(values).sum()):
        caption += f" Crosses mark failed evaluations: {failed:,} of {len(values):,}."

    chosen = evidence.tasks[rows]
    solutions = agent.solve(chosen) if evidence.solutions is None else evidence.solutions[rows]
    columns = [
        ["no.", *(str(number + 1) for number in range(len(rows)))],
        *_columns(problem.task_bounds, chosen),
        *([name, *map(_cell, column[rows])] for name, column in evidence.columns.items()),
    ]
    if problem.solution_bounds.dim <= _MAX_COLUMNS:
        columns += _columns(problem.solution_bounds, solutions)
    return Picture(panels, len(panels), caption), list(map(list, zip(*columns, strict=True)))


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
    points = tasks.scattered(agent.problem.task_bounds, _FORECAST_TASKS)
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


def _columns(bounds: Bounds, points: Array) -> list[list[str]]:
    return [
        [bounds.label(side), *(_in_full(bounds, side, value) for value in points[:, side])]
        for side in bounds.free.tolist()
    ]


def _in_full(bounds: Bounds, side: int, value: float) -> str:
    """A value with the digits that it takes to place it on its side, however narrow that is."""
    if bounds.integer[side]:
        return f"{value:,.0f}"
    narrowness = max(1.0, abs(value) / bounds.width[side])
    return plain_number(value, DIGITS + int(np.log10(narrowness)))


def _cell(value: float) -> str:
    return "failed" if np.isnan(value) else plain_number(value, DIGITS)
