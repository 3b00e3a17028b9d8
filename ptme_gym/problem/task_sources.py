"""The tasks that a problem is searched on, together with those that it is tested on."""

from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.tasks import TaskSource, TaskTable


def task_source(bounds: Bounds, tasks: Any, test_tasks: Any) -> TaskSource:
    """From a problem's ``tasks`` and ``test_tasks``. Each is a table, a function or None."""
    if test_tasks is None:
        return TaskSource(bounds) if tasks is None else TaskTable.of(bounds, tasks)
    try:
        tested = _all_rows(bounds, test_tasks, "tested")
    except UsageError as error:
        raise UsageError(
            f"test_{error} To test beyond the tasks that an agent learns on, let task_bounds hold "
            "both, and give the ones to learn on as tasks=."
        ) from error.__cause__
    searched = None if tasks is None else _all_rows(bounds, tasks, "searched")
    return restored_source(bounds, tested, searched)


def restored_source(bounds: Bounds, tested: Array, searched: Array | None = None) -> TaskSource:
    """The inverse of a source's ``state``."""
    return TaskSource(bounds, tested) if searched is None else TaskTable(bounds, searched, tested)


def for_validation(source: TaskSource, count: int) -> TaskSource:
    """The same tasks to search on, with so many of those to test on, or all if they are fewer.

    They leave out the source's own test tasks, unless it has no others.
    """
    if (rows := source.searched) is None:
        rows = source.in_own_units(source.even(0, count, seed=0))
    own = source.for_tests(count) if source.tested is None else source.tested
    tested = {row.tobytes() for row in own}
    others = rows[[row.tobytes() not in tested for row in rows]]
    chosen = others if len(others) else rows
    return restored_source(source.bounds, chosen[:count], source.searched)


def _all_rows(bounds: Bounds, given: Any, use: str) -> Array:
    """A function's draws for one use, or a table's rows with none held out."""
    table = TaskTable.of(bounds, given)
    if callable(given) or np.array_equal(table.searched, table.tested):
        return getattr(table, use)
    return np.vstack([table.tested, table.searched])
