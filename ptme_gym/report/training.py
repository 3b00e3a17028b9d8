"""``report.html`` of one run: its policy, its learning curve, and where the policy is weakest."""

from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.files import read_arrays, write_bytes
from ptme_gym.harness.results import REPORT, RESULT
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.policy import policy_picture
from ptme_gym.plots.scales import Scale, value_scale
from ptme_gym.plots.style import EVALUATIONS, fitness_label, plain_number
from ptme_gym.report import html
from ptme_gym.report.weakest import weakest_tasks

# The learning curve has a point for each of so many stretches of the run, which grow
# geometrically, and each stretch has enough evaluations for quartiles.
_STRETCHES, _MIN_STRETCH = 40, 10


def write_training_report(agent: Agent, folder: Path) -> Path:
    """Write the page of the finished run in a folder. This costs no evaluation."""
    result, problem = read_arrays(folder / RESULT, "result"), agent.problem
    forecast = getattr(agent, "forecast", None)
    weakness, weakest = weakest_tasks(agent, result["test"])
    parts = [
        html.panel("verdict", _summary(agent, result)),
        "<h2>The policy</h2>",
        html.flowing(policy_picture(problem, agent.solve, agent.evaluations, forecast)),
        "<h2>Learning</h2>",
        html.flowing(_learning(agent, result["curve"])),
        "<h2>Where it is weakest</h2>",
        html.flowing(weakness),
        html.table(weakest) if weakest else "",
    ]
    page = html.document(f"{agent.name} on {problem.name}", parts)
    write_bytes(folder / REPORT, page.encode(errors="replace"))
    return folder / REPORT


def _summary(agent: Agent, result: dict[str, Any]) -> list[str]:
    run, problem = result["run"], agent.problem
    direction = f"{'Lower' if problem.minimize else 'Higher'} is better."
    if result["test"] is None:
        lines = ["The policy was not tested, so how good it is has not been measured."]
    else:
        mean = plain_number(run["mean_fitness"])
        lines = [f"The policy's mean fitness on the test tasks is {mean}. {direction}"]
        if (best := result.get("best_mean_fitness")) is not None:
            lines.append(f"The best reachable mean is {plain_number(best)}.")
        if problem.fitness_bounds is not None:
            lines.append(f"Its inference score is {run['inference_score']:.4f}.")
    failed = f", of which {run['n_failed']:,} failed" if run["n_failed"] else ""
    return [
        *lines,
        f"It learnt from {run['budget']:,} evaluations{failed}, with seed {agent.seed}.",
    ]


def _learning(agent: Agent, curve: dict[str, Array] | None) -> Picture:
    caption = (
        "The line and its band are the median and the quartiles of the search's evaluations. "
        "They include its exploring, so the policy is usually better."
    )
    ends, quartiles = _running_quartiles(agent.evaluations.fitness)
    tests = np.empty((2, 0))
    if curve is not None and "mean_fitness" in curve:
        tests = np.array([curve["evaluations"], curve["mean_fitness"]])
    scale = value_scale(fitness_label(agent.problem.minimize), np.r_[quartiles.ravel(), tests[1]])
    panel = Panel(Scale("evaluations", log=True), scale)
    name = "the search's evaluations"
    panel.line(ends, quartiles[1], quartiles[::2], name, color=EVALUATIONS, marker=".")
    if tests.size:
        panel.line(*tests, name="the policy on the test tasks", marker="D", ms=6)
    return Picture([panel], caption)


def _running_quartiles(fitness: Array) -> tuple[Array, Array]:
    """Where each stretch ends, and the quartiles of its evaluations that did not fail."""
    total, start, ends, quartiles = len(fitness), 0, [], []
    for end in np.geomspace(1, total, _STRETCHES).round().astype(int).tolist():
        known = fitness[start:end][np.isfinite(fitness[start:end])]
        if len(known) >= (1 if end == total else _MIN_STRETCH):
            ends.append(end)
            quartiles.append(np.percentile(known, (25, 50, 75)))
            start = end
    return np.array(ends), np.reshape(quartiles, (-1, 3)).T
