"""The models of all evaluations: a patch for each region of the task space."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.guide import Guide
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.agents.ptbo.tuning import Tuning
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

#: A patch models so many evaluations, so the time for each does not grow with their number.
PATCH_ROWS = 400
# A region has half a patch's rows, and the others surround it. Beyond the first number of regions
# they grow up to this many times as large, and beyond the second as large as they must.
_REGIONS, _CROWDING = (8, 40), 4
# The regions share so many fits of their own kernels, and get at least one each.
_LOCAL_FITS = 15
# One in so many rows of a crowded region's patch is among its best, and the others are its latest.
_BEST_EVERY = 6
# Tasks are handled so many at a time, and fewer with many limits, to bound the memory.
_CHUNK = 128


@dataclass(frozen=True)
class Region:
    """Some tasks, which lie on one side of each cut: ``low <= task < high``."""

    low: Array
    high: Array
    centre: Array

    def holds(self, tasks: Array) -> Array:
        return np.asarray(((self.low <= tasks) & (tasks < self.high)).all(axis=1))

    def rows(self, data: Data) -> Data:
        """A patch's worth of its own rows and the nearest others."""
        is_own, distances = self.holds(data.tasks), squared_distances(data.tasks, self.centre[None])
        order = np.argsort(np.where(is_own, -1.0, distances[:, 0]), kind="stable")
        pool = data[np.sort(order[: max(PATCH_ROWS, 3 * is_own.sum() // 2)])]
        ranks, ages = pool.ranks.argsort(kind="stable").argsort(), np.arange(len(pool))[::-1]
        places = np.minimum(_BEST_EVERY * ranks, ages)
        return pool[np.sort(places.argsort(kind="stable")[:PATCH_ROWS])]


@dataclass(frozen=True)
class Model:
    """Builds each patch when it is needed.

    Attributes:
        shapes, n_doubted, is_thorough: As for ``Patch``.
        is_final: For the policy. Its patches are kept.
    """

    space: Space
    data: Data
    tuning: Tuning
    guide: Guide | None
    shapes: list[str]
    n_doubted: int
    is_thorough: bool
    is_final: bool = False
    _kept: dict[int, Patch] = field(default_factory=dict, init=False)

    def patches(self, tasks: Array) -> Iterator[tuple[Patch, Array]]:
        """Each patch that answers for some of the tasks, with their indices."""
        for index, region in enumerate(self._regions):
            if len(rows := np.flatnonzero(region.holds(tasks))):
                patch = self._final(index) if self.is_final else self._patch(region)
                size = max(1, _CHUNK // (1 + patch.width // PATCH_ROWS))
                for first in range(0, len(rows), size):
                    yield patch, rows[first : first + size]

    def any_patch(self, rng: np.random.Generator) -> Patch:
        return self._patch(self._regions[rng.integers(len(self._regions))])

    @property
    def _is_local(self) -> bool:
        """Whether regions stay small and fit their own kernels, which many values overfit."""
        return self.is_final and self.space.density == 1

    @cached_property
    def _read(self) -> Data:
        return self.data[np.flatnonzero(~np.isnan(self.data.outputs).all(axis=1))]

    @cached_property
    def _regions(self) -> list[Region]:
        tasks, (few, most) = self._read.tasks, _REGIONS
        count = int(np.ceil(2 * len(tasks) / PATCH_ROWS)) if len(tasks) > PATCH_ROWS else 1
        if not self._is_local:
            count = min(count, max(few, count // _CROWDING))
        open_end = np.full(tasks.shape[1], np.inf)
        return _divided(tasks, -open_end, open_end, min(count, most))

    def _final(self, index: int) -> Patch:
        if index not in self._kept:
            patch = self._patch(region := self._regions[index])
            if self._is_local and len(self._regions) > 1:
                rng = np.random.default_rng(index)
                for _ in range(max(_LOCAL_FITS // len(self._regions), 1)):
                    patch = self._patch(region, patch.retuned(rng))
            self._kept[index] = patch
        return self._kept[index]

    def _patch(self, region: Region, tuning: Tuning | None = None) -> Patch:
        rows = region.rows(self._read), region.rows(self.data)
        options = self.shapes, self.n_doubted, self.is_thorough
        return Patch(self.space, tuning or self.tuning, rows, self.guide, *options)


def _divided(tasks: Array, low: Array, high: Array, count: int) -> list[Region]:
    """About equal regions, by cutting across the widest side. Equal tasks stay together."""
    if count <= 1 or not np.ptp(tasks, axis=0).any():
        return [Region(low, high, tasks.mean(axis=0))]
    side = np.where(np.ptp(tasks, axis=0) > 0, tasks.var(axis=0), -1.0).argmax()
    levels, counts = np.unique(tasks[:, side], return_counts=True)
    at = np.abs(counts.cumsum()[:-1] / len(tasks) - (count // 2) / count).argmin()
    cut = max(levels[at : at + 2].mean(), np.nextafter(levels[at], 2))
    below, on_side = tasks[:, side] < cut, np.arange(len(low)) == side
    share = int(np.clip(round(count * below.mean()), 1, count - 1))
    return [
        *_divided(tasks[below], low, np.where(on_side, cut, high), share),
        *_divided(tasks[~below], np.where(on_side, cut, low), high, count - share),
    ]
