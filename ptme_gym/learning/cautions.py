"""Warnings that any agent's evaluations can give cause for."""

import warnings
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from ptme_gym.core.checks import Array

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent

# Exact repeats are worth a warning from this share of a run on, and this many.
_REPEATED_SHARE, _MIN_REPEATS = 0.5, 20
# The start is judged by the latest evaluations, between so few and so many.
_MIN_ROWS, _MAX_ROWS = 20, 2_000
# It is better than the policy if nearness to it ranks the fitness this well, and nearness to the
# policy leaves this many times as much unexplained, and this much more.
_CORRELATION, _TIMES, _MORE = 0.7, 2.0, 0.02


def warn_of_failures(agent: "Agent", first: int) -> None:
    """Say how many evaluations from row ``first`` on have failed, and most often why."""
    failed = np.isnan(agent._record.fitness[first:])
    if failed.any():
        ((reason, count),) = Counter(agent._record.reasons[first:][failed]).most_common(1)
        warnings.warn(
            f"{failed.sum():,} of {len(failed):,} evaluations failed. Of those, {count:,} "
            f"{reason}. evaluations.reasons has the reason of each.",
            stacklevel=3,
        )


def warn_of_repeats(agent: "Agent") -> None:
    """Say so if most evaluations of a noiseless fitness have repeated earlier ones exactly."""
    record, problem = agent._record, agent.problem
    has_few_tasks = problem.task_bounds.steps.all() or problem.task_source.table is not None
    if not (has_few_tasks and problem.solution_bounds.steps.all()):
        return
    rows = np.hstack([record.tasks, record.solutions])
    repeats = len(rows) - len(np.unique(rows, axis=0))
    if repeats < max(_MIN_REPEATS, _REPEATED_SHARE * len(rows)):
        return
    results = np.hstack([rows, np.nan_to_num(agent._history.readings(), nan=np.inf)])
    if len(np.unique(results, axis=0)) == len(rows) - repeats:
        warnings.warn(
            f"{repeats:,} of {len(rows):,} evaluations repeated an earlier one, with the same "
            "result. This problem has few different points: cache your fitness, or lower the "
            "budget.",
            stacklevel=3,
        )


def warn_if_nothing_is_feasible(agent: "Agent") -> None:
    """Say so if no evaluation has kept the limits, and name the one that is broken most often."""
    record, spec = agent._record, agent.problem.output_spec
    if not spec.limits or record.feasible.any():
        return
    excesses = spec.constraints(record.results)
    is_broken = excesses > 0
    # A row that gave only some of its outputs is not feasible, but may have kept the limits.
    if (excesses <= 0).all(axis=1).any() or not is_broken.any():
        return
    column = is_broken.sum(axis=0).argmax()
    limit, misses = spec.describe(record.results)[column], excesses[is_broken[:, column], column]
    nearest = limit.value + (misses.min() if limit.is_upper else -misses.min())
    warnings.warn(
        f"No evaluation has kept all the limits, so the policy probably breaks them too. The limit "
        f"{limit} was broken most often, by {len(misses):,} of {len(record):,} evaluations, and "
        f"the nearest of those had {nearest:.10g}. Check that the limit is in the output's units, "
        "widen the solution's bounds, or learn for longer.",
        stacklevel=5,
    )


def warn_if_start_is_better(agent: "Agent") -> None:
    """Say so if the fitness rises towards the user's start, and not towards the policy."""
    if (start := agent.problem.head_start) is None:
        return
    known = agent._history(slice(-_MAX_ROWS, None))
    known = known[known.fitness > -np.inf]
    if len(known) < _MIN_ROWS or not np.ptp(known.fitness):
        return
    to_start, to_policy = (
        _rank_correlation(known.fitness, -np.linalg.norm(known.solutions - centres, axis=1))
        for centres in (start.solutions(known.tasks), agent._policy()(known.tasks))
    )
    if to_start > _CORRELATION and 1 - to_policy > _TIMES * (1 - to_start) + _MORE:
        warnings.warn(
            "The policy is probably worse than your start: the nearer an evaluation was to the "
            "start, the better it did. Keep the start for now, and learn for longer or with a "
            f"smaller start_spread than {start.spread:g}.",
            stacklevel=4,
        )


def _rank_correlation(first: Array, second: Array) -> float:
    """Spearman's, in NumPy alone, since ``solve`` needs it. Ties share their mean rank."""
    ranks = []
    for values in (first, second):
        _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
        ranks.append((counts.cumsum() - counts / 2)[inverse] - len(values) / 2)
    return float(ranks[0] @ ranks[1] / (np.prod(np.linalg.norm(ranks, axis=1)) or 1.0))


def warn_if_untrained(agent: "Agent") -> None:
    """Warn if the budget ended before an SB3 algorithm's first update."""
    if len(agent._record) and agent._method.is_untrained():
        warnings.warn(
            f"SB3 has made no update in {len(agent._record):,} evaluations, so this policy "
            "is untrained. Raise the budget, or lower n_steps, n_envs or learning_starts.",
            stacklevel=5,
        )
