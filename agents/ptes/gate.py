"""Which mode suits which task, learnt from duels between modes.

It is preference learning with a Gaussian process (Chu and Ghahramani, 2005): each mode has a score
that is smooth in the task, and the difference of two scores is the log-odds of a win.
"""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes.items import Items
from ptme_gym.agents.ptes.mixture import Mixture
from ptme_gym.agents.ptes.pairs import MODE_DUEL, Pairs
from ptme_gym.core.checks import Array

# The scores' prior deviation, large so that a border can be sharp, and their length scale as a
# share of the diagonal of the tasks' cube.
_AMPLITUDE, _LENGTH = 8.0, 0.3
# Experts improve, so only the latest half of the duels count, within this range.
_WINDOW = (48, 384)
# The scores are refitted, by so many steps of Newton's method, once this share of the duels is new.
_NEWTON_STEPS, _REFIT_SHARE = 8, 1 / 8
# Modes are uniformly random on half of the pairs after so many generations for each, and always on
# this share: a mode that is behind needs pairs to find its own best values.
_EXPLORATION_GENERATIONS, _LEAST_EXPLORATION = 30, 0.1
# This share of the pairs whose mode is not the favourite become duels against that.
_DUEL_SHARE = 0.35
# So many tasks are scored at once, which bounds the memory.
_CHUNK = 4_096


@dataclass
class _Duels(Items):
    """``key`` is a duel's weight. ``outcome`` is 1 for the winning mode and -1 for the other."""

    task: Array
    outcome: Array


class ModeGate:
    """Picks the modes of proposals and of the policy."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._space = mixture, mixture.space
        shapes = (0,), (0, self._space.domain.task_dim), (0, self._space.n_modes)
        self.duels = _Duels(*map(np.zeros, shapes))
        #: The pairs and the duels so far, and the duels since the last fit.
        self.n_pairs, self.n_duels, self.n_new = 0, 0, 0

    def favourites(self, tasks: Array) -> Array:
        """The mode that scores best on each task."""
        return self._scores(tasks).argmax(axis=1)

    def draw(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Modes to try: each by its chance of being the best, or else any."""
        if self._space.n_modes == 1:
            return np.zeros(len(tasks), int)
        half_time = _EXPLORATION_GENERATIONS * self._mixture.generation * self._space.n_modes
        exploration = max(half_time / (half_time + self.n_pairs), _LEAST_EXPLORATION)
        self.n_pairs += len(tasks)
        scores = self._scores(tasks) * (rng.random((len(tasks), 1)) > exploration)
        return (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)

    def arrange(self, pairs: Pairs, values: Array, rng: np.random.Generator) -> None:
        """Have some of the pairs try the favourite mode and their own, each at its mean."""
        tasks, mixture = pairs.tasks[:, 0], self._mixture
        favourites = self.favourites(tasks)
        at = (favourites != pairs.modes[:, 0]) & (pairs.rival < 0)
        at &= rng.random(len(pairs)) < _DUEL_SHARE
        pairs.key[at], pairs.modes[at, 1] = MODE_DUEL, favourites[at]
        values[at, 0] = values[at].mean(axis=1)
        values[at, 1] = mixture.means(mixture.owners(tasks[at], favourites[at]), tasks[at])

    def learn(self, pairs: Pairs, rng: np.random.Generator) -> None:
        """Take in finished pairs. One without a twin duels with another mode's baseline."""
        mixture = self._mixture
        singles = np.isnan(pairs.fitness[:, 1]) & (mixture.experts.find(pairs.key) >= 0)
        duels = pairs.take(singles | (pairs.key == MODE_DUEL))
        at = duels.key != MODE_DUEL
        duels.modes[at, 1] = rng.integers(self._space.n_modes, size=at.sum())
        rivals = mixture.owners(duels.tasks[at, 0], duels.modes[at, 1])
        expected = mixture.expected(rivals, duels.tasks[at, 0])
        duels.fitness[at, 1] = np.where(mixture.experts.scatter[rivals] < np.inf, expected, np.nan)

        first, second = duels.fitness.T[:, :, None]
        ours, theirs = np.eye(self._space.n_modes)[duels.modes.T]
        outcomes = (1.0 * (first > second) - (first < second)) * (ours - theirs)
        new = _Duels(np.zeros(len(duels)), duels.tasks[:, 0], outcomes).take(outcomes.any(axis=1))
        self.duels.extend(new)
        self.n_duels, self.n_new = self.n_duels + len(new), self.n_new + len(new)
        if self.n_new > _REFIT_SHARE * len(self.duels):
            self._fit()

    def _fit(self) -> None:
        """Find the most probable scores."""
        duels, self.n_new = self.duels, 0
        duels.keep(np.arange(len(duels))[-np.clip(self.n_duels // 2, *_WINDOW) :])
        covariance, duels.key[:] = self._kernel(duels.task) * (duels.outcome @ duels.outcome.T), 0.0
        for _ in range(_NEWTON_STEPS):
            odds = covariance @ duels.key
            upset = (1 - np.tanh(odds / 2)) / 2  # the chance of the other result
            system = np.eye(len(duels)) + (upset * (1 - upset))[:, None] * covariance
            duels.key = np.linalg.solve(system, upset * (1 - upset) * odds + upset)

    def _scores(self, tasks: Array) -> Array:
        weights = self.duels.key[:, None] * self.duels.outcome
        chunks = np.array_split(tasks, 1 + len(tasks) // _CHUNK)
        return np.vstack([self._kernel(chunk) @ weights for chunk in chunks])

    def _kernel(self, tasks: Array) -> Array:
        """Between tasks and those of the duels. A Choice's own columns keep its labels apart."""
        space, length = self._space, _LENGTH * np.sqrt(self._space.task_dim)
        ours, theirs = (
            np.hstack([space.axes(t), *(t[:, c] for c in space.domain.task_choices)]) / length
            for t in (tasks, self.duels.task)
        )
        halves = (ours**2).sum(axis=1)[:, None] / 2 + (theirs**2).sum(axis=1) / 2
        return _AMPLITUDE**2 * np.exp(ours @ theirs.T - halves)
