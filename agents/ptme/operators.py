"""PT-ME's variation operators and its tournament, on batches in unit cubes."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from ptme_gym.agents.ptme.archive import Archive
from ptme_gym.core.checks import Array

_LEVELS = 2**16


def sbx(first: Array, second: Array, eta: float, rng: np.random.Generator) -> Array:
    """Deb's bounded simulated binary crossover. Each coordinate takes either child's value."""
    middle, half_gap = (first + second) / 2, np.abs(first - second) / 2
    draw = rng.random(first.shape, dtype=np.float32)
    upper = rng.random(first.shape, dtype=np.float32) < 0.5
    # The spread's distribution is cut off where the child would leave the cube.
    room = np.maximum(np.abs(upper - middle), half_gap + 1e-300)
    alpha = 2 - (half_gap / room).astype(np.float32) ** np.float32(eta + 1)
    mass = draw * alpha
    spread = np.where(mass <= 1, mass, 1 / (2 - mass)) ** np.float32(1 / (eta + 1))
    return (middle + (2.0 * upper - 1) * spread * half_gap).clip(0.0, 1.0)


def nearest_random_task(targets: Array, size: int, rng: np.random.Generator) -> Array:
    """For each target, the nearest of ``size`` uniformly random tasks.

    Drawing the candidates would be most of PT-ME's time. So they compete on the first 16 bits of
    each coordinate, and only the winner gets the remaining ones.
    """
    n, dim = targets.shape
    count = dim * n * size
    bits = rng.bit_generator.random_raw(-(-count // 4)).view(np.uint16)
    levels = bits[:count].reshape(dim, n, size)
    offsets = levels.astype(np.float32)
    offsets -= (targets.T * _LEVELS - 0.5).astype(np.float32)[:, :, None]
    offsets *= offsets
    winners = reduce(np.add, offsets).argmin(axis=1)
    return (levels[:, np.arange(n), winners].T + rng.random((n, dim))) / _LEVELS


def nearest_random_row(points: Array, targets: Array, size: int, rng: np.random.Generator) -> Array:
    """For each target, the index of the nearest of ``size`` randomly drawn rows of ``points``."""
    rows = rng.integers(len(points), size=(len(targets), size))
    distances = sum(
        np.square(side.take(rows) - target[:, None])
        for side, target in zip(points.T, targets.T, strict=True)
    )
    return rows[np.arange(len(targets)), np.argmin(distances, axis=1)]


def local_regression(
    archive: Archive,
    tasks: Array,
    sigma: float,
    rng: np.random.Generator,
    fallback: Callable[[Array], Array] | None = None,
) -> Array:
    """Solutions from a linear fit to the elites around each task, plus noise.

    The noise is one normal draw times each coordinate's standard deviation over those elites.
    Where a neighbourhood has no elite, the solution is ``fallback(tasks)``, or uniformly random.
    """
    cells = archive.neighbourhoods[archive.cells_of(tasks)]
    present = ((cells >= 0) & (archive.fitness[cells] > -np.inf)).astype(np.float64)
    counts = present.sum(axis=1, keepdims=True)
    average = (present / np.maximum(counts, 1))[:, None, :]  # average @ values is their mean

    known_tasks, known_solutions = archive.tasks.take(cells, 0), archive.solutions.take(cells, 0)
    task_mean, solution_mean = average @ known_tasks, average @ known_solutions
    known_tasks = (known_tasks - task_mean) * present[:, :, None]
    known_solutions -= solution_mean

    # The fit's prediction is a weighted sum of the known solutions. The tiny ridge picks the
    # smallest slope where the neighbourhood is rank-deficient.
    gram = known_tasks.swapaxes(1, 2) @ known_tasks + 1e-10 * np.eye(tasks.shape[1])
    weights = known_tasks @ np.linalg.solve(gram, (tasks[:, None, :] - task_mean).swapaxes(1, 2))
    prediction = (solution_mean + weights.swapaxes(1, 2) @ known_solutions)[:, 0]

    deviation = np.sqrt(average @ np.square(known_solutions))[:, 0]
    solutions = prediction + sigma * rng.standard_normal((len(tasks), 1)) * deviation
    if not counts.all():
        guesses = fallback(tasks) if fallback else rng.random(solutions.shape)
        solutions = np.where(counts > 0, solutions, guesses)
    return solutions.clip(0.0, 1.0)
