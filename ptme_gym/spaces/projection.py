"""The nearest point of a box that keeps linear constraints, in portable code.

Real values are found by the dual active-set method of Goldfarb and Idnani (1983), which ends at the
exact answer after finitely many steps. It takes a step for each value that reaches a bound, so a
lone constraint, the usual case, has a shorter way. Integers and Levels are then rounded one after
another, with the rest projected again each time, and with backtracking where a rounding leaves no
solution.

Nothing here calls BLAS, whose rounding depends on the size of the batch.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.portable import State, iterate, one_hot
from ptme_gym.spaces.codes import LevelsSide, LogSide, Side

#: How many roundings one row may try. Constraints that come near it are refused when they are made.
MOST_ROUNDINGS = 20_000

# A constraint counts as kept within this share of its range. The steps aim closer than that, since
# the answer is clipped to the box afterwards.
_KEPT, _AIM = 1e-11, 1e-13
# The rounding of a sum, relative to the size of its terms.
_ROUNDING = 8 * np.finfo(float).eps
# A unit normal with less than this outside the span of the active ones depends on them.
_DEPENDENT = 1e-12
# The least scale of a Log side, as a share of its width. It keeps the steps well conditioned.
_LEAST_SCALE = 1e-5
# Rounding leans down by this share of a step. Sums of whole numbers often land midway exactly, and
# the last bit, in which the exports differ, would otherwise decide.
_LEAN = 1e-4
# Stands for infinity, which cannot be multiplied by 0.
_FAR = 1e200


class Block:
    """Constraints ``low <= matrix @ values + shifts <= high``, and the sides of those values.

    The shifts are the tasks' terms, a row for each task. Integers and Levels come first in
    ``sides``, in the order in which they are rounded. ``ranges`` says how much each constraint's
    sum can vary, and ``sizes`` how large its terms can be.
    """

    def __init__(
        self,
        matrix: Array,
        low: Array,
        high: Array,
        sides: Sequence[Side],
        ranges: Array,
        sizes: Array,
    ) -> None:
        self.matrix, self.low, self.high = np.ascontiguousarray(matrix), low, high
        self._sides, self.n_discrete = sides, sum(side.step > 0 for side in sides)
        self.box_low = np.array([side.low for side in sides], float)
        self.box_high = np.array([side.high for side in sides], float)
        self._width = self.box_high - self.box_low
        self._log_extent = np.array(
            [side.extent * isinstance(side, LogSide) for side in sides], float
        )
        self._has_levels = np.array([isinstance(side, LevelsSide) for side in sides], bool)
        levels = [getattr(side, "values", [side.low]) for side in sides]
        longest = max(map(len, levels), default=1)
        self._levels = np.array([np.resize(one, longest) for one in levels])
        self.numbers_per_row = self.matrix.size + self._levels.size + 1

        # The sides of the box are constraints too, and come first.
        self._lower = np.concatenate([self.box_low, low])
        self._upper = np.concatenate([self.box_high, high])
        self._slack = _KEPT * ranges + _ROUNDING * sizes
        largest = np.maximum(abs(self.box_low), abs(self.box_high))
        self._aim = _AIM * np.append(self._width, ranges) + _ROUNDING / 4 * np.append(
            largest, sizes
        )

    def keeps(self, values: Array, shifts: Array) -> Array:
        """Which rows keep every constraint."""
        sums = _dot(self.matrix[None], values) + shifts
        kept: Any = (sums >= self.low - self._slack) & (sums <= self.high + self._slack)
        return kept.all(axis=1)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Random legal values."""
        values = rng.random((count, len(self._sides)))
        for column, side in enumerate(self._sides):
            values[:, column] = side.from_fractions(values[:, column])
        return values

    def nearest(self, values: Array, shifts: Array) -> Array:
        """Project legal values. A row with no solution stays legal, and breaks a constraint."""
        if self.n_discrete:
            return self.rounded(values, shifts, MOST_ROUNDINGS)[0]
        return self.relaxed(values, self.scales(values), shifts)

    def rounded(self, values: Array, shifts: Array, most: int) -> tuple[Array, Array]:
        """Project with at most so many roundings. Also return for which rows those were enough."""
        zeros = 0.0 * values
        state = {
            "wanted": values,
            "shifts": shifts,
            "result": values,
            "done": self.keeps(values, shifts),
            "depth": zeros.sum(axis=1),  # how many values are rounded
            "rounded": zeros,
            "centre": zeros,  # what each was rounded from
            "down": zeros,  # the next legal values to try below and above that
            "up": zeros,
        }
        state = iterate(self._round_next, state, most)
        return state["result"], state["done"]

    def scales(self, values: Array) -> Array:
        """The change of each value that counts as the whole side; for a Log, at that value."""
        on_log = np.maximum(values * self._log_extent, _LEAST_SCALE * self._width)
        return np.where(self._log_extent > 0, on_log, self._width)

    def relaxed(self, values: Array, scales: Array, shifts: Array) -> Array:
        """Project as if all values were real. One whose scale is 0 stays where it is."""
        if len(self.matrix) == 1:
            return self._onto_one(values, scales, shifts)
        normals = self.matrix * scales[:, None]
        norms = _nonzero(np.sqrt((normals * normals).sum(axis=2)))
        lengths = np.concatenate([_nonzero(scales), norms], axis=1)
        spans = self._width / _nonzero(scales) * (scales > 0)
        excess = self._excess(values, shifts)
        state = {
            "values": values,
            "scales": scales,
            "shifts": shifts,
            "normals": normals / norms[..., None],
            "lengths": lengths,
            "reach": 2 * np.sqrt((spans * spans).sum(axis=1)),  # farther than any point of the box
            "done": self.keeps(values, shifts),
            "excess": excess,
            "active": 0.0 * excess,  # 1 at the upper limit, -1 at the lower
            "adding": self._worst(excess),
            "multipliers": 0.0 * excess,
            "inverse": 0.0 * normals,  # the active normals' pseudo-inverse, over the free values
        }
        # A constraint is seldom added more than twice.
        found = iterate(self._step, state, 20 + 10 * len(self._lower))["values"]
        return np.minimum(np.maximum(found, self.box_low), self.box_high)

    def _onto_one(self, values: Array, scales: Array, shifts: Array) -> Array:
        """Slide along the one normal. Each step stops all the values that reach a bound."""
        (row,), (low,), (high,), aim = self.matrix, self.low, self.high, self._aim[-1]

        def excess_of(values: Array, shifts: Array) -> Array:
            sums = _dot(self.matrix[None], values) + shifts
            return sums - np.minimum(np.maximum(sums, low), high)

        def step(state: State) -> State:
            values, excess = state["values"], state["excess"]
            can_move = np.where(excess * row > 0, values > self.box_low, values < self.box_high)
            direction = state["direction"] * can_move
            slope = (direction * row).sum(axis=1)[:, None]
            values = values - direction * (excess / _nonzero(slope))
            values = np.minimum(np.maximum(values, self.box_low), self.box_high)
            excess = excess_of(values, state["shifts"])
            done = ((abs(excess) <= aim) | (slope == 0)).all(axis=1)
            return {"values": values, "excess": excess, "done": done}

        state = {
            "values": values,
            "shifts": shifts,
            "direction": row * scales * scales,
            "excess": excess_of(values, shifts),
            "done": self.keeps(values, shifts),
        }
        return iterate(step, state, len(row) + 2)["values"]

    def _sums(self, values: Array, shifts: Array) -> Array:
        return np.concatenate([values, _dot(self.matrix[None], values) + shifts], axis=1)

    def _excess(self, values: Array, shifts: Array) -> Array:
        sums = self._sums(values, shifts)
        return sums - np.minimum(np.maximum(sums, self._lower), self._upper)

    def _worst(self, excess: Array) -> Array:
        """The sign of the excess at the constraint that is broken most, and 0 elsewhere."""
        broken = abs(excess) / self._aim
        return np.sign(excess) * (one_hot(broken.argmax(axis=1), len(self._aim)) & (broken > 1))

    def _step(self, state: State) -> State:
        """Move towards the constraint being added, until it holds or an active one lets go."""
        n = len(self._width)
        normals, inverse, scales = state["normals"], state["inverse"], state["scales"]
        active, adding, multipliers = state["active"], state["adding"], state["multipliers"]

        # Split the new normal into a sum of active normals and a direction that keeps them all.
        normal = adding[:, :n] + _combine(normals, adding[:, n:])
        shares = _dot(inverse, normal)
        rest = normal - _combine(normals, shares)
        again = _dot(inverse, rest)  # removes the rounding that the inverse has gathered
        shares, rest = shares + again, rest - _combine(normals, again)
        rates = np.concatenate([rest, shares], axis=1) * active
        direction = rest * (active[:, :n] == 0)
        square = (direction * direction).sum(axis=1)
        moves = square > _DEPENDENT**2

        gap = (adding * state["excess"] / state["lengths"]).sum(axis=1)
        full = np.where(moves, gap / _nonzero(square * moves), _FAR)
        falls = rates > _DEPENDENT
        ratios = np.where(falls, np.maximum(multipliers, 0.0) / _nonzero(rates * falls), _FAR)
        length = np.minimum(full, ratios.min(axis=1))
        goes = (length < _FAR) & (length * np.sqrt(square * moves) <= state["reach"])
        adds = (goes & (full <= length))[:, None]
        drops = one_hot(ratios.argmin(axis=1), len(self._aim)) & goes[:, None] & ~adds
        length = (length * goes)[:, None]
        values = state["values"] - scales * direction * (length * moves[:, None])
        multipliers = (multipliers + length * (abs(adding) - rates)) * ~drops
        active = active * ~drops + adding * adds

        # Greville's rank-one update of the pseudo-inverse.
        dual = drops[:, :n] + _combine(inverse, drops[:, n:] - _dot(normals, drops[:, :n]))
        change = np.where(adds, direction, dual)
        weights = np.where(adds, adding[:, n:] - shares, -_dot(inverse, dual))
        weights = weights / _nonzero((change * change).sum(axis=1))[:, None]
        inverse = inverse + weights[..., None] * change[:, None]
        inverse = inverse * (active[:, n:] != 0)[..., None] * (active[:, :n] == 0)[:, None]

        # Put the point back on the active constraints, from which rounding lets it drift.
        limits = np.where(active > 0, self._upper, self._lower)
        values = np.where(active[:, :n] == 0, values, limits[:, :n])
        drift = (self._sums(values, state["shifts"]) - limits) / state["lengths"]
        values = values - scales * _combine(inverse, drift[:, n:])

        excess = self._excess(values, state["shifts"])
        adding = np.where(adds, self._worst(excess * (active == 0)), adding)
        return {
            "values": values,
            "excess": excess,
            "active": active,
            "adding": adding,
            "multipliers": multipliers,
            "inverse": inverse,
            "done": ~goes | (adding == 0).all(axis=1),
        }

    def _round_next(self, state: State) -> State:
        """Project what is not yet rounded. Then round one more value, or try another rounding."""
        order, depth = np.arange(len(self._width)), state["depth"][:, None]
        wanted, rounded, shifts = state["wanted"], state["rounded"], state["shifts"]
        start = np.where(order < depth, rounded, wanted)
        found = self.relaxed(start, self.scales(wanted) * (order >= depth), shifts)
        works = self.keeps(found, shifts)[:, None]
        complete = works & (depth == self.n_discrete)

        # Where one rounding fails, so do all beyond it, because the constraints are convex.
        opened, failed = works & (order == depth), ~works & (order == depth - 1)
        centre = np.where(opened, found, state["centre"])
        up = np.where(opened, self._above(found), state["up"])
        down = np.where(opened, self._below(up), state["down"])
        up = np.where(failed & (rounded > centre), _FAR, up)
        down = np.where(failed & (rounded <= centre), -_FAR, down)

        can_fall, can_rise = down >= self.box_low, up <= self.box_high
        untried = (can_fall | can_rise) & (order < depth + 1.0 * works)
        depth = (untried * (order + 1.0)).max(axis=1)
        here = order == depth[:, None] - 1
        falls = can_fall & (~can_rise | (centre - down <= (0.5 + _LEAN) * (up - down)))
        return {
            "result": np.where(complete, found, wanted),
            "done": complete.any(axis=1) | (depth == 0),
            "depth": depth,
            "rounded": np.where(here, np.where(falls, down, up), rounded),
            "centre": centre,
            "down": np.where(here & falls, self._below(down), down),
            "up": np.where(here & ~falls, self._above(up), up),
        }

    def _above(self, values: Array) -> Array:
        """The next whole number or level."""
        level = np.where(self._levels > values[..., None], self._levels, _FAR).min(axis=2)
        return np.where(self._has_levels, level, np.floor(values) + 1)

    def _below(self, values: Array) -> Array:
        """The whole number or level before each of these."""
        level = np.where(self._levels < values[..., None], self._levels, -_FAR).max(axis=2)
        return np.where(self._has_levels, level, values - 1)


def _dot(matrices: Array, vectors: Array) -> Array:
    """Each row's matrix times its vector."""
    return (matrices * vectors[:, None]).sum(axis=2)


def _combine(matrices: Array, weights: Array) -> Array:
    """Each row's weighted sum of the rows of its matrix."""
    return (matrices * weights[..., None]).sum(axis=1)


def _nonzero(divisors: Array) -> Array:
    return np.where(divisors > 0, divisors, 1.0)
