"""The policy leaves the start only once the experts have beaten it on the same tasks."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes.items import Items
from ptme_gym.core.checks import Array

# This share of the pairs are checks. It has halved after so many of them, and has this floor.
_SHARE, _HALF_TIME, _LEAST_SHARE = 0.2, 64, 0.02
# Experts change, so only the latest quarter of the checks count, within this range.
_WINDOW = (4, 256)
# The t-statistic at which the experts are ahead. One lucky task among ties gives 1.
_AHEAD = 1.25
# At this one, over at least so many checks, they have won for good and the checks end.
_WON, _MIN_CHECKS = 4.0, 8


@dataclass
class _Results(Items):
    """``key`` is an evaluation's advantage over the baseline."""


class Safeguard:
    """Compares the start with the experts' answers. It is ``over`` if there is no start."""

    def __init__(self, over: bool, n_checks: int = 0) -> None:
        self.over, self.n_checks = over, n_checks
        self.of_start, self.of_experts = _Results(np.zeros(0)), _Results(np.zeros(0))

    def choose(self, n: int, rng: np.random.Generator) -> Array:
        """Which of the next ``n`` pairs are to be checks."""
        share = max(_SHARE * _HALF_TIME / (_HALF_TIME + self.n_checks), _LEAST_SHARE)
        return rng.random(n) < share

    def learn(self, advantages: Array) -> None:
        """Take in checks, (n, 2): the start's result, then the experts'; NaN if not tried."""
        self.n_checks += len(advantages)
        window = np.clip(self.n_checks // 4, *_WINDOW)
        for results, column in zip((self.of_start, self.of_experts), advantages.T, strict=True):
            results.key = np.append(results.key, column[~np.isnan(column)])[-window:]
        self.over |= self._count >= _MIN_CHECKS and t_statistic(self._results) > _WON

    def prefers_start(self, otherwise: bool) -> bool:
        """Whether the start should still be the policy; ``otherwise`` without any evidence."""
        if self.over:
            return False
        return t_statistic(self._results) <= _AHEAD if self._count > 1 else otherwise

    @property
    def _count(self) -> int:
        return min(len(self.of_start), len(self.of_experts))

    @property
    def _results(self) -> Array:
        return np.array([self.of_start.key[-self._count :], self.of_experts.key[-self._count :]])


def t_statistic(results: Array) -> float:
    """Student's t of the second row's gains over the first. A failure counts as the worst."""
    known = results[np.isfinite(results)]
    if not len(known):
        return 0.0
    gains = np.diff(results.clip(known.min() - (np.ptp(known) or 1.0)), axis=0)[0]
    gains /= np.abs(gains).max() or 1.0
    return float(gains.mean() * np.sqrt(len(gains)) / (gains.std(ddof=1) + 1e-9))
