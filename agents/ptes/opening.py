"""The evaluations before there is an expert, and the first expert's mean and step size."""

import numpy as np

from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.agents.search import Batch
from ptme_gym.core.checks import Array
from ptme_gym.scores.penalties import winsorised

# How many evaluations must beat the worst before they say where to look.
_MIN_HITS = 3
# Until then they are counted again whenever one in so many is new.
_REVIEWS = 64
# Random solutions lose their worth as the dimensions grow. At this many, half of the first
# solutions are drawn towards the middle of the box.
_HALF_DIM = 20
# The share that is drawn towards a told solution or a rare hit.
_BEST_SHARE = 0.75
# They keep a log-uniform share of their distance, from this up to all of it.
_CLOSEST = 0.01
# The elites of n evaluations are the best so many times the root of n.
_ELITES = 2.0
# The ridge on the slopes, in evaluations: a handful of elites must not tilt the mean.
_RIDGE = 24.0
# The first steps are this much wider than the elites' scatter, which selection has narrowed.
_WIDTH = 1.5


class Opening:
    """Random values, a ``share`` of them drawn towards an ``anchor``: at first the box's middle."""

    def __init__(self, space: Coordinates, size: int) -> None:
        self._space, self.over = space, space.start is not None
        #: The evaluations of a round, and the count at which they are next looked at.
        self._size = self.due = size
        self.anchor = np.full(space.dim, 0.5)
        self.share = space.dim / (space.dim + _HALF_DIM) * space.parts.centred_opening
        #: Whether a solution was told that beat all before it.
        self.told = False

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """The values of ``n`` solutions."""
        kept = np.where(rng.random((n, 1)) < self.share, _CLOSEST ** rng.random((n, 1)), 1.0)
        return self.anchor + kept * (rng.random((n, len(self.anchor))) - self.anchor)

    def follow(self, solution: Array, n_told: int) -> None:
        """Spend a round around the best solution, which was told."""
        self.anchor, self.share = self._space.values(solution), _BEST_SHARE
        if not self.told or n_told >= self.due:
            self.told, self.due = True, n_told + self._size

    def review(self, known: Batch) -> None:
        """End if enough evaluations differ. Or else go on around the best, or uniformly."""
        n_hits = len(_hits(known.fitness))
        self.over, self.due = n_hits >= _MIN_HITS, len(known) + 1 + len(known) // _REVIEWS
        self.anchor = self._space.values(known.solutions[known.fitness.argmax()])
        self.share = _BEST_SHARE * (n_hits > 0)

    def first_gaussian(self, basis: Polynomials, known: Batch) -> tuple[Array, float]:
        """A linear mean's coefficients and a step size, by regression on the best evaluations.

        They compete on their fitness minus a trend, so that easy tasks have no edge. Earlier ones
        must match the last round's elites, so that many fair ones cannot drown a warm start.
        """
        solutions, fitness = self._space.values(known.solutions), known.fitness
        terms = basis(2 * self._space.axes(known.tasks) - 1, basis.baseline_size)
        succeeded, hits = np.isfinite(fitness), _hits(fitness)
        trend = _ridge(terms[succeeded], winsorised(fitness[None, succeeded])[0])
        hits = hits[np.argsort(terms[hits] @ trend - fitness[hits], kind="stable")]
        recent = np.cumsum(hits >= len(known) - self._size)
        elites = hits[recent <= _count(self._size)][: _count(len(known))]
        if len(tied := np.flatnonzero(fitness == fitness.max())) >= len(elites):
            elites = tied

        linear = terms[elites, : 1 + basis.task_dim]
        mean = np.zeros((basis.size, solutions.shape[1]))
        mean[: linear.shape[1]] = fitted = _ridge(linear, solutions[elites])
        return mean, _WIDTH * float(np.sqrt(np.mean((solutions[elites] - linear @ fitted) ** 2)))


def _hits(fitness: Array) -> Array:
    return np.flatnonzero(fitness > fitness.min(where=np.isfinite(fitness), initial=np.inf))


def _count(n: int) -> int:
    return int(_ELITES * np.sqrt(n))


def _ridge(terms: Array, targets: Array) -> Array:
    penalty = np.diag(np.r_[0.0, np.full(terms.shape[1] - 1, _RIDGE)])
    return np.linalg.solve(terms.T @ terms + penalty, terms.T @ targets)
