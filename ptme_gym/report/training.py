"""The page of one agent: the answers, then its policy, limits, learning and weakest tasks."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.files import read_arrays, write_bytes
from ptme_gym.harness.results import REPORT, RESULT
from ptme_gym.harness.training import summary
from ptme_gym.harness.verification import Verification, counted, restore_verification
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.policy import policy_picture
from ptme_gym.plots.scales import Scale, value_scale
from ptme_gym.plots.style import EVALUATIONS, fitness_label
from ptme_gym.report import html
from ptme_gym.report.answers import answers
from ptme_gym.report.design import hard_task_rows, requirements
from ptme_gym.report.limits import LimitReport
from ptme_gym.report.weakest import weakest_tasks

# The learning curve has a point for each of so many stretches of the run, which grow
# geometrically, and each stretch has enough evaluations for quartiles.
_STRETCHES, _MIN_STRETCH = 40, 10
# Further rows of the table of limits are folded away.
_OPEN_ROWS = 8
_NOT_RUN = "The policy and any forecast are computed here, and not run."


def write_training_report(agent: Agent, folder: Path) -> Path:
    """Write the page of the finished run in a folder. This costs no evaluation."""
    size = f"{summary(agent.problem, folder)}. The seed was {agent.seed}."
    result = read_arrays(folder / RESULT, "result")
    _write(agent, folder / REPORT, answers(agent, folder), size, result)
    return folder / REPORT


def write_agent_report(agent: Agent, path: Path) -> list[str]:
    """Write the page of an agent that has no tests, and return the sentences that open it."""
    record, texts = agent.evaluations, answers(agent)
    size = f"Evaluations so far: {len(record):,}"
    size += f", of which {record.n_failed:,} failed." if record.n_failed else "."
    _write(agent, path, texts, size, {})
    return [size, *texts]


def _write(agent: Agent, path: Path, texts: list[str], size: str, result: dict[str, Any]) -> None:
    problem, test = agent.problem, result.get("test")
    parts = [html.panel("verdict", texts), html.small(size)]
    if rows := requirements(agent):
        parts += ["<h2>What was asked for</h2>", html.table(rows)]
    if agent.evaluations.n_failed < len(agent.evaluations):
        solve = None
        if agent.has_solutions:
            solve = partial(agent._solve, strict=False)
            forecast = getattr(agent, "forecast", None)
            picture = policy_picture(problem, solve, agent.evaluations, forecast)
            picture = replace(picture, caption=f"{picture.caption} {_NOT_RUN}")
            parts += ["<h2>The policy</h2>", html.flowing(picture)]
        if problem.output_spec.limits:
            check = restore_verification(problem, result.get("verification"))
            parts += _limits(LimitReport(agent, test, check), check)
        parts += ["<h2>Learning</h2>", html.flowing(_learning(agent, result.get("curve") or {}))]
        weakness, weakest = weakest_tasks(agent, test, solve)
        parts += ["<h2>Where it is weakest</h2>", html.flowing(weakness), html.table(weakest)]
    page = html.document(f"{agent.name} on {problem.name}", parts)
    write_bytes(path, page.encode(errors="replace"))


def _limits(limits: LimitReport, check: Verification | None) -> list[str]:
    parts = ["<h2>The limits</h2>", html.flowing(limits.picture())]
    for caption, rows in limits.tables().items():
        parts.append(html.table(rows[: 1 + _OPEN_ROWS], caption))
        if rest := rows[1 + _OPEN_ROWS :]:
            parts.append(html.folded(f"{len(rest):,} more", [html.table([rows[0], *rest])]))
    if check:
        summary = f"The {counted(len(check), 'hard task')}, one by one"
        parts.append(html.folded(summary, [html.table(hard_task_rows(check))]))
    return parts


def _learning(agent: Agent, curve: dict[str, Array]) -> Picture:
    """The fitness against the evaluations, and beside it the feasible share if there are limits."""
    record, problem, x = agent.evaluations, agent.problem, Scale("evaluations", log=True)
    searched, tested = "the search's evaluations", "the policy on the test tasks"
    ends, parts = _stretches(np.where(record.feasible, record.fitness, np.nan))
    quartiles = np.reshape([np.percentile(part, (25, 50, 75)) for part in parts], (-1, 3)).T
    means = curve.get("mean_fitness", np.empty(0))
    note = "A test counts an infeasible task as the worst."
    if "task_fitness" in curve:
        feasible = np.ma.masked_where(curve["task_feasible"] != 1, curve["task_fitness"])
        means = feasible.mean(axis=1).filled(np.nan)
        note = "A test's mean is over its feasible tasks."
    panels = [Panel(x, value_scale(fitness_label(problem), np.r_[quartiles.ravel(), means]))]
    panels[0].line(ends, quartiles[1], quartiles[::2], searched, color=EVALUATIONS, marker=".")
    if "mean_fitness" in curve:
        panels[0].line(curve["evaluations"], means, name=tested, marker="D", ms=6)
    caption = (
        f"The band holds the middle half of {searched}. They include its exploring, so the policy "
        "is usually better."
    )
    if problem.output_spec.limits:
        caption += " Only feasible ones are in it." + f" {note}" * bool(curve)
        panels.append(Panel(x, Scale("feasible (%)", (-3, 103))))
        ends, parts = _stretches(100.0 * record.feasible)
        panels[1].line(ends, [*map(np.mean, parts)], name=searched, color=EVALUATIONS, marker=".")
        if "feasible_share" in curve:
            shares = 100 * curve["feasible_share"]
            panels[1].line(curve["evaluations"], shares, name=tested, marker="D", ms=6)
    return Picture(panels, caption)


def _stretches(values: Array) -> tuple[list[int], list[Array]]:
    """Where each stretch of a run ends, and its values that are not NaN."""
    total, ends, parts = len(values), [0], []
    for end in np.unique(np.geomspace(1, total, _STRETCHES).round().astype(int)).tolist():
        known = values[ends[-1] : end][np.isfinite(values[ends[-1] : end])]
        if len(known) >= _MIN_STRETCH or (end == total and len(known)):
            ends.append(end)
            parts.append(known)
    return ends[1:], parts
