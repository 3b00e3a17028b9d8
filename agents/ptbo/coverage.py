"""What a log covers: the range of each value, less the corners that it has clearly avoided.

A mix may always have had some ratio, or two flows may always have added up to the demand. No model
of such a log knows what happens elsewhere.
"""

import numpy as np

from ptme_gym.agents.ptbo.frame import Frame
from ptme_gym.agents.ptbo.kernel import FLAT
from ptme_gym.core.checks import Array

# Corners are sought among so many random points of the ranges, and at most so many are cut off.
_PROBES, _MOST_CUTS = 512, 48
# A cut counts if a log without a rule would have had so many rows beyond it, for each value.
_ROWS_BEYOND = 2.0


class Coverage:
    """Planes that touch the convex hull of a patch's solutions."""

    def __init__(self, frame: Frame, tasks: Array, solutions: Array) -> None:
        self._frame, ordered = frame, frame.space.solutions.ordered
        self.low, self.high = solutions.min(axis=0), solutions.max(axis=0)
        rng = np.random.default_rng(0)
        others = tasks[rng.integers(len(tasks), size=_PROBES)]
        drawn = rng.uniform(self.low, self.high, (_PROBES, len(self.low)))
        probes, points = frame.space.domain.snap(others, drawn)[:, ordered], solutions[:, ordered]
        # For the solutions as they are, and then for their offsets from the ridge.
        pairs = (points, probes), (points - frame.ridge(tasks), probes - frame.ridge(others))
        self._normals = [_cuts(*pair) for pair in pairs]
        self._reaches = [
            (p @ n.T).max(axis=0) for (p, _), n in zip(pairs, self._normals, strict=True)
        ]

    def limits(self, tasks: Array) -> tuple[Array, Array]:
        """As ``ordered values @ normals.T + offsets <= 0``."""
        ordered, (fixed, moving) = self._frame.space.solutions.ordered, self._normals
        sides, ends = np.eye(len(ordered)), np.r_[self.high[ordered], -self.low[ordered]]
        reaches = np.tile(np.append(ends, self._reaches[0]), (len(tasks), 1))
        reaches = np.hstack([reaches, self._frame.ridge(tasks) @ moving.T + self._reaches[1]])
        return np.vstack([sides, -sides, fixed, moving]), -reaches

    def excess(self, tasks: Array, solutions: Array) -> Array:
        """How far each solution lies outside. A label that was never tried counts as 1."""
        normals, offsets = self.limits(tasks)
        beyond = solutions[:, self._frame.space.solutions.ordered] @ normals.T + offsets
        return np.hstack([beyond, solutions - self.high]).max(axis=1).clip(0.0)


def _cuts(points: Array, probes: Array) -> Array:
    """The unit normals of the planes that have the most probes beyond them, and no point."""
    from scipy.optimize import nnls

    count, dim = points.shape
    if not dim or count < 2 * (dim + 2):
        return np.empty((0, dim))
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    rounding = axes / np.sqrt(variances.clip(FLAT))
    # The nearest point of the hull is a mix of the points. A heavy row makes its shares add up.
    mixes = np.vstack([(points @ rounding).T, np.full(count, _PROBES)])
    normals = []
    for probe in probes[: _PROBES // 2] @ rounding:
        shares = nnls(mixes, np.append(probe, _PROBES), maxiter=10 * count)[0]
        normals.append(rounding @ (probe - mixes[:-1] @ shares))
    found = np.array(normals)
    found /= np.linalg.norm(found, axis=1, keepdims=True) + np.finfo(float).tiny
    beyond = probes @ found.T > (points @ found.T).max(axis=0) + FLAT
    is_clear = beyond.mean(axis=0) > min(_ROWS_BEYOND * (dim + 2) / count, 1 / 3)
    found, beyond = found[is_clear], beyond[:, is_clear]
    chosen: list[int] = []
    while beyond.any() and len(chosen) < _MOST_CUTS:
        chosen.append(beyond.sum(axis=0).argmax())
        beyond = beyond[~beyond[:, chosen[-1]]]
    return found[chosen]
