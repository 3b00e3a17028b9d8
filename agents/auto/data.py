"""The evaluations as the models take them, and the ridge that their solutions follow."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.search import History
from ptme_gym.core.checks import Array
from ptme_gym.scores.penalties import usual_range

# Penalties lie so many times further above the best cost than all others. A long tail has no gap.
_GAP = 10.0
# The ridge is quadratic in the task if there are so many rows for each term, and else linear.
_ROWS_PER_TERM = 3
# Its fit weighs the first row by this, the last by 1, and stray rows less in so many rounds.
_FIRST_WEIGHT, _ROUNDS, _SHRINKAGE = 0.01, 4, 0.01
_TINY = 1e-9


@dataclass(frozen=True)
class Data:
    """Rows in the order of the record.

    Attributes:
        outputs: The cost, and then how far the row is past each limit. Values that dwarf all
            others are cut off.
        failed: Which rows failed, or cost a penalty that dwarfs the other costs.
        rows: Their places on record.
    """

    tasks: Array
    solutions: Array
    outputs: Array
    failed: Array
    rows: Array

    @classmethod
    def of(cls, history: History, rows: Array) -> "Data":
        known = history(rows)
        outputs = np.column_stack([-known.objective, known.constraints])
        failed = ~np.isfinite(outputs).all(axis=1)
        worst = np.array([-usual_range(-column)[0] for column in outputs[~failed].T])
        costs = outputs[:, 0] - outputs[~failed, 0].min(initial=worst[0])
        if (dear := ~failed & (outputs[:, 0] > worst[0])).any():
            failed |= dear & (costs[dear].min() > _GAP * costs[~failed & ~dear].max())
        outputs[:, 1:] = np.minimum(outputs[:, 1:], np.where(worst > 0, worst, np.inf)[1:])
        return cls(known.tasks, known.solutions, outputs, failed, rows)

    def __len__(self) -> int:
        return len(self.tasks)

    def __getitem__(self, rows: Array) -> "Data":
        return Data(*(column[rows] for column in vars(self).values()))

    def nearest(self, task: Array, count: int) -> "Data":
        """The rows on the nearest tasks; of equally near ones, the latest."""
        order = np.lexsort((-self.rows, ((self.tasks - task) ** 2).sum(axis=1)))
        return self[np.sort(order[:count])]


class Ridge:
    """A robust polynomial from tasks to the solutions that were tried on them of late."""

    def __init__(self, data: Data) -> None:
        self._centre, self._scale = data.tasks.mean(axis=0), data.tasks.std(axis=0) + _TINY
        first, second = np.triu_indices(data.tasks.shape[1] + 1)
        kept = (first == 0) | (len(data) >= _ROWS_PER_TERM * len(first))
        self._terms = first[kept], second[kept]
        basis = self._basis(data.tasks)
        self._mean, self.dim = data.solutions.mean(axis=0), data.solutions.shape[1]
        targets = data.solutions - self._mean
        weights = recency = np.linspace(_FIRST_WEIGHT**0.5, 1, len(data))[:, None] ** 2
        for _ in range(_ROUNDS):
            gram = basis.T @ (weights * basis) + _SHRINKAGE * weights.mean() * np.eye(kept.sum())
            self._coefficients = np.linalg.solve(gram, basis.T @ (weights * targets))
            errors = ((targets - basis @ self._coefficients) ** 2).sum(axis=1, keepdims=True)
            weights = recency / (1 + errors / (np.median(errors) + _TINY))

    def __call__(self, tasks: Array) -> Array:
        return self._mean + self._basis(tasks) @ self._coefficients

    def _basis(self, tasks: Array) -> Array:
        scaled = np.column_stack([np.ones(len(tasks)), (tasks - self._centre) / self._scale])
        return scaled[:, self._terms[0]] * scaled[:, self._terms[1]]
