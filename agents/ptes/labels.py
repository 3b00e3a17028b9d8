"""Which label of a Choice suits which task, learnt from duels between labels.

The model is preference learning with a Gaussian process (Chu and Ghahramani, 2005): each label has
a score that is smooth in the task, and the difference of two scores is the log-odds of a win.
"""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptes.mixture import Mixture
from ptme_gym.agents.ptes.pairs import LABEL_DUEL, Pairs
from ptme_gym.agents.ptes.table import Table
from ptme_gym.core.checks import Array

# The scores' prior deviation, large so that a border can be sharp, and their length scale as a
# share of the diagonal of the tasks' cube.
_AMPLITUDE, _LENGTH = 8.0, 0.3
# What the start's label scores before any duel.
_START_SCORE = 2.0
# Experts improve, so only the latest half of the duels count, within this range.
_WINDOW = (48, 384)
# The scores are refitted, by so many steps of Newton's method, once this share of the duels is new.
_NEWTON_STEPS, _REFIT_SHARE = 8, 1 / 8
# Labels are uniformly random on half of the pairs after so many generations for each mode, and
# always on this share: a label that is behind needs pairs to find its own best values.
_EXPLORATION_GENERATIONS, _LEAST_EXPLORATION = 30, 0.1
# This share of the pairs that do not have the favourite labels become duels against those.
_DUEL_SHARE = 0.35
# So many tasks are scored at once.
_CHUNK = 4_096


@dataclass
class _Duels(Table):
    """``key`` is a duel's weight in the scores, and ``outcome`` the winner less the loser."""

    task: Array
    outcome: Array


class Labels:
    """Picks the labels of proposals and of the policy."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture, self._space = mixture, mixture.space
        domain = self._space.domain
        self.duels = _Duels(
            np.zeros(0), np.zeros((0, domain.task_dim)), np.zeros((0, domain.solution_dim))
        )
        #: The pairs and the duels so far, and the duels since the last fit.
        self.n_pairs, self.n_duels, self.n_new = 0, 0, 0

    def favourites(self, tasks: Array) -> Array:
        """The labels that score best on each task."""
        return self._space.labels(self._scores(tasks))

    def draw(self, tasks: Array, rng: np.random.Generator) -> Array:
        """Labels to try: each by its chance of being the best, or else any."""
        if not len(self._space.strides):
            return self._space.labels(tasks)
        half_time = _EXPLORATION_GENERATIONS * self._mixture.generation * self._space.n_modes
        exploration = max(half_time / (half_time + self.n_pairs), _LEAST_EXPLORATION)
        self.n_pairs += len(tasks)
        scores = self._scores(tasks) * (rng.random((len(tasks), 1)) > exploration)
        return self._space.labels(scores + rng.gumbel(size=scores.shape))

    def arrange(self, pairs: Pairs, solutions: Array, rng: np.random.Generator) -> None:
        """Have some of the pairs try the favourite labels and their own, each at its best."""
        tasks, share = pairs.tasks[:, 0], _DUEL_SHARE if self._space.has_values else 1.0
        favourites = self.favourites(tasks)
        differ = (favourites != pairs.labels[:, 1]).any(axis=1) & (pairs.rival < 0)
        at = np.flatnonzero(differ & (rng.random(len(pairs)) < share))
        pairs.key[at], pairs.labels[at, 0] = LABEL_DUEL, favourites[at]
        for slot in range(2 if len(at) else 0):
            solutions[at, slot] = self._mixture.answers(tasks[at], pairs.labels[at, slot])

    def learn(self, pairs: Pairs) -> None:
        """Take in the duels among these finished pairs."""
        duels = pairs.take(pairs.key == LABEL_DUEL)
        self._add(duels.tasks[:, 0], duels.labels, duels.fitness)

    def learn_from_singles(self, pairs: Pairs, rng: np.random.Generator) -> None:
        """An evaluation without a twin duels with what other labels' expert expects there."""
        singles = pairs.take(np.isnan(pairs.fitness[:, 1]))
        if not len(singles):
            return
        tasks, mixture = singles.tasks[:, 0], self._mixture
        scores = self._scores(tasks) / _AMPLITUDE
        singles.labels[:, 1] = self._space.labels(scores + rng.gumbel(size=scores.shape))
        rivals = mixture.owners(tasks, singles.labels[:, 1])
        has_learnt = np.isfinite(mixture.experts.scatter[rivals])
        singles.fitness[has_learnt, 1] = mixture.expected(rivals, tasks)[has_learnt]
        self._add(tasks, singles.labels, singles.fitness)

    def _add(self, tasks: Array, labels: Array, fitness: Array) -> None:
        signs = 1.0 * (fitness[:, 0] > fitness[:, 1]) - (fitness[:, 0] < fitness[:, 1])
        values = np.zeros((len(tasks), self._space.dim))
        first, second = (self._space.solutions(values, labels[:, slot]) for slot in range(2))
        outcomes = signs[:, None] * (first - second)
        new = _Duels(0 * signs, tasks, outcomes).take(outcomes.any(axis=1))
        self.duels.extend(new)
        self.n_duels, self.n_new = self.n_duels + len(new), self.n_new + len(new)
        if self.n_new > _REFIT_SHARE * len(self.duels):
            self.duels.keep(np.arange(len(self.duels))[-np.clip(self.n_duels // 2, *_WINDOW) :])
            self._fit()

    def _fit(self) -> None:
        """Find the most probable scores."""
        duels, self.n_new = self.duels, 0
        covariance = self._kernel(duels.task) * (duels.outcome @ duels.outcome.T)
        prior, duels.key[:] = (self._prior(duels.task) * duels.outcome).sum(axis=1), 0.0
        for _ in range(_NEWTON_STEPS):
            learnt = covariance @ duels.key
            upset = (1 - np.tanh((prior + learnt) / 2)) / 2  # the chance of the other result
            curvature = upset * (1 - upset)
            system = np.eye(len(duels)) + curvature[:, None] * covariance
            duels.key = np.linalg.solve(system, curvature * learnt + upset)

    def _scores(self, tasks: Array) -> Array:
        """A score in each label's column of a solution."""
        if not len(self._space.strides):
            return tasks[:, :0]
        weights = self.duels.key[:, None] * self.duels.outcome
        chunks = np.array_split(tasks, 1 + len(tasks) // _CHUNK)
        return self._prior(tasks) + np.vstack([self._kernel(chunk) @ weights for chunk in chunks])

    def _prior(self, tasks: Array) -> Array:
        if (start := self._space.start) is None:
            return np.zeros((len(tasks), self.duels.outcome.shape[1]))
        return _START_SCORE * start(tasks)

    def _kernel(self, tasks: Array) -> Array:
        """Between tasks and those of the duels. A Choice's labels are all equally far apart."""
        space, length = self._space, _LENGTH * np.sqrt(self._space.task_dim)
        ours, theirs = (space.distinct_axes(each) / length for each in (tasks, self.duels.task))
        halves = (ours**2).sum(axis=1)[:, None] / 2 + (theirs**2).sum(axis=1) / 2
        return _AMPLITUDE**2 * np.exp(ours @ theirs.T - halves)
