"""Experts: Gaussians that each answer for a part of the tasks, and know what they score there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.gaussians import Gaussians, features, quadratic
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.ranks import tamed
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.core.checks import Array

#: The largest share of all tasks that one duel can win.
MAX_STAKE = 1 / 64


@dataclass
class Experts(Gaussians):
    """Gaussians with a baseline: the expected fitness of their solutions, quadratic in the task."""

    #: The inverse of ``factor``.
    inverse: Array
    #: A fading mean of ``mean``, which the policy is fitted to.
    average: Array
    #: The mean and standard deviation of the last generation's tasks: the baseline's coordinates.
    centre: Array
    extent: Array
    baseline: Array
    #: The mean distance of the fitness from the baseline; infinite before the first update.
    scatter: Array
    #: The mean distance between the two advantages of a pair.
    contrast: Array
    #: The share of all tasks that winning a duel brings.
    stake: Array

    @classmethod
    def first(cls, task_dim: int, mean: Array, deviations: Array) -> Self:
        """Expert 0, with independent coordinates."""
        n_features = len(mean)
        return cls(
            key=np.zeros(1, int),
            mean=mean[None].copy(),
            factor=np.diag(deviations)[None],
            path=np.zeros_like(mean[None]),
            gram=np.zeros((1, n_features, n_features)),
            age=np.zeros(1, int),
            inverse=np.diag(1 / deviations)[None],
            average=mean[None].copy(),
            centre=np.full((1, task_dim), 0.5),
            extent=np.ones((1, task_dim)),
            baseline=np.zeros((1, n_features)),
            scatter=np.full(1, np.inf),
            contrast=np.full(1, np.inf),
            stake=np.full(1, MAX_STAKE),
        )

    def expected(self, rows: Array, tasks: Array) -> Array:
        """The baseline of expert ``rows[i]`` at ``tasks[i]``, held level far from its tasks."""
        local = ((tasks - self.centre[rows]) / self.extent[rows]).clip(-2.5, 2.5)
        return np.einsum("...f,...f->...", quadratic(local), self.baseline[rows])

    def draws(self, rows: Array, tasks: Array, solutions: Array) -> Array:
        """Roughly the draws with which these experts would have made these solutions."""
        return multiply(self._offset(rows, tasks, solutions), self.inverse, rows)

    def foreign(self, rows: Array, tasks: Array, solutions: Array) -> Array:
        """Whether each solution lies far outside what expert ``rows[i]`` tries on ``tasks[i]``."""
        offset = self._offset(rows, tasks, solutions)
        unlikely = (multiply(offset, self.inverse, rows) ** 2).mean(axis=1) > 8
        return unlikely & ((offset**2).mean(axis=1) > 0.05**2)

    def _offset(self, rows: Array, tasks: Array, solutions: Array) -> Array:
        return solutions.clip(0.0, 1.0) - self.means(rows, tasks).clip(0.0, 1.0)

    def unevenness(self, rows: Array) -> Array:
        """What a rival's lead on one task must also exceed, if there are many task dimensions.

        There a cell spans much of a territory, and the owner's fitness varies across it.
        """
        extra = min(max(self.centre.shape[1] - 2, 0), 5)
        return extra * self.scatter[rows] if extra else np.zeros(len(rows))

    def offshoot(self, row: int, task: Array, solution: Array, factor: Array, level: float) -> Self:
        """A copy of an expert, moved to propose ``solution`` and expect ``level`` on a task."""
        rows = np.array([row])
        new = self.take(rows)
        offset = solution - features(task) @ self.mean[row]
        if np.sqrt(np.mean(offset**2)) > 0.25:  # a distant basin need not move as this one does
            new.mean[:, 1:] = 0.0
        new.mean[:, 0] += solution - features(task) @ new.mean[0]
        new.average = new.mean.copy()
        new.factor[0], new.inverse[0] = factor, np.linalg.inv(factor)
        new.baseline[:, 0] += level - self.expected(rows, task[None])
        new.path[:], new.age[:], new.stake[:] = 0.0, 0, MAX_STAKE
        return new

    def learn(self, batch: Generations, record: float) -> None:
        """Update experts from a generation each. ``record`` is the best fitness seen anywhere."""
        rows = self.find(batch.key)
        self.age[rows] += 1
        fitness, advantage = self._fit_baseline(rows, batch)
        low, high = batch.extremes()
        varied = high > low
        if varied.all():
            self.adapt(rows, batch, fitness, advantage)
        else:
            # A plateau gives no direction. Unless it is the top, look further afield.
            self.widen(rows[~varied & (high < record)], 1.2)
            if varied.any():
                self.adapt(rows[varied], batch.take(varied), fitness[varied], advantage[varied])
        self._invert(rows)
        # The average keeps up with a mean that is going somewhere, and smooths one that is not.
        least_rate = min(max(1.4 / len(self) ** 0.5, 0.12), 0.5)
        rate = ((self.path[rows] ** 2).mean(axis=(1, 2)) - 1).clip(least_rate, 1.0)
        self.average[rows] += rate[:, None, None] * (self.mean[rows] - self.average[rows])

    def _invert(self, rows: Array) -> None:
        """Renew the inverses. A factor that is becoming singular loses its correlations."""
        self.inverse[rows] = np.linalg.inv(self.factor[rows])
        for row in rows[np.abs(self.inverse[rows]).max(axis=(1, 2)) > 1e10]:
            deviations = np.linalg.norm(self.factor[row], axis=0)
            self.factor[row], self.inverse[row] = np.diag(deviations), np.diag(1 / deviations)

    def _fit_baseline(self, rows: Array, batch: Generations) -> tuple[Array, Array]:
        """Refit the baselines. Return the fitness without gaps, and its advantage over them."""
        k, n, _, task_dim = batch.tasks.shape
        tasks = batch.tasks.reshape(k, 2 * n, task_dim)
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        even = known.reshape(k, 1, 2 * n) / known.sum(axis=(1, 2), keepdims=True)
        fitness = batch.completed(np.nan)
        fitness = np.where(np.isnan(fitness), fitness[..., ::-1], fitness)  # these weigh nothing
        fitness = tamed(fitness.reshape(k, 2 * n))[:, :, None]
        before = self.expected(rows[:, None], tasks)[:, :, None]

        centre = even @ tasks
        extent = np.sqrt(even @ (tasks - centre) ** 2) + 1e-6
        terms = quadratic((tasks - centre) / extent)
        weighted = terms.transpose(0, 2, 1) * even
        ridge = np.diag(np.r_[0.0, np.full(terms.shape[2] - 1, 1e-6)])
        # The shape is averaged with the earlier generations'; the level is this one's.
        target = before + 0.55 * (fitness - before)
        baseline = np.linalg.solve(weighted @ terms + ridge, weighted @ target)
        baseline[:, :1] += even @ (fitness - target)
        fitted = (terms @ baseline).reshape(k, n, 2)

        fitness = np.where(np.isnan(batch.fitness), fitted, fitness.reshape(k, n, 2))
        advantage = fitness - fitted
        self.centre[rows], self.extent[rows] = centre[:, 0], extent[:, 0]
        self.baseline[rows] = baseline[:, :, 0]
        self.scatter[rows] = (even @ np.abs(advantage).reshape(k, 2 * n, 1))[:, 0, 0]
        differences = np.abs(advantage[..., 0] - advantage[..., 1]) * batch.real
        self.contrast[rows] = differences.sum(axis=1) / batch.real.sum(axis=1)
        return fitness, advantage
