"""Pairs of evaluations, from the moment they are asked for until they make a generation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.table import Table
from ptme_gym.core.checks import Array

# Pairs that stay unanswered while this many later ones are asked for are forgotten.
_MAX_WAITING = 50_000
# A generation holds at most this many times its least number of pairs, which bounds the padding.
_MAX_OVERFILL = 64
_SIGNS = np.array([[1.0], [-1.0]])


def mirrored(steps: Array) -> Array:
    """Each step and its opposite, (n, 2, solution dimensions)."""
    return _SIGNS * steps[:, None]


def twice(tasks: Array) -> Array:
    """The tasks of pairs whose two evaluations share one."""
    return np.repeat(tasks[:, None], 2, axis=1)


@dataclass
class Pairs(Table):
    """Pairs of evaluations, the first at ``mean + draw @ factor`` and its twin at minus the draw.

    ``key`` names the Gaussian. A pair with a ``rival`` is a comparison and updates no Gaussian.
    """

    tasks: Array  # (n, 2, task dimensions)
    draw: Array
    #: (n, 2); NaN where there is no result.
    fitness: Array
    #: The key of the expert that made the twin in a duel, of a scout that must beat both, or -1.
    rival: Array

    @classmethod
    def new(cls, keys: Array, tasks: Array, draws: Array) -> Self:
        """Pairs without results or rivals."""
        return cls(keys, tasks, draws, np.full((len(keys), 2), np.nan), np.full(len(keys), -1))

    @classmethod
    def on_one_task(cls, keys: Array, tasks: Array, draws: Array) -> Self:
        """The same, with one task for both evaluations of a pair."""
        return cls.new(keys, twice(tasks), draws)

    @classmethod
    def empty(cls, task_dim: int, solution_dim: int) -> Self:
        """A table without rows."""
        return cls.new(np.zeros(0, int), np.zeros((0, 2, task_dim)), np.zeros((0, solution_dim)))

    def generations(self, least: int) -> "Generations | None":
        """The latest pairs of every Gaussian that has ``least`` or more, if any has."""
        order = np.argsort(self.key, kind="stable")
        keys, first, counts = np.unique(self.key[order], return_index=True, return_counts=True)
        ready = counts >= least
        if not ready.any():
            return None
        back = np.arange(min(counts.max(), _MAX_OVERFILL * least))
        real = back < counts[ready, None]
        rows = order[(first + counts - 1)[ready, None] - back * real]
        tasks, draws, fitness = (c.take(rows, 0) for c in (self.tasks, self.draw, self.fitness))
        return Generations(keys[ready], tasks, draws, fitness, real)


@dataclass
class Generations(Table):
    """A generation of pairs for each of k Gaussians, padded to n pairs by repeating one."""

    tasks: Array  # (k, n, 2, task dimensions)
    draws: Array  # (k, n, solution dimensions)
    fitness: Array  # (k, n, 2)
    #: (k, n); False for padding.
    real: Array

    def extremes(self) -> tuple[Array, Array]:
        """The lowest and the highest fitness of each generation."""
        return np.fmin.reduce(self.fitness, axis=(1, 2)), np.fmax.reduce(self.fitness, axis=(1, 2))

    def only_failures_differ(self) -> Array:
        """Whether a generation has failures, and no two successes of different fitness."""
        low, high = self.extremes()
        lower = np.isfinite(self.fitness) & (self.fitness < high[:, None, None])
        return (low == -np.inf) & ~lower.any(axis=(1, 2))

    def completed(self, stand_in: Array | float) -> Array:
        """The fitness, with ``stand_in`` for a missing result and the worst one for a failure."""
        known = np.isfinite(self.fitness)
        if known.all():
            return self.fitness
        low = np.min(self.fitness, axis=(1, 2), where=known, initial=np.inf, keepdims=True)
        high = np.max(self.fitness, axis=(1, 2), where=known, initial=-np.inf, keepdims=True)
        low, high = np.nan_to_num(low, posinf=0.0), np.nan_to_num(high, neginf=0.0)
        failure = np.where(high > low, low, low - (np.abs(low) + 1))  # lower if all else ties
        return np.where(known, self.fitness, np.where(np.isnan(self.fitness), stand_in, failure))


@dataclass
class _Tickets(Table):
    """The serial number of each waiting pair, and the count of pairs at which it is given up."""

    expiry: Array
    single: Array


class Ledger:
    """The pairs that wait for results. Pair ``i``, from 1 up, has the tags ``2i`` and ``2i+1``."""

    def __init__(self, task_dim: int, solution_dim: int) -> None:
        self.pairs = Pairs.empty(task_dim, solution_dim)
        self.tickets = _Tickets(np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool))
        self.count = 1

    def open(self, pairs: Pairs, single: bool = False) -> Array:
        """Enter pairs, and return their tags (n, 2). Of ``single`` ones only the first is tried."""
        serials = self.count + np.arange(len(pairs))
        self.count += len(pairs)
        self.pairs.extend(pairs)
        expiry = np.full(len(pairs), self.count + _MAX_WAITING)
        self.tickets.extend(_Tickets(serials, expiry, np.full(len(pairs), single)))
        return 2 * serials[:, None] + np.arange(2)

    def enter(self, tags: Array, fitness: Array, patience: int) -> Array:
        """Write down results, and return which of them were expected.

        A pair waits for its other result until ``patience`` more pairs have been opened.
        """
        rows = self.tickets.find(tags // 2)
        expected = rows >= 0
        self.pairs.fitness[rows[expected], tags[expected] % 2] = fitness[expected]
        self.tickets.expiry[rows[expected]] = self.count + patience
        return expected

    def close(self) -> Pairs:
        """Take out the pairs that are complete, or overdue with one result."""
        missing = np.add(*np.isnan(self.pairs.fitness).T, dtype=int)
        over = (missing <= self.tickets.single) | (self.tickets.expiry <= self.count)
        closed = self.pairs.take(over & (missing < 2))
        self.pairs.keep(~over)
        self.tickets.keep(~over)
        return closed
