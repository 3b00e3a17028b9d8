"""Pairs of evaluations, from the moment they are asked for until they make a generation."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.items import Items
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array

#: The keys of pairs that compare two modes, and of those that compare the start with the experts.
MODE_DUEL, START_CHECK = -2, -3
# Pairs that stay unanswered while this many later ones are asked for are forgotten.
_MAX_WAITING = 50_000
# A generation holds at most this many times its least number of pairs, which bounds the padding.
_MAX_OVERFILL = 64
_SIGNS = np.array([[1.0], [-1.0]])


def mirrored(steps: Array) -> Array:
    """Each step and its opposite, (n, 2, solution dimensions)."""
    return _SIGNS * steps[:, None]


def twice(rows: Array) -> Array:
    """For pairs whose two evaluations share a row: (n, 2, ...)."""
    return np.repeat(rows[:, None], 2, axis=1)


@dataclass
class Pairs(Items):
    """Pairs of evaluations, the first at ``mean + draw @ factor`` and its twin at minus the draw.

    ``key`` names the Gaussian. A pair with a ``rival`` or a negative key updates none: it compares
    two means.
    """

    tasks: Array  # (n, 2, task columns)
    modes: Array  # (n, 2)
    draw: Array
    #: (n, 2); NaN where there is no result.
    fitness: Array
    #: (n, 2, 1 + limits): the objective and the constraints. Without limits it has no columns.
    outputs: Array
    #: The key of the expert that made the twin in a duel, or -1.
    rival: Array

    @classmethod
    def new(cls, keys: Array, tasks: Array, modes: Array, draws: Array) -> Self:
        """Pairs without results or rivals. Both evaluations of each have its mode."""
        n = len(keys)
        fitness, outputs = np.full((n, 2), np.nan), np.empty((n, 2, 0))
        return cls(keys, tasks, twice(modes), draws, fitness, outputs, np.full(n, -1))

    @classmethod
    def empty(cls, space: Coordinates) -> Self:
        """A table without rows."""
        keys, tasks = np.zeros(0, int), np.zeros((0, 2, space.domain.task_dim))
        return cls.new(keys, tasks, keys, np.zeros((0, space.dim)))

    def extend(self, other: Self) -> None:
        """Append rows. How many outputs there are is not known before the first success."""
        width = max(self.outputs.shape[2], other.outputs.shape[2])
        self._widen(width)
        other._widen(width)
        super().extend(other)

    def enter(self, rows: Array, slots: Array | int, results: Batch) -> None:
        """Write down results. The slot is 0 for a pair's first evaluation, and 1 for its twin."""
        self.fitness[rows, slots] = results.fitness
        if n_limits := results.constraints.shape[1]:
            self._widen(1 + n_limits)
            self.outputs[rows, slots] = np.column_stack([results.objective, results.constraints])

    def _widen(self, width: int) -> None:
        if width != self.outputs.shape[2]:
            self.outputs = np.full((len(self), 2, width), np.nan)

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
        columns = (c.take(rows, 0) for c in (self.tasks, self.draw, self.fitness, self.outputs))
        return Generations(keys[ready], real, *columns)


@dataclass
class Generations(Items):
    """A generation of pairs for each of k Gaussians, padded to n pairs by repeating one."""

    #: (k, n); False for padding. The others are the columns of ``Pairs``, with (k, n) rows.
    real: Array
    tasks: Array
    draws: Array
    fitness: Array
    outputs: Array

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
class _Tickets(Items):
    """The serial number of each waiting pair, and the count of pairs at which it is given up."""

    expiry: Array
    single: Array


class Ledger:
    """The pairs that wait for results. Pair ``i``, from 1 up, has the tags ``2i`` and ``2i+1``."""

    def __init__(self, space: Coordinates) -> None:
        self.pairs = Pairs.empty(space)
        self.tickets = _Tickets(np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool))
        self.count = 1

    def open(self, pairs: Pairs, single: bool = False) -> Array:
        """Enter pairs, and return their tags (n, 2). Of ``single`` ones only one half is tried."""
        serials = self.count + np.arange(len(pairs))
        self.count += len(pairs)
        self.pairs.extend(pairs)
        expiry = np.full(len(pairs), self.count + _MAX_WAITING)
        self.tickets.extend(_Tickets(serials, expiry, np.full(len(pairs), single)))
        return 2 * serials[:, None] + np.arange(2)

    def enter(self, results: Batch, patience: int) -> Array:
        """Write down results, and return which of them were expected.

        A pair waits for its other result until ``patience`` more pairs have been opened.
        """
        rows = self.tickets.find(results.tags // 2)
        expected = rows >= 0
        known = results if expected.all() else results[expected]
        self.pairs.enter(rows[expected], known.tags % 2, known)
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
