"""``report.html`` of one run: its policy, its learning curve, and where the policy is weakest."""

from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.files import read_arrays, write_bytes
from ptme_gym.harness.results import REPORT, RESULT
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.picture import PANEL_INCHES, Picture
from ptme_gym.plots.policy import policy_picture
from ptme_gym.plots.progress import learning_curve
from ptme_gym.plots.style import drawing, plain_number
from ptme_gym.report import html
from ptme_gym.report.weakest import weakest_tasks

# A panel that has a row to itself. It still fits a phone without scrolling.
_LONE_PANEL_INCHES = (5.2, 3.0)
# In rem: a little under the page's width, to leave room for the gaps, and a readable panel's.
_ROW_WIDTH, _MIN_PANEL_WIDTH = 60, 14


def write_training_report(agent: Agent, folder: Path) -> Path:
    """Write the page of the finished run in a folder. This costs no evaluation."""
    result, problem = read_arrays(folder / RESULT, "result"), agent.problem
    forecast = getattr(agent, "forecast", None)
    weakness, weakest = weakest_tasks(agent, result["test"])
    parts = [
        html.panel("verdict", _summary(agent, result)),
        "<h2>The policy</h2>",
        _flowing(policy_picture(problem, agent.solve, agent.evaluations, forecast)),
        "<h2>Learning</h2>",
        _flowing(_learning(agent, result["curve"])),
        "<h2>Where it is weakest</h2>",
        _flowing(weakness),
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
    tests = None
    if curve is not None and "mean_fitness" in curve:
        known = np.isfinite(curve["mean_fitness"])
        tests = curve["evaluations"][known], curve["mean_fitness"][known]
        caption += " Diamonds are the policy's mean on the test tasks."
    panel = learning_curve(agent.evaluations.fitness, tests, agent.problem.minimize)
    return Picture([panel], 1, caption)


def _flowing(picture: Picture) -> str:
    """The panels as separate images: in the picture's columns, or in fewer on a narrow screen."""
    inches = _LONE_PANEL_INCHES if len(picture.panels) == 1 else PANEL_INCHES
    with drawing():
        images = "".join(html.figure(one.figure(inches), one.title) for one in picture.panels)
    width = max(_MIN_PANEL_WIDTH, _ROW_WIDTH // picture.columns)
    columns = f"repeat(auto-fill, minmax(min(100%, {width}rem), 1fr))"
    style = f"display: grid; gap: 0 1rem; grid-template-columns: {columns}"
    return f'{html.paragraph(picture.caption)}<div style="{style}">{images}</div>'
