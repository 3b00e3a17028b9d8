"""Statistics across problems, after Agarwal et al. (NeurIPS 2021) and their library rliable.

An agent's scores are a list with an array over seeds for each problem, and higher is better. Every
problem weighs the same, whatever its number of seeds. Intervals come from a stratified percentile
bootstrap: seeds are drawn again within each problem, and the problems stay.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ptme_gym.core.checks import Array
from ptme_gym.harness.statistics import ALPHA, Difference

Scores = Sequence[Array]

_RESAMPLES = 2_000
_PERCENTILES = (2.5, 97.5)
# With fewer seeds, a bootstrap's 95% interval holds far less often than that.
_INTERVAL_SEEDS = 10
#: A test shuffles often enough for so many draws to lie beyond the border of significance.
_DRAWS_IN_TAIL = 100


@dataclass(frozen=True)
class Estimate:
    """A statistic, or an array of them, with the ends of its 95% interval."""

    value: Array
    low: Array
    high: Array


def has_intervals(scores: Scores) -> bool:
    """Whether there are enough seeds for a bootstrap interval to deserve its name."""
    return min(map(len, scores)) >= _INTERVAL_SEEDS


def mean_ranks(scores: Mapping[str, Scores]) -> dict[str, Estimate]:
    """Each agent's rank by its median, averaged over problems. 1 is best, and ties share."""

    def ranks(*runs: Array) -> Array:
        medians = np.stack([np.median(one, axis=1) for one in runs], axis=1)
        return stats.rankdata(-medians, axis=1)

    found = _estimate(ranks, list(scores.values()))
    return {
        agent: Estimate(found.value[index], found.low[index], found.high[index])
        for index, agent in enumerate(scores)
    }


def performance_profile(scores: Scores, thresholds: Array) -> Estimate:
    """The share of runs whose score is above each threshold."""
    return _estimate(lambda runs: (runs[:, :, None] > thresholds).mean(axis=1), [scores])


def probability_of_improvement(first: Scores, second: Scores) -> Estimate:
    """The chance that a run of one agent beats a run of another on a random one of the problems.

    A tie counts as half.
    """

    def wins(one: Array, other: Array) -> Array:
        return (1 + np.sign(one[:, :, None] - other[:, None, :]).mean(axis=(1, 2))) / 2

    return _estimate(wins, [first, second])


def difference(scores: Mapping[str, Scores], first: str, second: str) -> Difference:
    """Whether one agent's probability of improvement over another differs from a half.

    A bootstrap interval is too narrow to tell with few seeds. This is a two-sided permutation test,
    which shuffles the two agents' runs within each problem, corrected for all pairs of agents.
    """
    rng, n_pairs = np.random.default_rng(0), math.comb(len(scores), 2)
    draws, splits = round(_DRAWS_IN_TAIL * n_pairs / ALPHA), 1
    leads = np.zeros(1 + draws)
    for one, other in zip(scores[first], scores[second], strict=True):
        ranks = stats.rankdata(np.concatenate([one, other]))
        rows = np.tile(ranks - ranks.mean(), (1 + draws, 1))
        rng.permuted(rows[1:], axis=1, out=rows[1:])
        leads += rows[:, : len(one)].sum(axis=1) / (len(one) * len(other))
        splits *= math.comb(len(ranks), len(one))
    p = float((np.abs(leads) >= abs(leads[0]) - 1e-12).mean())
    higher = first if leads[0] > 0 else second
    return Difference(min(1.0, p * n_pairs), 2 * n_pairs / splits < ALPHA, higher)


def _estimate(statistic: Callable[..., Array], agents: list[Scores]) -> Estimate:
    """The mean over problems of a statistic that takes a (draws, seeds) array for each agent."""
    rng, values, resampled = np.random.default_rng(0), [], []
    for runs in zip(*agents, strict=True):
        values.append(statistic(*(one[None] for one in runs))[0])
        resampled.append(statistic(*(rng.choice(one, (_RESAMPLES, len(one))) for one in runs)))
    low, high = np.percentile(np.mean(resampled, axis=0), _PERCENTILES, axis=0)
    return Estimate(np.mean(values, axis=0), low, high)
