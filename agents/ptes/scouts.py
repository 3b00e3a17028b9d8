"""Scouts: short evolution strategies on one task each, which look for a better basin."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.experts import Experts
from ptme_gym.agents.ptes.gaussians import Gaussians
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.tune import P
from ptme_gym.core.checks import Array


@dataclass
class Scouts(Gaussians):
    """Gaussians with a constant mean, each bound to one task."""

    task: Array
    #: The mean fitness of the last generation.
    level: Array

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
            level=np.full(len(keys), -np.inf),
        )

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
        return ~varied

    def verdicts(self, rows: Array, experts: Experts, owners: Array) -> tuple[Array, Array]:
        """Which scouts have finished, and which are ahead of their task's owner in a new basin."""
        tasks, found = self.task[rows], self.mean[rows, 0].clip(0.0, 1.0)
        to_beat = experts.expected(owners, tasks) + P.smargin * experts.scatter[owners]
        ahead = (self.level[rows] > to_beat) & experts.foreign(owners, tasks, found)
        offset = found - experts.means(owners, tasks).clip(0.0, 1.0)
        step_sizes = self.step_sizes()[rows]
        back_home = np.maximum(np.sqrt((offset**2).mean(axis=1)), step_sizes) < P.home
        too_old = self.age[rows] >= P.sage + 2 * found.shape[1]
        return (back_home & ~ahead) | too_old | (step_sizes < P.sdone), ahead
