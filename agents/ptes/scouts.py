"""Scouts: short evolution strategies on one task each, which look for a better basin."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.gaussians import Gaussians
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.core.checks import Array

# A scout needs the basin, not the last digit, so it narrows faster than an expert.
_COOLING = 0.9
_LAST_STEP_SIZE = 0.015
# Within this distance (root mean square) of the owner's mean, a scout has found nothing new.
_HOME = 0.05


@dataclass
class Scouts(Gaussians):
    """Gaussians with a constant mean, each bound to one task."""

    task: Array
    #: The mean fitness of the last generation.
    level: Array
    #: The distance from the owner's mean within which the scout is given up.
    home: Array
    #: The better fitness of a pair that the owner tried on the scout's task.
    to_beat: Array

    @classmethod
    def start(cls, keys: Array, tasks: Array, solutions: Array, step_sizes: Array) -> Self:
        """Scouts with round Gaussians around ``solutions``."""
        return cls(
            key=keys,
            mean=solutions[:, None, :].copy(),
            factor=np.eye(solutions.shape[1]) * step_sizes[:, None, None],
            path=np.zeros_like(solutions[:, None, :]),
            gram=np.zeros((len(keys), 1, 1)),
            age=np.zeros(len(keys), int),
            task=tasks,
            to_beat=np.full(len(keys), -np.inf),
            home=np.zeros(len(keys)),
            level=np.full(len(keys), -np.inf),
        )

    @classmethod
    def send(cls, keys: Array, tasks: Array, homes: Array, rng: np.random.Generator) -> Self:
        """Scouts for tasks whose owners propose ``homes``. 3 in 10 start there, others far off."""
        count = len(keys)
        choices = rng.random((count, 2, homes.shape[1]))
        farther = ((choices - homes[:, None]) ** 2).sum(axis=2).argmax(axis=1)
        near = rng.random(count) < 0.3
        starts = np.where(near[:, None], homes, choices[np.arange(count), farther])
        step_sizes = np.where(near, 0.25 * 2 ** rng.uniform(-1.5, 0.0, count), 0.15)
        scouts = cls.start(keys, tasks, starts, step_sizes)
        scouts.home = 0.4 * _distance(starts, homes)
        return scouts

    def learn(self, batch: Generations) -> Array:
        """Update scouts from a generation each, and return which of them are on a plateau."""
        rows = self.find(batch.key)
        self.age[rows] += 1
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        level = np.mean(batch.completed(0.0), axis=(1, 2), where=known, keepdims=True)
        low, high = batch.extremes()
        self.level[rows] = np.where(low > -np.inf, level[:, 0, 0], -np.inf)
        varied = high > low
        if varied.any():
            fitness = batch.completed(level)[varied]
            taskless = replace(batch, tasks=batch.tasks[..., :0]).take(varied)
            self.adapt(rows[varied], taskless, fitness, fitness)
            self.widen(rows, _COOLING)
        return ~varied

    def verdicts(self, rows: Array, experts: Experts, owners: Array) -> tuple[Array, Array]:
        """Which scouts have finished, and which are ahead of their task's owner in a new basin."""
        tasks, found = self.task[rows], self.mean[rows, 0].clip(0.0, 1.0)
        expected = experts.expected(owners, tasks) + 3 * experts.scatter[owners]
        ahead = self.level[rows] > np.maximum(
            expected + experts.unevenness(owners), self.to_beat[rows]
        )
        ahead &= experts.foreign(owners, tasks, found)
        distance = _distance(found, experts.means(owners, tasks).clip(0.0, 1.0))
        step_sizes = self.step_sizes()[rows]
        back_home = (distance < self.home[rows]) | (np.maximum(distance, step_sizes) < _HOME)
        spent = (self.age[rows] >= 12 + 2 * found.shape[1]) | (step_sizes < _LAST_STEP_SIZE)
        return ahead | back_home | spent, ahead


def _distance(first: Array, second: Array) -> Array:
    return np.sqrt(((first - second) ** 2).mean(axis=1))
