"""The first evaluations, which measure each output's spread and show whether it is noisy."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.search import Batch, Domain
from ptme_gym.core.checks import Array

# A round tries so many solutions on one task. The first two are the same.
_ROUND = 10
# A repeat that differs by this many spreads would ruin the finite differences.
_NOISE = 1e-6
# A limit's spread is at least this share of its usual distance from 0, for it may level off there.
_LEAST_SPREAD = 0.25


@dataclass
class RandomRounds:
    """Rounds of random solutions, until the outputs vary within one.

    Attributes:
        told: A row for each result of an unfinished round: its place in the order of asking,
            then its values.
        spreads: Once it is over, how much the cost and each limit typically vary.
    """

    n_asked: int = 0
    told: Array | None = None
    spreads: Array | None = None
    is_noisy: bool = False

    def batch_size(self) -> int:
        return _ROUND - self.n_asked % _ROUND

    def ask(self, n: int, nodes: Array, domain: Domain, rng: np.random.Generator) -> Batch:
        """Proposals, tagged with their place in the order of asking."""
        places = self.n_asked + np.arange(n)
        self.n_asked += n
        tasks = nodes[places // _ROUND % len(nodes)]
        solutions = domain.first_solutions(tasks, rng)
        for row in np.flatnonzero(places % _ROUND < 2):
            # Only the first round begins at the start: later ones have the same tasks again.
            if number := places[row] // _ROUND:
                own = np.random.default_rng([domain.seed, number])
                solutions[row] = domain.first_solutions(tasks[row, None], own)
            else:
                solutions[row] = domain.start.solutions(tasks[:1]) if domain.start else 0.5
        return Batch(tasks, solutions, places)

    def tell(self, places: Array, values: Array) -> None:
        """Take in results: the cost and the limits, NaN for a failure."""
        rows = np.column_stack([places, values])
        if self.told is not None:  # a vector's columns appear with its first success
            missing = rows.shape[1] - self.told.shape[1]
            earlier = np.pad(self.told, [(0, 0), (0, missing)], constant_values=np.nan)
            rows = np.vstack([earlier, rows])
        rows = rows[np.argsort(rows[:, 0])]
        rounds = rows[:, 0] // _ROUND
        numbers, counts = np.unique(rounds, return_counts=True)
        self.told = rows[np.isin(rounds, numbers[counts < _ROUND])]
        for number in numbers[counts >= _ROUND]:
            values = rows[rounds == number, 1:]
            known = values[~np.isnan(values[:, 0])]
            if len(known) and np.ptp(known, axis=0).any():
                self.spreads = np.array([_spread(column) for column in known.T])
                least = _LEAST_SPREAD * np.median(np.abs(known[:, 1:]), axis=0)
                self.spreads[1:] = np.maximum(self.spreads[1:], least)
                self.is_noisy = bool((np.abs(values[0] - values[1]) > _NOISE * self.spreads).any())
                self.told = None
                return


def _spread(values: Array) -> float:
    """The median distance from the median, which a few huge penalties do not move."""
    distinct = np.unique(values)
    return float(np.median(np.abs(distinct - np.median(distinct))) or abs(distinct[0]) or 1.0)
