"""Scouts: short evolution strategies on one task each, which look for a better basin."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.experts import NEAR
from ptme_gym.agents.ptes.gaussians import Gaussians, Limits, Signals
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.core.checks import Array

# The first steps reach across a basin, and the last are fine enough to tell how good it is.
_FIRST_STEP_SIZE, _LAST_STEP_SIZE = 0.15, 0.015
# This share starts at the owner's mean, to find the next ripple. The others start far from it.
_LOCAL_SHARE = 0.3
# A scout needs the basin, not the last digit, so it narrows faster than an expert.
_COOLING = 0.9
# A scout that has come back to this share of its first distance is in the owner's basin.
_RETURN = 0.4
# The generations that a scout has: so many, and so many more for each solution dimension.
_LIFE, _LIFE_PER_DIM = 12, 2


@dataclass
class Scouts(Gaussians):
    """Gaussians with a constant mean, each bound to one task."""

    task: Array
    #: The number of generations so far, and the mean fitness of the last.
    age: Array
    level: Array
    #: The distance from the owner's mean within which the scout is given up.
    home: Array
    #: The better fitness of a pair that the owner tried on the scout's task, once known.
    to_beat: Array

    @classmethod
    def start(cls, keys: Array, tasks: Array, solutions: Array, homes: Array) -> Self:
        """Scouts around ``solutions``, on tasks whose owners propose ``homes``."""
        return cls(
            key=keys,
            mean=solutions[:, None, :].copy(),
            factor=factors.independent(np.full_like(solutions, _FIRST_STEP_SIZE)),
            path=np.zeros_like(solutions[:, None, :]),
            task=tasks,
            age=np.zeros(len(keys), int),
            level=np.full(len(keys), -np.inf),
            home=_RETURN * _distance(solutions, homes),
            to_beat=np.full(len(keys), np.inf),
        )

    @classmethod
    def send(cls, keys: Array, tasks: Array, homes: Array, rng: np.random.Generator) -> Self:
        """Scouts that start at their owners' means, or the farther of two random solutions."""
        count = len(keys)
        choices = rng.random((count, 2, homes.shape[1]))
        farther = ((choices - homes[:, None]) ** 2).sum(axis=2).argmax(axis=1)
        local = rng.random((count, 1)) < _LOCAL_SHARE
        solutions = np.where(local, homes, choices[np.arange(count), farther])
        return cls.start(keys, tasks, solutions, homes)

    @property
    def life(self) -> int:
        """The most generations that a scout has."""
        return int(_LIFE + _LIFE_PER_DIM * self.mean.shape[2])

    def learn(self, batch: Generations, limits: Limits) -> Array:
        """Update scouts from a generation each, and return which of them are on a plateau."""
        rows = self.find(batch.key)
        self.age[rows] += 1
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        level = np.mean(batch.completed(0.0), axis=(1, 2), where=known, keepdims=True)
        low, high = batch.extremes()
        self.level[rows] = np.where(low > -np.inf, level[:, 0, 0], -np.inf)
        fitness, terms = batch.completed(level), np.ones((*batch.real.shape, 1))
        utilities = pair_utilities(fitness, fitness, batch.real)
        signals = Signals(terms, batch.draws, terms * self.mean[rows], *utilities, batch.real)
        gradient = self.pulls(rows, signals).sum(axis=1, keepdims=True)
        self.adapt(rows, signals, gradient, np.ones((len(rows), 1, 1)), np.ones(1), limits)
        self.factor[rows] = limits(self.factor[rows] * _COOLING)
        return high == low

    def spent(self, rows: Array, homes: Array) -> Array:
        """Which scouts have converged, run out of time, or come back to their owners' means."""
        distance = _distance(self.mean[rows, 0].clip(0.0, 1.0), homes)
        step_sizes = self.step_sizes()[rows]
        back_home = (distance < self.home[rows]) | (np.maximum(distance, step_sizes) < NEAR)
        old = self.age[rows] >= self.life
        return back_home | old | (step_sizes < _LAST_STEP_SIZE)


def _distance(first: Array, second: Array) -> Array:
    return np.sqrt(((first - second) ** 2).mean(axis=1))
