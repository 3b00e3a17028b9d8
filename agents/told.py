"""What users tell: check the rows, and match them to what was asked."""

import warnings
from hashlib import blake2b
from itertools import islice
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, as_floats
from ptme_gym.core.errors import UsageError
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.labels import require_aligned

#: The tag of an evaluation that the agent never asked for.
UNASKED = -1
# Proposals older than this many unanswered ones count as unasked if they do come back.
_MAX_PENDING = 200_000


def told_rows(
    problem: Problem,
    tasks: Any,
    solutions: Any,
    fitness: Any,
    *,
    may_fail: bool,
    drop_outside: bool,
) -> tuple[Array, Array, Array, int]:
    """Checked tasks, solutions and fitness (NaN if failed), and how many rows were dropped."""
    require_aligned(tasks=tasks, solutions=solutions, fitness=fitness)
    task_bounds, solution_bounds = problem.task_bounds, problem.solution_bounds
    tasks, solutions = task_bounds.read(tasks)[0], solution_bounds.read(solutions)[0]
    fitness = np.atleast_1d(as_floats("fitness", fitness))
    if fitness.shape not in ((len(tasks),), (len(tasks), 1)) or len(solutions) != len(tasks):
        raise UsageError(
            f"Got {len(tasks)} tasks, {len(solutions)} solutions and fitness of shape "
            f"{fitness.shape}: give one of each per evaluation."
        )
    fitness = fitness.ravel()
    kept: Any = np.ones(len(tasks), bool)
    if drop_outside:
        kept = ~task_bounds.outside(tasks).any(1) & ~solution_bounds.outside(solutions).any(1)
    try:
        tasks, solutions = (
            task_bounds.rows(tasks[kept])[0],
            solution_bounds.rows(solutions[kept])[0],
        )
    except UsageError as error:
        raise UsageError(f"{error} To leave such rows out, pass drop_outside=True.") from None
    failed = ~np.isfinite(fitness) & kept
    if failed.any() and not may_fail:
        row = failed.argmax()
        raise UsageError(
            f"The fitness in row {row} is {'NaN' if np.isnan(fitness[row]) else 'infinite'}. "
            'Leave that row out, or make the agent with on_error="skip" to count it as failed.'
        )
    if n_dropped := int((~kept).sum()):
        warnings.warn(
            f"Dropped {n_dropped:,} of {len(kept):,} rows, which lie outside the bounds.",
            stacklevel=3,
        )
    return tasks, solutions, np.where(failed, np.nan, fitness)[kept], n_dropped


class Pending:
    """The tags of proposals that await their results. Equal proposals are answered in order."""

    def __init__(self, state: Array | None = None) -> None:
        self._tags: dict[int, list[int]] = {}
        for key, tag in [] if state is None else state.tolist():
            self._tags.setdefault(key, []).append(tag)

    def add(self, tasks: Array, solutions: Array, tags: Array) -> None:
        """Remember proposals, in own units."""
        for key, tag in zip(_keys(tasks, solutions), tags.tolist(), strict=True):
            self._tags.setdefault(key, []).append(tag)
        for key in list(islice(self._tags, max(0, len(self._tags) - _MAX_PENDING))):
            del self._tags[key]

    def take(self, tasks: Array, solutions: Array) -> Array:
        """The tag of each row, or ``UNASKED``. A proposal is answered once."""
        found = []
        for key in _keys(tasks, solutions):
            tags = self._tags.get(key, [UNASKED])
            found.append(tags.pop(0))
            if not tags:
                self._tags.pop(key, None)
        return np.array(found, dtype=np.int64)

    def state(self) -> Array:
        """A row of key and tag for each proposal."""
        return np.array([(key, tag) for key, tags in self._tags.items() for tag in tags], np.int64)


def _keys(tasks: Array, solutions: Array) -> list[int]:
    """A hash of each row that survives a trip through float32."""
    rows = np.hstack([tasks, solutions]).astype("<f4")
    digests = (blake2b(row.tobytes(), digest_size=7).digest() for row in rows)
    return [int.from_bytes(digest) for digest in digests]
