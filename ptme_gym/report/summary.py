"""A study as data for a paper: its summary as CSV and LaTeX, and its curves as CSV."""

from pathlib import Path
from typing import Any

import numpy as np

from ptme_gym.core.files import write_bytes
from ptme_gym.harness.results import CURVES, LATEX, SUMMARY, Results, as_csv, columns_of
from ptme_gym.harness.statistics import ALPHA, differences, summarize
from ptme_gym.plots.style import percent
from ptme_gym.report import latex
from ptme_gym.report.comparison import Comparison, read_comparisons

_FIRST_COLUMNS = ("env", "agent", "seeds", "budget", "policy", "trials")
_MEDIANS = ("inference_score", "mr_qd_score", "mean_fitness", "feasible_share", "seconds")
_POLICIES = {True: "distilled", False: "own", None: None}
_LATEX_HEAD = "% Written by ptme-gym. Put it in a table with \\input.\n"
_LIMIT_NOTES = (
    "In brackets: the median share of feasible test tasks.",
    "A test task with a broken limit counts as the worst.",
)


def write_curves(results: Results) -> None:
    """Write ``curves.csv``."""
    columns = {name: values.tolist() for name, values in results.curves().items()}
    _write(results.folder / CURVES, as_csv(columns), "env,agent,seed,evaluations,seconds,")


def write_summary(results: Results) -> None:
    """Write ``summary.csv``, with a row for each problem and agent."""
    rows = [row for comparison in read_comparisons(results) for row in _rows(comparison)]
    columns = columns_of(rows) or {name: [] for name in _FIRST_COLUMNS}
    _write(results.folder / SUMMARY, as_csv(columns), ",".join(_FIRST_COLUMNS))


def write_latex(results: Results) -> None:
    """Write ``summary.tex``: each agent's median and quartiles on each problem."""
    comparisons = read_comparisons(results)
    agents = list(dict.fromkeys(agent for one in comparisons for agent in one.stored))
    distilled = {a for one in comparisons for a in one.stored if one.is_distilled(a)}
    names = [latex.escaped(agent) + r"$^\dagger$" * (agent in distilled) for agent in agents]
    rows = [["", *names]]
    for one in comparisons:
        cells = _cells(one)
        rows.append([_heading(one), *(cells.get(agent, "--") for agent in agents)])
    if len(agents) > len(comparisons) > 0:  # a page has more room for rows than for columns
        rows = [list(column) for column in zip(*rows, strict=True)]
    notes = _notes(comparisons) + [r"$^\dagger$A distilled policy."] * bool(distilled)
    content = _LATEX_HEAD + latex.tabular(rows, notes)
    _write(results.folder / LATEX, content.encode(), _LATEX_HEAD.strip())


def _rows(comparison: Comparison) -> list[dict[str, Any]]:
    rows = {}
    for agent, runs in comparison.stored.items():
        trials = (comparison.tuning(agent) or {}).get("trials", 0)
        policy, budget = _POLICIES[comparison.is_distilled(agent)], comparison.settings["budget"]
        first = comparison.env, agent, len(runs), budget, policy, trials
        rows[agent] = dict(zip(_FIRST_COLUMNS, first, strict=True))
    if comparison.is_tested:
        measure, finals = comparison.measure, comparison.finals
        tests, top = differences(measure.oriented(finals)), next(iter(finals))
        for agent, values in finals.items():
            summary, test = summarize(values), tests.get((top, agent))
            rows[agent] |= {
                "measure": measure.column,
                "median": summary.median,
                "lower_quartile": summary.quartiles[0],
                "upper_quartile": summary.quartiles[1],
                "iqm": summary.iqm,
                "iqm_low": summary.interval and summary.interval[0],
                "iqm_high": summary.interval and summary.interval[1],
                "p_against_first": test.p if test and test.enough_seeds else None,
            }
    for name in _MEDIANS:
        for agent, values in comparison.column(name).items():
            median = float(np.median(values.astype(float)))
            rows[agent][name] = None if np.isnan(median) else median
    return [rows[agent] for agent in (comparison.finals if comparison.is_tested else rows)]


def _heading(comparison: Comparison) -> str:
    """A problem's name. An arrow shows a mean fitness, and which way is better."""
    name, measure = latex.escaped(comparison.env), comparison.measure
    if measure.is_score:
        return name
    return name + (r" $\uparrow$" if measure.sign > 0 else r" $\downarrow$")


def _cells(comparison: Comparison) -> dict[str, str]:
    if not comparison.is_tested:
        return {}
    measure, (top, *others), cells = comparison.measure, comparison.finals, {}
    tests = differences(measure.oriented(comparison.finals))
    for agent, values in comparison.finals.items():
        summary = summarize(values)
        median, low, high = (
            latex.number(measure.text(x)) for x in (summary.median, *summary.quartiles)
        )
        if agent == top and others and all(tests[top, other].favours(top) for other in others):
            median = rf"{{\boldmath{median}}}"
        cells[agent] = median + rf" {{\scriptsize({low}, {high})}}" * (summary.n > 1)
        if comparison.has_limits:
            share = percent(np.median(comparison.column("feasible_share")[agent]))
            cells[agent] += rf" {{\scriptsize[{latex.escaped(share)}]}}"
    return cells


def _notes(comparisons: list[Comparison]) -> list[str]:
    if not comparisons:
        return []
    agents = [(one, agent) for one in comparisons for agent in one.stored]
    seeds = _span([len(one.stored[agent]) for one, agent in agents])
    budget = _span([one.settings["budget"] for one in comparisons])
    trials = _span([(one.tuning(agent) or {}).get("trials", 0) for one, agent in agents])
    has_fitness = not all(one.measure.is_score for one in comparisons)
    has_limits = any(one.has_limits and one.is_tested for one in comparisons)
    return [
        f"Inference score{', or by an arrow mean fitness' * has_fitness}: median (quartiles).",
        *(_LIMIT_NOTES if has_limits else ()),
        f"Seeds: {seeds}. Evaluations: {budget}. Tuning trials: {trials}.",
        f"Bold: better than each other agent (corrected $p<{ALPHA}$).",
    ]


def _span(counts: list[int]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _write(path: Path, content: bytes, beginning: str) -> None:
    """A study of an earlier release may hold the user's own file of such a name."""
    if path.is_file() and not path.read_bytes().lstrip(b"\xef\xbb\xbf").startswith(
        beginning.encode()
    ):
        raise FileExistsError("it is a file of your own, so move it away first")
    write_bytes(path, content)
