"""One problem's tables, as rows of text. The first row of each is its header."""

from collections.abc import Mapping

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import Difference, Summary, differences, summarize
from ptme_gym.plots.style import percent, plain_number
from ptme_gym.report.comparison import Comparison
from ptme_gym.report.measure import Measure
from ptme_gym.report.targets import races
from ptme_gym.report.verdict import need_text, target_text

Table = list[list[str]]

_REGRET_DIGITS, _UNTESTED_DIGITS = 3, 4
#: More targets than this make a table too wide to read.
_MAX_TARGETS = 5


def standings(comparison: Comparison) -> Table:
    """For each agent: the evaluations to the shared target, and where it ends."""
    measure, agents = comparison.measure, list(comparison.finals)
    medians = [float(np.median(runs)) for runs in comparison.finals.values()]
    columns = {"agent": agents}
    for race in races(comparison)[:1]:
        heading = f"evaluations to {target_text(race, measure)}"
        columns[heading] = [need_text(race, agent) for agent in agents]
    columns[f"final {measure.label}"] = [measure.text(median) for median in medians]
    if measure.shows_regret:
        columns["regret"] = [
            plain_number(float(measure.regret(m)), _REGRET_DIGITS) for m in medians
        ]
    if comparison.has_limits:
        shares = comparison.column("feasible_share")
        columns["feasible"] = [percent(np.median(shares[agent])) for agent in agents]
    return _from_columns(columns | _steps(comparison, agents))


def more_targets(comparison: Comparison) -> Table:
    """The evaluations to each target, or no rows if there is only the one of ``standings``."""
    found = races(comparison)
    if len(found) < 2:
        return []
    picks = np.unique(np.linspace(0, len(found) - 1, _MAX_TARGETS).round().astype(int))
    columns = {"agent": list(comparison.finals)}
    for race in (found[pick] for pick in picks):
        heading = f"to {target_text(race, comparison.measure)}"
        columns[heading] = [need_text(race, agent) for agent in comparison.finals]
    return _from_columns(columns)


def over_seeds(values: Mapping[str, Array], measure: Measure) -> Table:
    """The spread of each agent's final values, best first, and its test against the first."""

    def span(pair: tuple[float, float] | None) -> str:
        return " to ".join(map(measure.text, pair or ()))

    order, tests = measure.ranking(values), differences(measure.oriented(values))
    rows = [["agent", "seeds", "median", "quartiles", "IQM", "95% interval", "p against the first"]]
    for agent in order:
        summary, test = summarize(values[agent]), tests.get((order[0], agent))
        p = p_text(test, agent) if test else ""
        centre = [
            measure.text(summary.median),
            quartiles(measure, summary),
            measure.text(summary.iqm),
        ]
        rows.append([agent, str(summary.n), *centre, span(summary.interval), p])
    return rows


def quartiles(measure: Measure, summary: Summary) -> str:
    """The middle half of the seeds' values. A single seed has none."""
    return " to ".join(map(measure.text, summary.quartiles)) if summary.n > 1 else ""


def p_text(test: Difference, agent: str) -> str:
    """An agent's test against the best one."""
    return f"{test.p:.2g} {stars_text(test, agent)}" if test.enough_seeds else "few seeds"


def stars_text(test: Difference, agent: str) -> str:
    """The stars of that test. The best median may lose run against run, and this says so."""
    return (test.stars + " (better)" * test.favours(agent)) * test.enough_seeds


def untested(comparison: Comparison) -> Table:
    """What is known of runs without tests. Their own evaluations include their exploration."""
    closing, seconds = comparison.closing_fitness(), comparison.column("seconds")
    better = "lower" if comparison.settings["minimize"] else "higher"
    medians = [float(np.median(values)) for values in closing.values()]
    columns = {
        "agent": list(closing),
        "seeds": [str(len(values)) for values in closing.values()],
        f"mean fitness in the last tenth of the search ({better} is better)": [
            "" if np.isnan(median) else plain_number(median, _UNTESTED_DIGITS) for median in medians
        ],
    }
    if comparison.has_limits:
        columns["feasible there"] = [
            percent(np.median([run["closing"]["feasible_share"] for run in runs]))
            for runs in comparison.stored.values()
        ]
    columns["seconds"] = [f"{np.median(seconds[agent]):.1f}" for agent in closing]
    return _from_columns(columns | _steps(comparison, list(closing)))


def _steps(comparison: Comparison, agents: list[str]) -> dict[str, list[str]]:
    """A column of the steps in a run's episodes, if some agent learns from single steps."""
    steps = {agent: runs.astype(float) for agent, runs in comparison.column("n_steps").items()}
    cells = ["" if np.isnan(steps[a]).any() else f"{np.median(steps[a]):,.0f}" for a in agents]
    return {"steps": cells} if any(cells) else {}


def _from_columns(columns: dict[str, list[str]]) -> Table:
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]
