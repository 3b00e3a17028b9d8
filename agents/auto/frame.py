"""The coordinates that the processes of one patch share."""

import numpy as np

from ptme_gym.agents.auto.data import Data, Ridge
from ptme_gym.agents.auto.kernel import Kernel
from ptme_gym.agents.auto.parts import Parts
from ptme_gym.agents.auto.process import Process
from ptme_gym.core.checks import Array

# A kernel is fitted to at most so many rows.
_TUNING_ROWS = 250


class Frame:
    """Centres points on some evaluations, and measures them from the ridge of those."""

    def __init__(self, data: Data, parts: Parts) -> None:
        self.ridge, self.dim, self._parts = Ridge(data), data.solutions.shape[1], parts
        self._centre = np.hstack([data.solutions, data.tasks]).mean(axis=0)

    def points(self, tasks: Array, solutions: Array) -> Array:
        return np.hstack([solutions, tasks]) - self._centre

    def process(self, kernel: Kernel, points: Array, noises: Array | None = None) -> Process:
        return Process(kernel, points, self._ridge_at, self.dim, noises)

    def covariance(self, kernel: Kernel, points: Array) -> Array:
        return kernel.covariance(points, kernel.place(points, self._ridge_at(points)))[0]

    def fitted(
        self,
        kernel: Kernel,
        points: Array,
        values: Array,
        rng: np.random.Generator,
        noises: Array | None = None,
    ) -> Array:
        """The parameters of a more probable kernel for these values."""
        rows = rng.permutation(len(values))[:_TUNING_ROWS]
        sample = points[rows], self._ridge_at(points[rows]), values[rows]
        noises = None if noises is None else noises[rows]
        return kernel.fitted(*sample, noises, self._parts.turned_axes).parameters

    def _ridge_at(self, points: Array) -> Array:
        """The ridge on the points' tasks, with zeros in place of the tasks."""
        positions, dim = np.zeros_like(points), self.dim
        if self._parts.ridge:
            tasks = points[:, dim:] + self._centre[dim:]
            positions[:, :dim] = self.ridge(tasks) - self._centre[:dim]
        return positions
