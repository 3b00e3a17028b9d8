"""The tasks to evaluate: pairs of close tasks that together cover the cube evenly."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.tasks import SOBOL_BITS, sobol_rows

_BLOCK = 2**14
#: How far apart the two tasks of a pair may be, along any axis.
MAX_GAP = 2.0**-6
# The gap opens over this many pairs: at first the baselines are too rough to bridge it.
_RAMP = 3_000
# With more task dimensions, so small a gap would reach no new cell and only add noise.
_MAX_GAP_DIM = 2


class TaskPairs:
    """A scrambled Sobol sequence, reordered so that each point is followed by a close one.

    Sobol points are linear in the bits of their index. So in a block of them, points ``i`` and
    ``i ^ c`` differ in the same bits for every ``i``, and the ``c`` for which these are the lowest
    pairs all points with near neighbours. In three or more dimensions those are still far apart,
    and a pair uses its first task twice.
    """

    def __init__(self, task_dim: int, seed: int, sobol: bool) -> None:
        self.count, self.seed = 0, seed
        self._task_dim, self._sobol = task_dim, sobol
        self._block_number, self._block = -1, np.empty(0)

    def draw(self, n: int) -> Array:
        """The next ``n`` pairs, (n, 2, task dimensions)."""
        parts = [np.empty((0, 2, self._task_dim))]
        end = self.count + n
        while self.count < end:
            number, start = divmod(self.count, _BLOCK // 2)
            if number != self._block_number:
                self._block_number, self._block = number, self._make_block(number)
            parts.append(self._block[start : start + end - self.count])
            self.count += len(parts[-1])
        return np.concatenate(parts)

    def _make_block(self, number: int) -> Array:
        if self._sobol:
            pairs = self._sobol_block(number)
        else:
            rng = np.random.default_rng([self.seed, number])
            pairs = rng.random((_BLOCK // 2, 2, self._task_dim))
        gap = (pairs[:, 1] - pairs[:, 0]) * (self._task_dim <= _MAX_GAP_DIM)
        excess = np.maximum(1.0, _row_max(np.abs(gap))[:, None] / MAX_GAP)
        if number == 0:
            gap[:_RAMP] *= (np.arange(_RAMP)[:, None] / _RAMP) ** 2
        pairs[:, 1] = pairs[:, 0] + gap / excess
        return pairs

    def _sobol_block(self, number: int) -> Array:
        points = sobol_rows(number * _BLOCK, _BLOCK, self._task_dim, self.seed)
        digits = (points * 2**SOBOL_BITS).astype(np.int64)
        partner = 1 + int(_row_max(digits[1:] ^ digits[0]).argmin())
        first = np.flatnonzero(np.arange(_BLOCK) < np.arange(_BLOCK) ^ partner)
        return np.stack([points[first], points[first ^ partner]], axis=1)


def _row_max(rows: Array) -> Array:
    """NumPy reduces many short rows much faster when the columns are contiguous."""
    return np.asfortranarray(rows).max(axis=1)
