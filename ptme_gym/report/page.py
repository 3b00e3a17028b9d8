"""``report.html``: one page with everything inside it, and its figures as PNG and PDF."""

import base64
import io
import warnings
from html import escape
from pathlib import Path
from typing import Any

import matplotlib

from ptme_gym.core.files import write_bytes
from ptme_gym.core.naming import folder_name
from ptme_gym.harness.results import REPORT, Results, read_study
from ptme_gym.report.figures import draw
from ptme_gym.report.style import RC, agent_styles
from ptme_gym.report.verdict import METRICS, table, verdict
from ptme_gym.spaces.bounds import Bounds

_HEAD = """<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>ptme-gym comparison</title><link rel="icon" href="data:,">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc }
.verdict { background: #f3f6f9; border-left: 4px solid #0072B2; padding: .1rem 1rem;
           margin: 1rem 0 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { text-align: left; font-weight: 600 }
th, td { padding: .2rem .8rem; text-align: left; border-bottom: 1px solid #e3e3e3;
         white-space: nowrap }
figure { margin: 2rem 0 } img { max-width: 100% } figcaption { color: #555; font-size: .9rem }
pre { white-space: pre-wrap; background: #fdf3ee; padding: .5rem }
</style></head><body><h1>ptme-gym comparison</h1>"""

_METHOD = """<h2>How to read this</h2>
<p>The <em>inference score</em> is the mean normalised fitness of the final policy on test tasks
that no agent saw. The <em>MR-QD-Score</em> is the mean, over many resolutions, of the best
normalised fitness that the search found in each cell of the task space; an empty cell counts 0.
Higher is better for both. The IQM is the interquartile mean over seeds, with a percentile bootstrap
interval. Each p is from a two-sided Mann-Whitney U test, multiplied by the number of pairs of
agents (Bonferroni). The figures are also in the folder <code>figures</code>, as PNG and PDF.</p>"""


def write_report(results: Results) -> Path:
    """Write the page and the figures of a study."""
    problems = read_study(results.folder)["problems"]
    styles = agent_styles(agent for problem in problems.values() for agent in problem["agents"])
    envs = list(dict.fromkeys(run.env for run in results))
    parts = [_HEAD] if envs else [_HEAD, "<p>No run has finished.</p>"]
    for number, env in enumerate(envs):
        parts.append(f'<div class="verdict"><h3><a href="#env-{number}">{escape(env)}</a></h3>')
        parts += [f"<p>{escape(verdict(results.scores(env, m), m))}</p>" for m in METRICS]
        parts.append("</div>")
    if results.failures:
        parts.append("<h2>Failed runs</h2><p>These are missing from all scores.</p>")
    for failure in results.failures:
        text = f"{failure.agent} on {failure.env}, seed {failure.seed}: {failure.error}"
        parts.append(f"<pre>{escape(text)}</pre>")
    for number, env in enumerate(envs):
        parts.append(f'<h2 id="env-{number}">{escape(env)}</h2>')
        parts += [_setting(results, env, problems[env]), *_tables(results, env)]
        parts += _figures(results, env, problems[env], styles)
        parts.append(_agent_settings(problems[env]["agents"]))
    parts += [_METHOD, "</body></html>"]
    write_bytes(results.folder / REPORT, "\n".join(parts).encode())
    return results.folder / REPORT


def _setting(results: Results, env: str, problem: dict[str, Any]) -> str:
    settings = problem["settings"]
    text = (
        f"{settings['budget']:,} evaluations a run, {settings['n_test_tasks']:,} test tasks, "
        f"MR-QD-Score on {'a grid' if settings['cells'] == 'grid' else 'CVT cells'}."
    )
    if sampled := problem.get("sampled_bounds"):
        text += (
            f" A fitness of {sampled[0]:.6g} scores 0 and one of {sampled[1]:.6g} scores 1: the "
            "worst and the best of a fixed random sample. Scores above 1 beat that sample."
        )
    if failed := sum(run.n_failed for run in results if run.env == env):
        text += f" {failed:,} evaluations failed and were skipped."
    return f"<p>{escape(text)}</p>"


def _tables(results: Results, env: str) -> list[str]:
    tables = []
    for metric, label in METRICS.items():
        header, *rows = table(results.scores(env, metric))
        body = _row("th", header) + "".join(_row("td", row) for row in rows)
        title = label[0].upper() + label[1:]
        tables.append(f'<div class="scroll"><table><caption>{title}</caption>{body}</table></div>')
    return tables


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _agent_settings(agents: dict[str, dict[str, Any]]) -> str:
    lines = (
        f"{agent}: " + ", ".join(f"{name}={value}" for name, value in settings.items())
        for agent, settings in agents.items()
    )
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<details><summary>The agents' settings</summary><ul>{items}</ul></details>"


def _figures(results: Results, env: str, problem: dict[str, Any], styles: Any) -> list[str]:
    tasks = Bounds("task", problem["settings"]["task_bounds"], problem["task_units"])
    folder, parts = results.folder / "figures" / folder_name(env), []
    with matplotlib.rc_context(RC), warnings.catch_warnings():
        # Names may be too long for a panel, or in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
        for name, caption, figure in draw(results, env, tasks, styles):
            for kind in ("pdf", "png"):
                content = io.BytesIO()
                figure.savefig(content, format=kind, dpi=160)
                write_bytes(folder / f"{name}.{kind}", content.getvalue())
                figure.set_layout_engine("none")  # laying it out is half the time; once will do
            png = base64.b64encode(content.getvalue()).decode()
            parts.append(
                f'<figure><img width="{figure.get_figwidth() * 110:.0f}" alt="{escape(caption)}" '
                f'src="data:image/png;base64,{png}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )
    return parts
