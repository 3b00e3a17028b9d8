"""The best evaluations around a task. How far they lie apart says how far to step there.

As better ones come in close together, the steps shrink. Where noise or ripples decide which are the
best, they stay wide.
"""

import numpy as np

from ptme_gym.agents.ptbo.algebra import squared_distances
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.core.checks import Array

# Costs are compared among this share of the evaluations, those on the nearest tasks, so that easy
# tasks have no edge; and among at least so many.
_NEAR_SHARE, _MIN_NEAR = 1 / 8, 24
# This share of those are the elites.
_ELITE_SHARE = 0.2


def elites(data: Data, tasks: Array) -> Array:
    """For each task some rows of ``data``, the best first."""
    count = min(len(data), max(_MIN_NEAR, int(_NEAR_SHARE * len(data))))
    near = np.argpartition(squared_distances(tasks, data.tasks), count - 1)[:, :count]
    order = np.argsort(data.costs[near], kind="stable")[:, : max(1, int(_ELITE_SHARE * count))]
    return np.take_along_axis(near, order, axis=1)
