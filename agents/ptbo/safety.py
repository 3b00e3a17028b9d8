"""Proposals for a rig that a broken limit would harm, after SafeOpt (Sui et al., 2015).

The models must expect a proposal to keep every limit. They cannot foresee a wall that no reading
hints at, so it must also lie near a solution that was safe.
"""

from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.kernel import distances
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.agents.search import Domain, History
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError

#: A proposal keeps so many deviations from each limit.
SAFE_MARGIN = 3.0
# The first steps from the start, as a share of its spread.
_FIRST_STEPS = 0.2
# A proposal lies within this share of that spread from a safe solution, or within one whole step.
_REACH = 0.7
# That solution was tried on one of the nearest tasks: one in so many, and at least so many.
_NEAR_EVERY, _LEAST_NEAR = 6, 8
# These shares of the way are tried.
_SHARES = np.array([1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.0])


def require_safe_start(domain: Domain, history: History) -> None:
    """Refuse a problem on which "safe" would mean nothing."""
    if not history.has_limits:
        raise UsageError(
            "safe=True keeps proposals within the problem's limits, and it has none. Return what "
            "would harm the rig as an output, and limit it in constraints."
        )
    if not (domain.start and domain.start.is_given):
        raise UsageError(
            "safe=True needs a solution that is safe on every task to begin from: give the problem "
            "a start, as one solution or as a function of the tasks."
        )


def first_steps(space: Space, tasks: Array, rng: np.random.Generator) -> Array:
    """Just far enough from the start to show the slopes."""
    start: Any = space.domain.start
    solutions, fine = start.solutions(tasks), space.solutions.fine
    steps = rng.standard_normal((len(tasks), len(fine)))
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    solutions[:, fine] += _FIRST_STEPS * start.spread * steps
    return solutions.clip(0.0, 1.0)


def safe_steps(patch: Patch, tasks: Array, goals: Array) -> Array:
    """As far towards each goal as is safe, from the safe solution that lies nearest to it."""
    start: Any = patch.space.domain.start
    cube, rows = patch.space.solutions, np.arange(len(tasks))
    anchors = np.hstack([start.solutions(tasks)[:, None], _carried_over(patch, tasks)])
    is_safe = _are_safe(patch, tasks, anchors)
    is_safe[:, 0] = True
    gaps = np.linalg.norm(anchors - goals[:, None], axis=2)
    anchor = anchors[rows, np.where(is_safe, gaps, np.inf).argmin(axis=1)]

    ways = np.zeros_like(goals)  # nothing shows whether another label is safe
    ways[:, cube.ordered] = (goals - anchor)[:, cube.ordered]
    lengths = np.linalg.norm(ways / np.maximum(_REACH * start.spread, cube.steps), axis=1)
    ways /= np.maximum(lengths, 1.0)[:, None]
    tries = anchor[:, None] + _SHARES[:, None] * ways[:, None]
    is_safe = _are_safe(patch, tasks, tries)
    is_safe[:, -1] = True
    return tries[rows, is_safe.argmax(axis=1)]


def _carried_over(patch: Patch, tasks: Array) -> Array:
    """The feasible solutions of the nearest tasks, moved as the start moves with the task."""
    space, known = patch.space, patch.data
    known = known[np.isfinite(known.ranks) & (known.outputs[:, 1:] <= 0).all(axis=1)]
    count = max(_LEAST_NEAR, len(known) // _NEAR_EVERY)
    # Of the rows on one task, the latest come first.
    known = known[np.arange(len(known))[::-1]]
    near = np.argsort(distances(tasks, known.tasks).round(6), kind="stable")[:, :count]
    solutions = known.solutions[near]
    shifts = space.shift(tasks)[:, None] - space.shift(known.tasks)[near]
    solutions[..., space.solutions.ordered] += shifts
    return solutions.clip(0.0, 1.0)


def _are_safe(patch: Patch, tasks: Array, several: Array) -> Array:
    """Whether an evaluation of each should keep every limit, its noise included, and not fail."""
    from scipy.special import ndtr

    tasks = tasks.repeat(several.shape[1], axis=0)
    solutions = patch.space.domain.snap(tasks, several.reshape(len(tasks), -1))
    found, successes = patch.forecast(tasks, solutions)
    chances = found.chances[:, 1:].min(axis=1, initial=1.0) * (successes if patch.can_fail else 1)
    return np.asarray(chances > ndtr(SAFE_MARGIN)).reshape(several.shape[:2])
