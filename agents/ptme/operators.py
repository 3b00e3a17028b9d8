"""PT-ME's crossover and its tournament, on batches in unit cubes."""

import numpy as np

from ptme_gym.core.checks import Array

#: Consecutive rows that have one size of tournament, and that size.
Groups = list[tuple[slice, int]]

_LEVELS = 2**16


def sbx(first: Array, second: Array, eta: float, rng: np.random.Generator) -> Array:
    """Deb's bounded simulated binary crossover. Each coordinate takes either child's value."""
    middle = (first + second) * 0.5
    half_gap = np.abs(first - second) * 0.5
    draw, side = rng.random((2, *first.shape), dtype=np.float32)
    upper = (side < 0.5).astype(np.float64)
    # The spread's distribution is cut off where the child would leave the cube.
    room = np.maximum(np.abs(upper - middle), half_gap + 1e-300)
    alpha = 2 - (half_gap / room).astype(np.float32) ** np.float32(eta + 1)
    mass = draw * alpha
    spread = (np.minimum(mass, 1) / np.minimum(2 - mass, 1)) ** np.float32(1 / (eta + 1))
    return (middle + (upper + upper - 1) * half_gap * spread).clip(0.0, 1.0)


def nearest_random_tasks(targets: Array, groups: Groups, rng: np.random.Generator) -> Array:
    """For each target, the nearest of so many uniformly random tasks as its group's size.

    Drawing the candidates would be most of PT-ME's time. So they compete on the first 16 bits of
    each coordinate, and only the winner gets the remaining ones.
    """
    dim = targets.shape[1]
    aims = (targets.T * _LEVELS - 0.5).astype(np.float32)[:, :, None]
    coarse, fine = np.empty(targets.T.shape, np.uint16), np.empty(targets.shape)
    for rows, size in groups:
        n = rows.stop - rows.start
        bits = rng.bit_generator.random_raw(-(-dim * n * size // 4)).view(np.uint16)
        levels = bits[: dim * n * size].reshape(dim, n, size)
        coarse[:, rows] = _nearest_levels(levels, aims[:, rows])
        rng.random(out=fine[rows])
    return (fine + coarse.T) / _LEVELS


def _nearest_levels(levels: Array, aims: Array) -> Array:
    """From candidates of shape (dim, n, size), the nearest to each aim, as (dim, n)."""
    dim, n, size = levels.shape
    if size == 1:
        return levels[:, :, 0]
    offsets = levels.astype(np.float32)
    offsets -= aims
    offsets *= offsets
    squares = offsets[0]
    for side in range(1, dim):
        squares += offsets[side]
    winners = squares.argmin(axis=1) + np.arange(0, n * size, size)
    return levels.reshape(dim, -1).take(winners, 1)


def nearest_random_row(points: Array, targets: Array, size: int, rng: np.random.Generator) -> Array:
    """For each target, the index of the nearest of ``size`` randomly drawn rows of ``points``."""
    rows = rng.integers(len(points), size=(len(targets), size))
    distances = sum(
        np.square(side.take(rows) - target[:, None])
        for side, target in zip(points.T, targets.T, strict=True)
    )
    return rows[np.arange(len(targets)), np.argmin(distances, axis=1)]
