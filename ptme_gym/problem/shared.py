"""The solution values of which a policy has only one, for all tasks."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.spaces.gym_spaces import Spaces


def shared_names(given: Any, spaces: Spaces) -> tuple[str, ...]:
    """A problem's ``shared``, checked and in the order of the solution."""
    names = spaces.solution.names
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Iterable) or hasattr(given, "items"):
        raise UsageError(f'shared must be a list of names, such as ["L"], got {given!r:.80}.')
    given = list(given)
    for name in given:
        if name in spaces.task.names and name not in names:
            raise UsageError(
                f"{name} is a task value, and only solution values can be shared. If it is yours "
                "to choose, move it to solution_bounds."
            )
        if name not in names:
            raise unknown_name("name in shared", name, names)
    is_shared = np.array([name in given for name in names])
    if linear := spaces.linear:
        # A policy's solutions are projected onto these, which would move a shared value too.
        takes_shared = linear.solution_matrix[:, is_shared].any(axis=1)
        others = np.hstack([linear.task_matrix, linear.solution_matrix[:, ~is_shared]])
        for row in np.flatnonzero(takes_shared & others.any(axis=1)):
            raise UsageError(
                f"The linear constraint {linear.given[row]} ties a shared value to one that varies "
                "with the task. Have the fitness return that sum, and limit it in constraints."
            )
    return tuple(name for name in names if name in given)
