"""Keep the jumps of an ``Integer`` from drowning what the real values do to the fitness."""

import numpy as np

from ptme_gym.agents.ptes import factors
from ptme_gym.agents.ptes.gaussians import Signals
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.core.checks import Array

# Fewer pairs than this cannot be ranked among themselves.
_MIN_ALIKE = 3
_TINY = 1e-12


def correction(
    signals: Signals, factor: Array, steps: Array, fitness: Array, advantage: Array
) -> Array:
    """What to add to each pair's utility times its draw, (k, n, solution dimensions).

    The integers keep their utility. The real values follow the pairs whose twins have the same
    integers, as far as those differ less in fitness than the other pairs do.
    """
    whole, draws, utility, real = steps > 0, signals.draws, signals.mean_utility, signals.real
    offsets, means = factors.times(draws, factor)[..., whole], signals.means[..., whole]
    first, second = (
        np.clip(means + way, 0, 1 - _TINY) // steps[whole] for way in (offsets, -offsets)
    )
    alike = (first == second).all(axis=2) & real
    alike = np.where(_sum(alike) < _MIN_ALIKE, real, alike)

    gaps = np.abs(advantage[..., 0] - advantage[..., 1])
    small, large = (
        _sum(gaps * kind) / np.maximum(1, _sum(kind)) for kind in (alike, real & ~alike)
    )
    ratio = np.divide(small, large, out=np.ones_like(small), where=small < large)
    mixed = ratio * utility + (1 - ratio) * pair_utilities(fitness, advantage, alike)[0]
    mixed *= np.sqrt(_sum(utility**2) / (_sum(mixed**2) + _TINY))
    return (mixed - utility)[..., None] * _without_integers(draws, factor, whole)


def _without_integers(draws: Array, factor: Array, whole: Array) -> Array:
    """The part of each draw that moves no integer."""
    if factors.is_diagonal(factor):
        return draws * ~whole
    axes = np.linalg.qr(factor[..., whole])[0]
    return draws - draws @ axes @ axes.swapaxes(1, 2)


def _sum(rows: Array) -> Array:
    return rows.sum(axis=1, keepdims=True)
