"""All that lies between a task and its solution in own units, as the exports record it."""

from typing import Any, NamedTuple

import numpy as np

from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.precision import has_blurred_logarithms, too_fine
from ptme_gym.policy.tracing import Traced
from ptme_gym.spaces.gym_spaces import Spaces


class Computation(NamedTuple):
    """A graph from ``task`` to ``solution``, and the types of number that it needs."""

    task: Traced
    solution: Traced
    #: That of the caller's tasks and solutions, and that of all between.
    outer: type[np.floating[Any]]
    inner: type[np.floating[Any]]


def record(policy: Policy, spaces: Spaces) -> Computation:
    """Record ``solve``, with tasks clipped to their bounds.

    The whole solution is NaN if a task value is, or if none keeps the linear constraints.
    """
    boxes = spaces.task, spaces.solution
    outer = np.float64 if too_fine(*boxes) else np.float32
    given: Any = Traced("input", [], [len(spaces.task)])
    is_number = given == given
    tasks = spaces.task.clip(np.where(is_number, given, spaces.task.low))
    solution = spaces.solution.from_unit(policy(spaces.task.to_unit(tasks)))
    is_valid = is_number.all(axis=1)
    if spaces.linear is not None:
        solution = spaces.linear.portable(solution, tasks)
        sizes = np.maximum(abs(spaces.task.low), abs(spaces.task.high))
        blurs = sizes * float(np.finfo(outer).eps) / 2
        is_valid = is_valid & ~spaces.linear.unsolved(solution, tasks, blurs).any(axis=1)
    result: Any = np.where(is_valid[:, None], solution, np.nan)
    # The projection tells a kept constraint from a broken one by margins far below float32's.
    needs_more = spaces.linear is not None or any(map(has_blurred_logarithms, boxes))
    return Computation(given, result, outer, np.float64 if needs_more else outer)
