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
_DISTILLED = "Distilled, by fitting our network to the best evaluations"
_OWN_POLICY = "Tested by a policy of its own"
_TUNED = "Tuned with {trials} trials each, of {seeds} other seeds and {budget:,} evaluations a run"


def findings(comparison: Comparison) -> list[str]:
    """The answer in paragraphs: who needs the fewest evaluations, who follows, who ends best."""
    if not comparison.is_tested:
        return [UNTESTED]
    measure, texts = comparison.measure, []
    for race in races(comparison)[:1]:
        texts += _race(race, measure, comparison.settings["budget"])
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
    tests = differences(measure.oriented(values))
    unsure = [other for other in others if not tests[best, other].favours(best)]
    text = f"{best} ends with the {most} {name}, {top}, against {second} for {others[0]}"
    if not unsure:
        p = max(tests[best, other].p for other in others)
        return f"{text}. Its lead over every other agent is significant (corrected p <= {p:.2g})."
    if rivals := [other for other in unsure if tests[best, other].significant]:
        return f"{text}, but run against run it loses significantly to {and_list(rivals)}."
    if top == second and others[0] in unsure:
        text = f"{best} and {others[0]} end level, with the {most} {name}, {top}."
    else:
        text += f", but {may_be_chance(unsure)}."
    if not any(tests[best, other].enough_seeds for other in others):
        return (
            f"{text} There are too few seeds for any difference to be significant: "
            f"{len(values)} agents need at least {seeds_needed(len(values))}."
        )
    if len(unsure) == len(others):
        return f"{text} No difference from {best} is significant (at {ALPHA})."
    sure = [other for other in others if other not in unsure]
    return f"{text} The lead of {best} over {and_list(sure)} is significant (at {ALPHA})."


def setting(comparison: Comparison) -> str:
    """The size of the experiment."""
    counts = [len(runs) for runs in comparison.column("seed").values()]
    seeds = " to ".join(map(str, sorted({min(counts), max(counts)})))
    text = "One seed" if max(counts) == 1 else f"Medians of {seeds} seeds"
    text += f", with {comparison.settings['budget']:,} evaluations a run"
    tasks = f" and {comparison.settings['n_test_tasks']:,} test tasks" * comparison.is_tested
    limits = " A test task with a broken limit counts as the worst." * comparison.has_limits
    return f"{text}{tasks}.{limits * comparison.is_tested}"


def fairness(comparison: Comparison) -> list[str]:
    """What differs between the agents besides their methods: their policies and their tuning."""
    agents, texts = list(comparison.stored), []
    for text, is_distilled in ((_DISTILLED, True), (_OWN_POLICY, False)):
        if names := [agent for agent in agents if comparison.is_distilled(agent) is is_distilled]:
            texts += [f"{text}: {and_list(names)}."] * comparison.is_tested
    groups: dict[str, list[str]] = {}
    for agent in agents:
        how = comparison.tuning(agent)
        text = _TUNED.format(**how) if how else "Not tuned"
        groups.setdefault(text, []).append(agent)
    if set(groups) != {"Not tuned"}:
        texts += [f"{text}: {and_list(names)}." for text, names in groups.items()]
        texts += ["So this is no comparison with equal tuning."] * (len(groups) > 1)
    return [" ".join(texts)] * bool(texts)


def and_list(names: Sequence[str]) -> str:
    """Names as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def target_text(race: Race, measure: Measure) -> str:
    """A target, without the zeros that its rounding leaves."""
    return plain_number(race.target, measure.digits or 6)


def need_text(race: Race, agent: str) -> str:
    """The test by which an agent reached a target."""
    need = race.needs[agent]
    return f"{need.within:,}" if need else "not reached"


def may_be_chance(rivals: Sequence[str]) -> str:
    """The reserve with which to name a leader that no test has shown to be ahead of some rivals."""
    return f"its lead over {and_list(rivals)} may be chance"


def _race(race: Race, measure: Measure, budget: int) -> list[str]:
    """Who is first and who follows. Only a significant lead is stated as a fact."""
    winners, outrun, fewest = race.winners, race.outrun, f"{race.fewest:,}"
    unsure = [f"{a} ({need_text(race, a)})" for a in race.needs if a not in (*winners, *outrun)]
    goal = f"{_a(measure.name)} of {target_text(race, measure)}"
    if not measure.is_score:
        goal += " or more" if measure.sign > 0 else " or less"
    if winners[1:]:
        first = f"{and_list(winners)} reach {goal} at the same test, within {fewest} evaluations."
        first += f" That {and_list(unsure)} took longer may be chance." if unsure else ""
    elif outrun and not unsure:
        first = f"{winners[0]} needs the fewest evaluations: it reaches {goal} within {fewest}."
    else:
        first = f"{winners[0]} reaches {goal} within {fewest} evaluations"
        first += f", but {may_be_chance(unsure)}." if unsure else "."
    followers = []
    for agent, need in [(a, need) for a, need in race.needs.items() if need and a in outrun][:1]:
        least = need.above // race.fewest  # this holds wherever between their tests they got there
        about = f", about {need.within / race.fewest:,.0f} times as many (at least {least:,})"
        followers.append(f"{agent} needs {need.within:,}{about if least > 1 else ''}.")
    if never := [agent for agent in outrun if race.needs[agent] is None]:
        verb = "do" if never[1:] else "does"
        followers.append(f"{and_list(never)} {verb} not get there in {budget:,}.")
    return [first, " ".join(followers)]


def _a(name: str) -> str:
    return f"an {name}" if name[0] in "aeiou" else f"a {name}"
