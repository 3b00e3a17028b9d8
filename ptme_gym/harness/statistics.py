"""Statistics over seeds, as plain functions of arrays."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations, count

import numpy as np
from scipy import stats

from ptme_gym.core.checks import Array

ALPHA = 0.05
#: With ties, a test counts every way to split the runs in two if there are no more than so many.
_EXACT_SPLITS = 20_000
#: The interquartile mean leaves out this share at each end.
_TRIMMED = 0.25


@dataclass(frozen=True)
class Summary:
    """An agent's scores over its seeds. ``interval`` is the IQM's 95% interval."""

    n: int
    median: float
    quartiles: tuple[float, float]
    iqm: float
    interval: tuple[float, float] | None


@dataclass(frozen=True)
class Difference:
    """A two-sided Mann-Whitney U test. ``p`` is corrected for all pairs of agents (Bonferroni)."""

    p: float
    #: False if so few seeds could not have given a significant result, whatever the scores.
    enough_seeds: bool
    #: The agent whose runs more often beat the other's. It need not have the better median.
    higher: str | None = None

    def favours(self, agent: str) -> bool:
        """Whether the agent is significantly the better of the two."""
        return self.significant and self.higher == agent

    @property
    def significant(self) -> bool:
        return self.enough_seeds and self.p < ALPHA

    @property
    def stars(self) -> str:
        return (
            "*" * sum(self.p < cut for cut in (ALPHA, 0.01, 0.001)) if self.significant else "n.s."
        )


def summarize(scores: Array) -> Summary:
    """Median, quartiles, and the interquartile mean with its interval."""
    low, median, high = np.percentile(scores, [25, 50, 75]).tolist()
    iqm, interval = float(stats.trim_mean(scores, _TRIMMED)), None
    if len(scores) > 1:
        margin = _iqm_margin(np.sort(scores))
        interval = iqm - margin, iqm + margin
    return Summary(len(scores), median, (low, high), iqm, interval)


def _iqm_margin(ordered: Array) -> float:
    """Half of the t interval of a trimmed mean (Tukey and McLaughlin, 1963, in Yuen's form).

    A bootstrap interval never leaves the range of the scores, so a few make it far too narrow.
    """
    cut = int(_TRIMMED * len(ordered))
    kept = len(ordered) - 2 * cut
    winsorized = ordered.clip(ordered[cut], ordered[-1 - cut])
    error = math.hypot(*(winsorized - winsorized.mean())) / math.sqrt(kept * (kept - 1))
    return float(stats.t.isf(ALPHA / 2, kept - 1) * error)


def ranking(scores: Mapping[str, Array]) -> list[str]:
    """The agents from the highest median to the lowest; the mean breaks a tie."""
    return sorted(scores, key=lambda name: (-np.median(scores[name]), -np.mean(scores[name])))


def differences(scores: Mapping[str, Array]) -> dict[tuple[str, str], Difference]:
    """The test of each pair of agents, under both orders of their names. Higher is better."""
    n_pairs, found = math.comb(len(scores), 2), {}
    for first, second in combinations(scores, 2):
        one, other = scores[first], scores[second]
        p = min(1.0, _mann_whitney(one, other) * n_pairs)
        ranks = stats.rankdata(np.concatenate([one, other]))
        higher = first if ranks[: len(one)].mean() > ranks.mean() else second
        enough = _can_be_significant(len(one), len(other), n_pairs)
        found[first, second] = found[second, first] = Difference(p, enough, higher)
    return found


def clear_sign(leads: Array) -> int:
    """The sign of the mean of paired differences, or 0 if a t-test does not tell it from zero."""
    if (size := len(leads)) < 2:
        return 0
    leads = leads / (np.abs(leads).max() or 1.0)  # the square of a huge penalty would overflow
    margin = stats.t.isf(ALPHA / 2, size - 1) * leads.std(ddof=1) / math.sqrt(size)
    return int(np.sign(leads.mean())) * bool(abs(leads.mean()) > margin)


def seeds_needed(n_agents: int) -> int:
    """The fewest seeds with which two of so many agents can differ significantly."""
    return next(n for n in count(1) if _can_be_significant(n, n, math.comb(n_agents, 2)))


def _mann_whitney(one: Array, other: Array) -> float:
    """The two-sided p. For a few runs with ties, scipy's normal approximation is too coarse."""
    ranks = stats.rankdata(np.concatenate([one, other]))
    distinct = len(np.unique(ranks))
    if distinct == 1:
        return 1.0
    if distinct == len(ranks) or math.comb(len(ranks), len(one)) > _EXACT_SPLITS:
        return float(stats.mannwhitneyu(one, other).pvalue)
    centred = ranks - ranks.mean()
    sums = np.array(list(combinations(centred, len(one)))).sum(axis=1)
    return float((np.abs(sums) >= abs(centred[: len(one)].sum())).mean())


def _can_be_significant(n_first: int, n_second: int, n_pairs: int) -> bool:
    return 2 / math.comb(n_first + n_second, n_first) * n_pairs < ALPHA
