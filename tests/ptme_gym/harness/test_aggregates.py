import numpy as np
import pytest
from scipy import stats

from ptme_gym.harness import defaults
from ptme_gym.harness.aggregates import (
    difference,
    mean_ranks,
    performance_profile,
    probability_of_improvement,
)
from ptme_gym.harness.statistics import differences, seeds_needed

#: (problems, seeds) scores with ties.
FIRST, SECOND = np.random.default_rng(0).normal([[[0.6]], [[0.4]]], 0.2, (2, 4, 8)).round(1)


def scipy_s_interval(samples, statistic):
    """Each sample is drawn again by itself, which is the stratified bootstrap."""
    found = stats.bootstrap(samples, statistic, method="percentile", random_state=1)
    return pytest.approx(tuple(found.confidence_interval), abs=0.02)


def test_the_probability_of_improvement_is_the_mean_mann_whitney_statistic():
    def mean_u(*samples, axis=-1):
        pairs = zip(samples[:4], samples[4:], strict=True)
        tests = [stats.mannwhitneyu(x, y, axis=axis, method="asymptotic") for x, y in pairs]
        return np.mean([test.statistic for test in tests], axis=0) / 64

    found = probability_of_improvement(FIRST, SECOND)
    assert found.value == pytest.approx(mean_u(*FIRST, *SECOND))
    assert (found.low, found.high) == scipy_s_interval((*FIRST, *SECOND), mean_u)
    assert probability_of_improvement(FIRST, FIRST).value == 0.5


def test_a_profile_is_the_share_of_runs_strictly_above_each_threshold():
    found = performance_profile(FIRST, np.array([-9, 0.5, 9]))
    np.testing.assert_allclose(found.value, [1, (FIRST > 0.5).mean(), 0])
    assert (found.low[1], found.high[1]) == scipy_s_interval(
        tuple(FIRST), lambda *samples, axis: (np.array(samples) > 0.5).mean(axis=(0, -1))
    )


def test_every_problem_weighs_the_same_whatever_its_seeds():
    assert performance_profile([np.ones(9), np.zeros(1)], np.array([0.5])).value == 0.5


def test_ties_share_a_rank():
    scores = {"a": [[3, 3], [1, 1]], "b": [[2, 2], [1, 1]], "c": [[1, 1], [0, 0]]}
    ranks = mean_ranks({agent: np.array(values) for agent, values in scores.items()})
    assert [(r.value, r.low, r.high) for r in ranks.values()] == [(x,) * 3 for x in (1.25, 1.75, 3)]


def test_the_default_seeds_can_tell_the_default_agents_apart_even_with_ties():
    assert seeds_needed(len(defaults.COMPARED_AGENTS)) <= defaults.SEEDS
    runs = np.array([0.0, 0.0, 0.1, 0.2, 0.3, 0.4])
    test = differences({name: runs + place for place, name in enumerate("abcde")})["a", "b"]
    assert test.significant and test.p == pytest.approx(10 * 2 / 924)


def test_the_test_across_problems_is_the_sign_test_for_one_seed_and_mann_whitney_for_one_problem():
    wins = np.array([[1.0]] * 7 + [[-1.0]] * 2)
    found = difference({"a": wins, "b": 0 * wins}, "b", "a")
    assert found.p == pytest.approx(stats.binomtest(7, 9).pvalue, abs=0.02) and found.higher == "a"
    one, other = np.random.default_rng(0).normal([[0.0], [1.0]], 1, (2, 7))
    found = difference({"a": [one], "b": [other]}, "a", "b")
    assert found.p == pytest.approx(stats.mannwhitneyu(one, other).pvalue, abs=0.02)
