"""The models of all evaluations: a patch for each region of the task space."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ptme_gym.agents.auto.data import Data
from ptme_gym.agents.auto.kernel import distances
from ptme_gym.agents.auto.parts import Parts
from ptme_gym.agents.auto.patch import Patch, Tuning
from ptme_gym.core.checks import Array

#: A patch models so many evaluations, so the time for each does not grow with their number.
PATCH_ROWS = 400
# It answers for a region with at most this share of them; the others surround that region.
_OWN_SHARE = 0.5
# A limit is left out of a patch if its values stay so many of their deviations short of it. At
# most so many are kept.
_CLEARANCE, _MOST_LIMITS = 1.0, 200
# Tasks are handled so many at a time, to bound the memory.
_CHUNK = 256


class Model:
    """Builds each patch when it is needed.

    Args:
        every_output: Also model the limits that are far from binding.
    """

    def __init__(
        self, tuning: Tuning, data: Data, parts: Parts, every_output: bool = False
    ) -> None:
        self.tuning, self.data, self._successes = tuning, data, data[~data.failed]
        self.parts, self._every_output = parts, every_output
        tasks = self._successes.tasks
        regions = _halved(tasks) if len(tasks) > PATCH_ROWS else [tasks]
        self._centres = np.array([region.mean(axis=0) for region in regions])
        self._patches: dict[int, Patch] = {}

    def patches(self, tasks: Array, final: bool = False) -> Iterator[tuple[Patch, Array]]:
        """Each patch that answers for some of the tasks, with their indices.

        Args:
            final: For the policy. Each patch fits the shared kernels to its own rows, and is kept.
        """
        owners = distances(tasks, self._centres).argmin(axis=1)
        for owner in np.unique(owners):
            patch = self._final(owner) if final else self._patch(self._centres[owner])
            rows = np.flatnonzero(owners == owner)
            for first in range(0, len(rows), _CHUNK):
                yield patch, rows[first : first + _CHUNK]

    def any_patch(self, rng: np.random.Generator) -> Patch:
        return self._patch(rng.choice(self._centres))

    def retuned(self, n_seen: int, rng: np.random.Generator) -> "Model":
        """The model after its kernels are fitted further, on a random patch."""
        tuning = self.any_patch(rng).retuned(n_seen, rng)
        return Model(tuning, self.data, self.parts, self._every_output)

    def _final(self, owner: int) -> Patch:
        if owner not in self._patches:
            patch = self._patch(centre := self._centres[owner])
            if len(self._centres) > 1 and self.parts.local_kernels:
                patch = self._patch(centre, patch.retuned(0, np.random.default_rng(owner)))
            self._patches[owner] = patch
        return self._patches[owner]

    def _patch(self, centre: Array, tuning: Tuning | None = None) -> Patch:
        data = self._successes.nearest(centre, PATCH_ROWS)
        if not self._every_output:
            limits = data.outputs[:, 1:]
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                reach = limits.max(axis=0) / limits.std(axis=0)
            nearest = np.argsort(-reach, kind="stable")[:_MOST_LIMITS]
            kept = np.sort(nearest[reach[nearest] > -_CLEARANCE])
            data = replace(data, outputs=data.outputs[:, np.append(0, 1 + kept)])
        tried = self.data.nearest(centre, PATCH_ROWS)
        return Patch(tuning or self.tuning, data, tried, self.parts)


def _halved(tasks: Array) -> list[Array]:
    """Equal regions, by cutting across the widest side again and again."""
    count = int(np.ceil(len(tasks) / (_OWN_SHARE * PATCH_ROWS)))
    if count == 1:
        return [tasks]
    tasks = tasks[np.argsort(tasks[:, tasks.var(axis=0).argmax()], kind="stable")]
    cut = len(tasks) * (count // 2) // count
    return _halved(tasks[:cut]) + _halved(tasks[cut:])
