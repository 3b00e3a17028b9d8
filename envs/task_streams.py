"""The random tasks and the noise of an environment's rows, and how ``reset`` seeds them."""

import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.evaluation.noise import Seeds


def check_reset_mask(mask: Any, n_rows: int) -> Array:
    """Which rows to reset. None means all."""
    if mask is None:
        return np.ones(n_rows, bool)
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != (n_rows,) or not mask.any():
        raise UsageError(
            f"reset_mask must be a boolean array of shape ({n_rows},) with at least one True, "
            f"got {mask!r:.80}."
        )
    return mask


def check_seeds(seed: Any, n_rows: int) -> int | list[int | None] | None:
    """No seed, one for the whole environment, or a list with one or None for each row."""

    def checked(one: Any) -> int | None:
        if one is not None and not (isinstance(one, Integral) and int(one) >= 0):
            raise UsageError(f"A seed must be None or a whole number of at least 0, got {one!r}.")
        return None if one is None else int(one)

    if not isinstance(seed, list | tuple | range | np.ndarray):
        return checked(seed)
    if np.shape(seed) != (n_rows,):
        raise UsageError(f"Give one seed, or a list of {n_rows}: one for each environment.")
    return [checked(one) for one in seed]


class TaskStreams:
    """Rows draw from one shared generator, which is fast, until they are reset on their own.

    A row with its own seed draws the tasks that a single environment would with that seed. What
    happens to it never changes the tasks of the other rows.
    """

    def __init__(self, n_rows: int, dim: int) -> None:
        self._shape = (n_rows, dim)
        self._own: dict[int, np.random.Generator] = {}

    def seed(self, shared: np.random.Generator, seed: Any, mask: Array) -> None:
        """Take checked seeds for the rows in ``mask``. The caller seeds ``shared``."""
        if mask.all() and not isinstance(seed, list):
            if seed is not None:
                self._own.clear()
            return
        for row in np.flatnonzero(mask).tolist():
            own = seed[row] if isinstance(seed, list) else None if seed is None else seed + row
            if own is not None:
                self._own[row] = seeding.np_random(own)[0]
            elif row not in self._own and not mask.all():
                self._own[row] = shared.spawn(1)[0]

    def draw(self, shared: np.random.Generator, mask: Array) -> Array:
        """A unit task for each row in ``mask``."""
        tasks = shared.random(self._shape) if mask.all() else np.empty(self._shape)
        for row, generator in self._own.items():
            if mask[row]:
                tasks[row] = generator.random(self._shape[1])
        return tasks[mask]


class NoiseStreams:
    """The seeds of each row's evaluations, which start anew with a seeded ``reset``.

    A seed is only worked out if the fitness asks for it.
    """

    def __init__(self, n_rows: int) -> None:
        self._runs = [secrets.randbits(64) for _ in range(n_rows)]
        self._counts = [0] * n_rows
        self._rows: Sequence[int] = ()

    def restart(self, row: int, seed: int | None) -> None:
        """Make a row's following seeds depend on ``seed`` alone, unless it is None."""
        if seed is not None:
            self._runs[row] = seed
            self._counts[row] = 0

    def take(self, rows: Sequence[int]) -> "NoiseStreams":
        """Move these rows on to their next evaluations. Index the result by a place in ``rows``."""
        self._rows = rows
        for row in rows:
            self._counts[row] += 1
        return self

    def __getitem__(self, place: int) -> int:
        row = self._rows[place]
        return Seeds(self._runs[row])[self._counts[row]]
