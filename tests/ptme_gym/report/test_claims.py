"""Where agents do not differ, the reports may say that they do in about 5% of studies at most."""

import re
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from ptme_gym.plots.style import agent_styles
from ptme_gym.report import figures
from ptme_gym.report.comparison import Curve
from ptme_gym.report.measure import INFERENCE, Measure
from ptme_gym.report.overview import Overview
from ptme_gym.report.tables import over_seeds
from ptme_gym.report.verdict import findings, verdict

COST = Measure("mean_fitness", "mean fitness", sign=-1.0, digits=4)
TESTS = np.array([100.0, 300, 1_000, 3_000, 10_000])
MEANS = np.array([0.5, 0.8, 0.88, 0.9, 0.9])
#: How a run's five tests scatter: each by itself, by one offset, or on a few tied values.
NOISES = {
    "independent": lambda rng, seeds: rng.normal(0, 0.02, (seeds, 5)),
    "persistent": lambda rng, seeds: 0.02 * rng.standard_t(2, (seeds, 1)) * np.ones(5),
    "tied": lambda rng, seeds: -0.1 * rng.integers(0, 2, (seeds, 5)),
}
#: A sentence claims a difference unless it is one of these. So a new sentence counts as a claim.
NO_CLAIM = re.compile(
    "may be chance|by chance|does not show|at the same test|end level|too few seeds"
    "|No difference|tested by itself"
)


def comparison(runs, measure=INFERENCE):
    order = measure.ranking({name: y[:, -1] for name, y in runs.items()})
    return SimpleNamespace(
        is_tested=True,
        measure=measure,
        settings={"budget": 10_000},
        finals={name: runs[name][:, -1] for name in order},
        learning_curves=lambda: {name: Curve(TESTS, runs[name]) for name in order},
    )


def claims(texts):
    sentences = [one for text in texts for one in re.split(r"(?<=\.) ", text)]
    return [one for one in sentences if not NO_CLAIM.search(one)]


def false_claims(studies, agents, seeds, noise, problems=1):
    """The share of studies among equal agents in which each part of the answer claims a lead."""
    rng, counts = np.random.default_rng(0), Counter()
    for _ in range(studies):
        found = [
            comparison({name: MEANS + NOISES[noise](rng, seeds) for name in "abcdefgh"[:agents]})
            for _ in range(problems)
        ]
        if problems > 1:
            counts["across problems"] += bool(claims(Overview(found).findings()))
        else:
            *race, end = findings(found[0])
            counts.update(race=bool(claims(race)), end=bool(claims([end])))
    return {part: count / studies for part, count in counts.items()}


@pytest.mark.parametrize(
    ("agents", "seeds", "noise", "problems"),
    [(2, 5, "independent", 1), (2, 6, "tied", 1), (3, 6, "persistent", 1), (2, 3, "tied", 3)],
)
def test_equal_agents_are_rarely_told_apart(agents, seeds, noise, problems):
    # At a true rate of 5%, 150 studies give over 10% less than once in a hundred times.
    assert max(false_claims(150, agents, seeds, noise, problems).values()) <= 0.1


@pytest.mark.parametrize("measure", [INFERENCE, COST])
def test_a_real_lead_is_claimed_although_every_run_arrives_at_one_of_two_tests(measure):
    rng = np.random.default_rng(0)
    runs = {"slow": MEANS - 0.05, "quick": MEANS}
    runs = {name: measure.sign * rng.normal(y, 0.01, (6, 5)) for name, y in runs.items()}
    found = comparison(runs, measure)
    first, *_, end = findings(found)
    assert first.startswith("quick needs the fewest") and "every other agent is significant" in end
    assert Overview([found, found]).findings()[0].startswith("quick does best")


@pytest.mark.parametrize("measure", [INFERENCE, COST])
def test_the_better_median_is_not_credited_with_a_test_that_it_loses(measure):
    erratic = np.r_[np.linspace(0.70, 0.71, 13), np.linspace(0.1, 0.2, 12)]
    steady = np.r_[np.linspace(0.68, 0.69, 13), np.linspace(0.9, 1.0, 12)]
    values = {"erratic": measure.sign * erratic, "steady": measure.sign * steady}
    text = verdict(values, measure)
    assert text.startswith("erratic ends") and text.endswith("loses significantly to steady.")
    assert over_seeds(values, measure)[2][-1].endswith("(better)")


def test_one_seed_has_no_quartiles():
    header, several, one = over_seeds({"a": np.array([0.8, 0.9]), "b": np.array([0.5])}, INFERENCE)
    at = header.index("quartiles")
    assert " to " in several[at]
    assert not one[at]


@pytest.mark.parametrize(("lead", "is_best"), [(0.001, False), (0.5, True)])
def test_a_figure_calls_an_agent_best_only_if_the_text_does(lead, is_best):
    runs = np.linspace(0.1, 0.4, 6)
    values = {"a": runs + lead, "b": runs}
    labels = figures._runs(values, INFERENCE, agent_styles(values)).figure().axes[0].texts
    assert ("best" in [label.get_text() for label in labels]) == is_best
    assert ("may be chance" not in verdict(values, INFERENCE)) == is_best


@pytest.mark.parametrize(("seeds", "has_interval"), [(3, False), (10, True)])
def test_a_few_seeds_get_no_bootstrap_interval(seeds, has_interval):
    rng = np.random.default_rng(0)
    found = comparison({name: rng.normal(MEANS, 0.01, (seeds, 5)) for name in "ab"})
    assert (" to " in Overview([found, found]).standings()[2][2]) == has_interval


def test_a_tie_in_mean_rank_is_no_lead():
    found = [
        comparison({name: (MEANS - 0.1 * place)[None] for place, name in enumerate(order)})
        for order in ("abc", "bac")
    ]
    first = Overview(found).findings()[0]
    assert first.startswith("a and b end level") and first.endswith("a over c may be chance.")
