"""What was measured at the very task and solution counts for more than any model of it."""

import numpy as np

from ptme_gym.agents.ptbo.grid import keys
from ptme_gym.agents.ptbo.outputs import Forecast
from ptme_gym.agents.search import History
from ptme_gym.core.checks import Array

# A mean is known well enough once its error is this share of the spread between rows.
_SETTLED = 0.15
# Coarse readings, such as pass or fail, agree by chance. So replicates that agree rule noise out
# once that chance is this small, which takes at most so many.
_COINCIDENCE, _MOST_CHECKS = 1e-3, 12
# Noise may strike rarely. So one more is due each time the rows double, from so many on.
_DOUBLING_FROM = 32
# Replicates are few, and mostly of good rows. So a model's noise may be this multiple of theirs.
_UNEVEN = 2.0


class Evidence:
    """The distinct tasks and solutions on record, each with the mean of its replicates.

    Attributes:
        noises: Each output's deviation between replicates, or None if they are too few to tell.
        n_replicates: How many there are.
        n_checks: How many there should be.
    """

    def __init__(self, history: History) -> None:
        known, readings = history(), np.ma.masked_invalid(history.readings())
        found = np.unique(
            keys(known.tasks, known.solutions), return_index=True, return_inverse=True
        )
        self.keys, first, groups = found
        self.tasks, self.solutions = known.tasks[first], known.solutions[first]

        def sums(values: Array) -> Array:
            return np.column_stack([np.bincount(groups, column, len(first)) for column in values.T])

        is_missing = np.ma.getmaskarray(readings)
        self._counts = sums(~is_missing)
        # Rows that each gave some of the outputs add up to one success.
        tries = self._counts.max(axis=1) + sums(np.c_[is_missing.all(axis=1)])[:, 0]
        self._successes = self._counts.min(axis=1) / tries
        # Sums are taken from each row's highest reading, so that equal replicates are exact.
        highest = np.full(self._counts.shape, -np.inf)
        np.maximum.at(highest, groups, readings.filled(-np.inf))
        offsets = (readings - highest[groups]).filled(0.0)
        units = np.abs(offsets).max(axis=0, initial=0.0) + np.finfo(float).tiny
        shifts = sums(offsets / units) / self._counts.clip(1)
        self._means = np.where(self._counts > 0, highest + units * shifts, np.nan)
        squares = ((offsets / units - shifts[groups]) ** 2 * ~is_missing).sum(axis=0)
        spare = (self._counts - 1).clip(0).sum(axis=0)
        self.n_replicates, needed = int(spare.max()), 1 if squares.any() else self._n_to_tell()
        self.n_checks = needed + int(np.log2(max(len(known) / _DOUBLING_FROM, 1)))
        is_told = self.n_replicates >= needed
        self.noises = units * np.sqrt(squares / spare.clip(1)) if is_told else None

    @property
    def shows_noise(self) -> bool:
        return self.noises is not None and bool(self.noises.any())

    @property
    def repeated(self) -> Array:
        """The keys of the rows that have a replicate."""
        return self.keys[(self._counts > 1).any(axis=1)]

    @property
    def settled(self) -> Array:
        """The keys of the rows that another replicate would teach little."""
        if self.noises is None:
            return self.keys
        errors = self.noises / np.sqrt(self._counts.clip(1))
        spreads = np.ma.masked_invalid(self._means).std(axis=0).filled(0.0)
        return self.keys[(errors <= _SETTLED * spreads).all(axis=1)]

    def best(self, tasks: Array, count: int, among: Array) -> tuple[Array, Array]:
        """Up to so many solutions for each task, the best first, and whose they are.

        Args:
            among: Which of its rows may be chosen.
        """
        is_bad = (self._successes <= 0.5) | (self._means[:, 1:] > 0).any(axis=1)
        order, owners, rows = np.lexsort((self._means[:, 0], is_bad)), [], []
        order = order[among[order]]
        task_keys = keys(self.tasks[order])
        for index, key in enumerate(keys(tasks)):
            rows.append(order[task_keys == key][:count])
            owners.append(np.full(len(rows[-1]), index))
        return self.solutions[np.concatenate(rows)], np.concatenate(owners)

    def applied(
        self, tasks: Array, solutions: Array, forecast: Forecast, successes: Array, quirks: bool
    ) -> tuple[Forecast, Array]:
        """A forecast and its chances of success, with the measurements of these rows taken in.

        Args:
            quirks: Only replicates show noise. What else a model calls noise is true of its row.
        """
        from scipy.special import ndtr

        means, deviations, noises, chances = forecast
        if quirks or (self.noises is not None and not self.shows_noise):
            totals = np.hypot(deviations, noises)
            shown = 0.0 if self.noises is None else self.noises
            noises = noises.clip(shown, _UNEVEN * shown)
            with np.errstate(invalid="ignore", divide="ignore"):
                own = totals * np.sqrt(np.nan_to_num(1 - (noises / totals) ** 2).clip(0.0))
            deviations = np.maximum(deviations, own)
        wanted = keys(tasks, solutions)
        at = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        is_measured = self.keys[at] == wanted
        is_read = is_measured[:, None] & (self._counts[at] > 0)
        errors = noises / np.sqrt(self._counts[at].clip(1))
        is_blend = (errors > 0) & np.isfinite(means)
        with np.errstate(all="ignore"):
            shares = np.where(is_blend, deviations / np.hypot(deviations, errors), 1.0) ** 2
            blends = self._means[at] + np.where(
                is_blend, (1 - shares) * (means - self._means[at]), 0
            )
            means = np.where(is_read, blends, means)
            deviations = np.where(is_read, np.sqrt(shares) * errors, deviations)
            kept = np.where(is_blend, ndtr(-means / np.hypot(deviations, noises)), means <= 0)
        if self.noises is None:  # nothing has ruled the model's noise out
            noises = forecast.noises
        found = Forecast(means, deviations, noises, np.where(is_read, kept, chances))
        return found, np.where(is_measured, self._successes[at], successes)

    def _n_to_tell(self) -> int:
        """By how often two different rows read the same, in the coarsest output that varies."""
        chance = _COINCIDENCE
        for means in self._means.T:
            counts = np.unique(means[~np.isnan(means)], return_counts=True)[1]
            if len(counts) > 1:
                chance = max(chance, int(counts @ (counts - 1)) / int(counts.sum()) ** 2)
        return min(int(np.ceil(np.log(_COINCIDENCE) / np.log(chance))), _MOST_CHECKS)
