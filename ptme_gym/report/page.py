"""``report.html``: one page with everything inside it, and its figures as PNG and PDF."""

from functools import partial
from html import escape
from pathlib import Path

from ptme_gym.core.files import write_bytes
from ptme_gym.core.naming import folder_name
from ptme_gym.harness.results import REPORT, Results
from ptme_gym.plots.style import Styles, agent_styles
from ptme_gym.report import figures, html, tables
from ptme_gym.report.comparison import Comparison, read_comparisons, version_notice
from ptme_gym.report.measure import COVERAGE
from ptme_gym.report.overview import Overview
from ptme_gym.report.verdict import fairness, findings, setting, verdict
from ptme_gym.scores.coverage import coarse_grid_notice

_METHOD = """<h2>How to read this</h2>
<p>All policies are tested on the same tasks. The <em>inference score</em> is their mean
fitness there, on a scale from 0 to 1. A problem that names no such scale shows the <em>mean
fitness</em> itself, and its <em>regret</em> is the distance from the best that can be reached.</p>
<p>Agents race to a <em>target</em> that at least two of them reach: the runner-up's final median,
slightly eased. An agent has reached it at the first test from which on its median over seeds is as
good. It may have got there sooner, between two tests, and
<code>--policy-tests</code> adds more. A lead counts only if the runs' own arrivals differ
significantly.</p>
<p>The <em>MR-QD-Score</em> is the mean, over many resolutions, of the best normalised fitness that
the search found in each cell of the task space; an empty cell counts 0. The IQM is the
interquartile mean over seeds, with Tukey and McLaughlin's t interval. Each p is from a two-sided
Mann-Whitney U test, multiplied by the number of pairs of agents (Bonferroni).</p>
<p>Across problems, brackets hold 95% intervals from a stratified bootstrap over seeds, which says
nothing of other problems than these. With under 10 seeds it is too narrow, and left out.
The p there is from a permutation test, corrected in the same way.
<em>Normalised regret</em> is 1 minus the inference
score, or the regret as a share of that of the poorest median at any test. The figures are also in
the folder <code>figures</code>, as PNG and PDF.</p>"""


def write_page(results: Results) -> Path:
    """Write the page and the figures of a study."""
    comparisons, folder = read_comparisons(results), results.folder / "figures"
    styles = agent_styles(agent for one in comparisons for agent in one.problem["agents"])
    several = len(comparisons) > 1
    parts = _notices(results) if comparisons else [html.paragraph("No run has finished.")]
    if several:
        parts += [*_overview(Overview(comparisons), styles, folder), _contents(comparisons)]
    for number, one in enumerate(comparisons):
        parts += [f'<h2 id="env-{number}">{escape(one.env)}</h2>'] * several
        parts += _problem(one, styles, folder / folder_name(one.env), folded=several)
    parts += [*_failures(results), _METHOD]
    title = "Agents compared" + (f" on {comparisons[0].env}" if len(comparisons) == 1 else "")
    write_bytes(results.folder / REPORT, html.document(title, parts).encode())
    return results.folder / REPORT


def _notices(results: Results) -> list[str]:
    """What a reader must know before believing the rest."""
    texts = [version_notice(results), *results.notices]
    if count := len(results.failures):
        texts.append(f"Failed runs, which are missing from all results: {count}. See the end.")
    return [html.panel("notice", filter(None, texts))] if any(texts) else []


def _overview(overview: Overview, styles: Styles, folder: Path) -> list[str]:
    if not overview.exists:
        return []
    (profile,) = html.figures(figures.performance_profiles(overview.regrets(), styles), folder)
    return [
        html.panel("verdict", overview.findings()),
        html.side_by_side(html.table(overview.standings()), profile),
        html.table(overview.needs(), "Evaluations to each problem's target"),
        html.folded(
            "The probability that a row's agent beats a column's", [html.table(overview.chances())]
        ),
    ]


def _contents(comparisons: list[Comparison]) -> str:
    links = (f'<a href="#env-{n}">{escape(one.env)}</a>' for n, one in enumerate(comparisons))
    return f"<p>Each problem: {', '.join(links)}</p>"


def _problem(comparison: Comparison, styles: Styles, folder: Path, *, folded: bool) -> list[str]:
    """The answer and the learning curve, then the details."""
    shown = partial(html.figures, folder=folder)
    answer, sizes = html.panel("verdict", findings(comparison)), _setting(comparison)
    if not comparison.is_tested:
        return [answer, html.table(tables.untested(comparison)), sizes, _agents(comparison)]
    measure, coverage = comparison.measure, comparison.column(COVERAGE.column)
    standings = html.table(tables.standings(comparison)) + sizes
    opening = html.side_by_side(*shown(figures.learning_curve(comparison, styles)), standings)
    coarse = coarse_grid_notice(comparison.settings["cells"], len(comparison.task_bounds.free))
    details = [
        html.table(tables.more_targets(comparison), "Evaluations to easier targets"),
        "<h3>The final policies</h3>",
        html.table(tables.over_seeds(comparison.finals, measure), f"The {measure.label}"),
        html.side_by_side(*shown(figures.of_policies(comparison, styles))),
        "<h3>What the searches found</h3>",
        html.paragraph((coarse or verdict(coverage, COVERAGE)) + _scale(comparison)),
        html.table(tables.over_seeds(coverage, COVERAGE), f"The {COVERAGE.label}"),
        html.side_by_side(*shown(figures.of_searches(comparison, styles))),
        _agents(comparison),
    ]
    return [
        answer,
        opening,
        *([html.folded("More tables and figures", details)] if folded else details),
    ]


def _setting(comparison: Comparison) -> str:
    return "".join(
        map(html.small, [setting(comparison), *fairness(comparison), *comparison.failures()])
    )


def _scale(comparison: Comparison) -> str:
    text = f" Its cells are {'a grid' if comparison.settings['cells'] == 'grid' else 'CVT cells'}."
    if sampled := comparison.problem.get("sampled_bounds"):
        text += (
            f" Here a fitness of {sampled[0]:.6g} scores 0 and one of {sampled[1]:.6g} scores 1, "
            "as set by a fixed random sample. Scores above 1 beat that sample."
        )
    return text


def _agents(comparison: Comparison) -> str:
    lines = (
        f"{agent}: " + ", ".join(f"{name}={value}" for name, value in settings.items())
        for agent, settings in comparison.problem["agents"].items()
    )
    return html.folded("The agents' settings", map(html.paragraph, lines))


def _failures(results: Results) -> list[str]:
    texts = (f"{f.agent} on {f.env}, seed {f.seed}: {f.error}" for f in results.failures)
    parts = [f"<pre>{escape(text)}</pre>" for text in texts]
    return ["<h2>Failed runs</h2>", *parts] if parts else []
