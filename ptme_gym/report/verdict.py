"""One problem's findings in words: who got there first, who ended best, and how surely."""

from collections.abc import Mapping, Sequence

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import ALPHA, differences, seeds_needed
from ptme_gym.plots.style import plain_number
from ptme_gym.report.comparison import Comparison
from ptme_gym.report.measure import Measure
from ptme_gym.report.targets import Race, races

UNTESTED = (
    "No policy was tested, so the agents cannot be ranked. For that, run the study in a new folder "
    "with some --test-tasks and --policy-tests."
)


def findings(comparison: Comparison) -> list[str]:
    """The answer in paragraphs: who needs the fewest evaluations, who follows, who ends best."""
    if not comparison.is_tested:
        return [UNTESTED]
    measure, texts = comparison.measure, []
    for race in races(comparison)[:1]:
        texts += [_first(race, measure), _followers(race, comparison.settings["budget"])]
    return [*filter(None, texts), verdict(comparison.finals, measure)]


def verdict(values: Mapping[str, Array], measure: Measure) -> str:
    """A few sentences on the runs' final values."""
    best, *others = measure.ranking(values)
    top = measure.text(float(np.median(values[best])))
    name = f"median {measure.name}" if measure.is_score else measure.name
    if not others:
        return f"{best}, the only agent, ends with {_a(name)} of {top}."
    second = measure.text(float(np.median(values[others[0]])))
    most = "best" if measure.is_score else "highest" if measure.sign > 0 else "lowest"
    if top == second:
        text = f"{best} and {others[0]} end level, with the {most} {name}, {top}."
    else:
        text = f"{best} ends with the {most} {name}, {top}, against {second} for {others[0]}."
    return f"{text} {_certainty(values, best, others)}"


def setting(comparison: Comparison) -> str:
    """The size of the experiment."""
    counts = [len(runs) for runs in comparison.column("seed").values()]
    seeds = " to ".join(map(str, sorted({min(counts), max(counts)})))
    text = "One seed" if max(counts) == 1 else f"Medians of {seeds} seeds"
    text += f", with {comparison.settings['budget']:,} evaluations a run"
    tasks = f" and {comparison.settings['n_test_tasks']:,} test tasks" * comparison.is_tested
    return f"{text}{tasks}."


def listed(names: Sequence[str]) -> str:
    """Names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def target_text(race: Race, measure: Measure) -> str:
    """A target, without the zeros that its rounding leaves."""
    return plain_number(race.target, measure.digits or 6)


def _first(race: Race, measure: Measure) -> str:
    winners = race.winners
    goal = f"{_a(measure.name)} of {target_text(race, measure)}"
    if not measure.is_score:
        goal += " or more" if measure.sign > 0 else " or less"
    if len(race.needs) == 1:
        return f"{winners[0]} reaches {goal} within {race.fewest:,} evaluations."
    if len(winners) > 1:
        return (
            f"{listed(winners)} reach {goal} at the same test, within {race.fewest:,} evaluations."
        )
    return f"{winners[0]} needs the fewest evaluations: it reaches {goal} within {race.fewest:,}."


def _followers(race: Race, budget: int) -> str:
    sentences = []
    later = [
        (agent, need) for agent, need in race.needs.items() if need and need.within > race.fewest
    ]
    for agent, need in later[:1]:
        least = need.above // race.fewest  # this holds wherever between their tests they got there
        about = f", about {need.within / race.fewest:,.0f} times as many (at least {least:,})"
        sentences.append(f"{agent} needs {need.within:,}{about if least > 1 else ''}.")
    if never := [agent for agent, need in race.needs.items() if need is None]:
        sentences.append(
            f"{listed(never)} {'do' if never[1:] else 'does'} not get there in {budget:,}."
        )
    return " ".join(sentences)


def _certainty(values: Mapping[str, Array], best: str, others: list[str]) -> str:
    tests = differences(values)
    if not any(tests[best, other].enough_seeds for other in others):
        return (
            "There are too few seeds for any difference to be significant: "
            f"{len(values)} agents need at least {seeds_needed(len(values))}."
        )
    unsure = [other for other in others if not tests[best, other].significant]
    if not unsure:
        worst = max(tests[best, other].p for other in others)
        return f"Its lead over every other agent is significant (corrected p <= {worst:.2g})."
    if len(unsure) == len(others):
        return f"No difference from {best} is significant (at {ALPHA})."
    return f"The lead of {best} is significant (at {ALPHA}), except over {listed(unsure)}."


def _a(name: str) -> str:
    return f"an {name}" if name[0] in "aeiou" else f"a {name}"
