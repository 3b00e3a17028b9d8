"""A patch's limits at the corners of the tolerances, each as a limit of its own."""

import numpy as np

from ptme_gym.agents.ptbo.patch import SLOPE_ROWS, Patch
from ptme_gym.agents.ptbo.sqp import Expansion
from ptme_gym.core.checks import Array
from ptme_gym.problem.tolerances import Tolerances

# Each corner costs a prediction. If there are more, those count that are the worst for some limit.
_MOST_CORNERS = 16
# Tolerances count as this much wider. A worst case is often a maximum over time or frequency, at
# whose kinks the models' own margin is too small.
_GUARD_BAND = 1.03
# How a corner moves with its solution is measured over this distance.
_NUDGE = 1e-6
# A limit could lie so many deviations above its mean.
_DOUBT = 3.0


class Corners:
    """It predicts as a ``Patch`` does: the nominal cost, each corner's limits, the nominal ones."""

    def __init__(self, patch: Patch, tolerances: Tolerances) -> None:
        self._patch = patch
        self._tolerances = tolerances
        is_few = 2 ** len(tolerances) <= _MOST_CORNERS
        signs = tolerances.all_signs() if is_few else self._worst_signs()
        self._signs = np.vstack([_GUARD_BAND * signs, np.zeros(len(tolerances))])
        self.width = 1 + len(self._signs) * (patch.width - 1)

    def predict(self, tasks: Array, solutions: Array, caution: Array) -> tuple[Array, Array]:
        means, added = self._patch.predict(*self._rows(tasks, solutions), caution)
        return self._joined(means), self._joined(added)

    def expand(self, tasks: Array, solutions: Array, caution: Array) -> Expansion:
        tasks, corners = self._rows(tasks, solutions)
        nudged = self._tolerances.unit_corners(solutions + _NUDGE, self._signs)
        rates = (nudged.reshape(corners.shape) - corners) / _NUDGE
        rates = rates[:, None, self._patch.space.solutions.ordered]
        found = self._patch.expand(tasks, corners, caution)
        shape = len(solutions), len(self._signs)

        def curvature(weights: Array) -> Array:
            each = np.zeros((*shape, self._patch.width))
            each[:, -1, 0] = weights[:, 0]
            each[..., 1:] = weights[:, 1:].reshape(each[..., 1:].shape)
            hessians = found.curvature(each.reshape(len(tasks), -1)) * rates * rates.swapaxes(1, 2)
            return hessians.reshape(*shape, *hessians.shape[1:]).sum(axis=1)

        return Expansion(self._joined(found.values), self._joined(found.slopes * rates), curvature)

    def most_doubtful(self, tasks: Array, solutions: Array) -> Array:
        """The corner of each solution that could go furthest past a limit."""
        rows = self._rows(tasks, solutions)
        limits = np.add(*self._patch.predict(*rows, self._patch.caution(0.0, _DOUBT)))[:, 1:]
        furthest = limits.max(axis=1, initial=-np.inf).reshape(len(tasks), -1).argmax(axis=1)
        return rows[1][len(self._signs) * np.arange(len(tasks)) + furthest]

    def _rows(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        corners = self._tolerances.unit_corners(solutions, self._signs)
        return tasks.repeat(len(self._signs), axis=0), corners.reshape(-1, solutions.shape[1])

    def _joined(self, outputs: Array) -> Array:
        """From a row for each corner to a row for each solution."""
        outputs = outputs.reshape(-1, len(self._signs), *outputs.shape[1:])
        limits = outputs[:, :, 1:].reshape(len(outputs), self.width - 1, *outputs.shape[3:])
        return np.hstack([outputs[:, -1, :1], limits])

    def _worst_signs(self) -> Array:
        """Again and again, the worst corner of the row and limit that the others serve least."""
        patch, tolerances = self._patch, self._tolerances
        latest = patch.data[np.arange(len(patch.data))[-SLOPE_ROWS:]]
        ones = np.ones((1, len(tolerances)))
        sizes = tolerances.unit_corners(latest.solutions, ones) - latest.solutions[:, None]
        slopes = patch.expand(latest.tasks, latest.solutions, np.zeros(patch.width)).slopes
        places = np.searchsorted(patch.space.solutions.ordered, tolerances.columns)
        rises = (slopes[:, 1:, places] * sizes[..., tolerances.columns]).reshape(-1, len(places))
        signs = np.vstack([ones, -ones])
        for _ in range(_MOST_CORNERS - 2 if len(rises) else 0):
            shortfalls = np.abs(rises).sum(axis=1) - (rises @ signs.T).max(axis=1)
            signs = np.vstack([signs, np.where(rises[shortfalls.argmax()] > 0, 1.0, -1.0)])
        return np.unique(signs, axis=0)
