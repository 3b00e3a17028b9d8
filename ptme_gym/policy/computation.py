"""All that lies between a task and its solution in own units, as the exports record it."""

from typing import Any, NamedTuple

import numpy as np

from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.tracing import Traced
from ptme_gym.spaces.gym_spaces import Spaces


class Computation(NamedTuple):
    """A graph from ``task`` to ``solution``, and the type of number that it needs inside."""

    task: Traced
    solution: Traced
    dtype: type[np.floating[Any]]


def record(policy: Policy, spaces: Spaces) -> Computation:
    """Record ``solve``, with tasks clipped to their bounds. A NaN makes the whole solution NaN."""
    given: Any = Traced("input", [], [len(spaces.task)])
    is_number = given == given
    tasks = spaces.task.clip(np.where(is_number, given, spaces.task.low))
    solution = spaces.solution.from_unit(policy(spaces.task.to_unit(tasks)))
    if spaces.linear is not None:
        solution = spaces.linear.portable(solution, tasks)
    result: Any = np.where(is_number.all(axis=1)[:, None], solution, np.nan)
    # The projection tells a kept constraint from a broken one by margins far below float32's.
    return Computation(given, result, np.float32 if spaces.linear is None else np.float64)
