"""From evaluations to a policy: Algorithm 2 of the PT-ME paper, then regression on the elites."""

import numpy as np

from ptme_gym.agents.smoothing import smooth
from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Network
from ptme_gym.spaces.cells import centroids, elite_rows, nearest

# Elites scatter around the best solutions. A short, slow fit does not follow the scatter.
_STEPS, _LEARNING_RATE = 400, 4e-3
# The second archive has so many times the cells. Its elites have beaten that many times fewer
# evaluations, and count as scattering that many times further.
_REFINEMENT = 3
# The network copies the smoothed elites on so many evaluated tasks, and as many random ones.
_COPY_TASKS = 1_024
_TINY = np.finfo(float).tiny


def default_resolution(n_evaluations: int) -> int:
    """How many cells to distil: 18 at 1,000 evaluations, 94 at 10,000, 496 at 100,000.

    More cells give more examples but worse ones, so both their number and the evaluations that
    compete in each grow with the budget. The rule looks at nothing else.
    """
    return max(1, round(18 * (n_evaluations / 1_000) ** 0.72))


def select_elites(tasks: Array, fitness: Array, n_cells: int) -> Array:
    """The rows of the elites in an archive of ``n_cells`` CVT cells (Algorithm 2).

    An elite no better than the worst evaluation, such as a miss, says nothing about where good
    solutions lie. It is left out unless all are like that.
    """
    rows = elite_rows(nearest(centroids(n_cells, tasks.shape[1]), tasks), fitness, n_cells)
    informative = fitness[rows] > fitness[fitness > -np.inf].min()
    return rows[informative] if informative.any() else rows


def distill(
    tasks: Array, solutions: Array, fitness: Array, *, seed: int, n_cells: int | None = None
) -> Network:
    """Fit the policy network to the elites of unit evaluations.

    With ``n_cells`` this is the paper's method. Without, the elites are smoothed first, as much as
    their scatter calls for: a network can pass through a few hundred poor elites, and is then
    poor everywhere.
    """
    if n_cells:
        rows = select_elites(tasks, fitness, n_cells)
        return fit_policy(
            tasks[rows], solutions[rows], seed=seed, steps=_STEPS, learning_rate=_LEARNING_RATE
        )
    weights, rng = _elite_weights(tasks, fitness), np.random.default_rng(seed)
    rows = np.flatnonzero(weights)
    smoother = smooth(tasks[rows], solutions[rows], weights[rows], rng)
    # The evaluated tasks may be a few points, which then matter as much as all between them.
    examples = np.vstack(
        [rng.choice(tasks, _COPY_TASKS), rng.random((_COPY_TASKS, tasks.shape[1]))]
    )
    blur = solutions[rows] - smoother(tasks[rows])
    restored = blur * _confirmed_share(blur, _rival_distances(tasks, solutions, fitness, rows))
    targets = smoother(examples) + _near(examples, tasks[rows], restored)
    return fit_policy(examples, targets, seed=seed)


def _elite_weights(tasks: Array, fitness: Array) -> Array:
    """1 for the elites at the default resolution, less for those of a finer one, 0 for the rest."""
    weights, n_cells = np.zeros(len(tasks)), default_resolution(len(tasks))
    weights[select_elites(tasks, fitness, _REFINEMENT * n_cells)] = _REFINEMENT**-2
    weights[select_elites(tasks, fitness, n_cells)] = 1.0
    return weights


def _rival_distances(tasks: Array, solutions: Array, fitness: Array, elites: Array) -> Array:
    """How far each elite is from the second-best solution on its very task; inf without one."""
    distinct, groups = np.unique(tasks, axis=0, return_inverse=True)
    groups, others = groups.ravel(), fitness.copy()
    others[elites] = -np.inf
    rivals, rival_of = elite_rows(groups, others, len(distinct)), np.full(len(distinct), -1)
    rival_of[groups[rivals]] = rivals
    found = rival_of[groups[elites]]
    return np.where(found < 0, np.inf, np.linalg.norm(solutions[found] - solutions[elites], axis=1))


def _confirmed_share(blur: Array, scatter: Array) -> Array:
    """How much of the smoothing to undo: what moved an elite further than it scatters."""
    moved = np.linalg.norm(blur, axis=1)
    ratio = np.divide(scatter, moved, out=np.ones_like(moved), where=scatter < moved)
    return 1 - ratio[:, None] ** 2


def _near(points: Array, centres: Array, values: Array) -> Array:
    """The value of each point's nearest centre, fading to 0 at the border of that centre's cell."""
    from scipy.spatial import KDTree

    distances, closest = KDTree(centres).query(points, k=2)
    return values[closest[:, 0]] * (1 - distances[:, :1] / distances[:, 1:].clip(_TINY))
