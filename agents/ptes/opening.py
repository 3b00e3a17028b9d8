"""The evaluations before there is an expert, and the first expert's mean and step size."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.ranks import without_penalties
from ptme_gym.core.checks import Array

# How many evaluations must beat the worst before they say where to look.
_MIN_HITS = 3
# Random solutions lose their worth as the dimensions grow. At this many, half of the first
# solutions are drawn towards the middle of the box.
_HALF_DIM = 20
# The share that is drawn towards a told solution or a rare hit.
_INCUMBENT_SHARE = 0.75
# They keep a log-uniform share of their distance, from this up to all of it.
_CLOSEST = 0.01
# The elites of n evaluations are the best so many times the root of n.
_ELITES = 2.0
# The ridge on the slopes, in evaluations: a handful of elites must not tilt the mean.
_RIDGE = 24.0
# The first steps are this much wider than the elites' scatter, which selection has narrowed.
_WIDTH = 1.5


@dataclass
class Opening:
    """Random solutions, some of them drawn towards the best one or the middle of the box."""

    #: The evaluations of a round, and the count at which the present one ends.
    size: int
    due: int
    #: The best solution, its fitness, and whether a solution was told that beat all before it.
    incumbent: Array
    best: float = -np.inf
    told: bool = False
    #: The lowest fitness, and the number of evaluations at it and above it.
    floor: float = np.inf
    n_misses: int = 0
    n_hits: int = 0

    def state(self) -> dict[str, Array]:
        """Every field as an array of one row."""
        return {name: np.array([value]) for name, value in vars(self).items()}

    @classmethod
    def restored(cls, state: dict[str, Array]) -> Self:
        """The inverse of ``state``."""
        return cls(**{name: v[0] if v.ndim > 1 else v.item() for name, v in state.items()})

    def sample(self, n: int, n_told: int, rng: np.random.Generator, centred: bool) -> Array:
        """``n`` solutions. Once a round has found all flat, they are uniformly random."""
        dim = len(self.incumbent)
        if (self.told and n_told < self.due) or (self.n_hits and n_told >= self.due):
            anchor, share = self.incumbent, _INCUMBENT_SHARE
        else:
            anchor, share = (
                np.full(dim, 0.5),
                dim / (dim + _HALF_DIM) * (centred and n_told < self.due),
            )
        kept = np.where(rng.random((n, 1)) < share, _CLOSEST ** rng.random((n, 1)), 1.0)
        return anchor + kept * (rng.random((n, dim)) - anchor)

    def note(self, solutions: Array, fitness: Array) -> None:
        """Count results."""
        if fitness.max() > self.best:
            self.incumbent, self.best = solutions[fitness.argmax()].copy(), float(fitness.max())
        fitness = fitness[np.isfinite(fitness)]
        if (lowest := float(fitness.min(initial=self.floor))) < self.floor:
            self.floor, self.n_misses, self.n_hits = lowest, 0, self.n_hits + self.n_misses
        hits = int((fitness > lowest).sum())
        self.n_hits += hits
        self.n_misses += len(fitness) - hits

    def follow(self, n_told: int) -> None:
        """Spend a round around the best solution, which was told."""
        if not self.told or n_told >= self.due:
            self.told, self.due = True, n_told + self.size

    def is_over(self, n_told: int) -> bool:
        """Whether the round has ended, and enough evaluations differ."""
        return n_told >= self.due and self.n_hits >= _MIN_HITS

    def first_gaussian(
        self, basis: Polynomials, tasks: Array, solutions: Array, fitness: Array
    ) -> tuple[Array, float]:
        """A linear mean's coefficients and a step size, by regression on the best evaluations.

        They compete on their fitness minus a trend, so that easy tasks have no edge. Earlier ones
        must match the last round's elites, so that many fair ones cannot drown a warm start.
        """
        terms, succeeded = basis(2 * tasks - 1, basis.baseline_size), np.isfinite(fitness)
        trend = _ridge(terms[succeeded], without_penalties(fitness[None, succeeded])[0])
        hits = np.flatnonzero(fitness > self.floor)
        hits = hits[np.argsort(terms[hits] @ trend - fitness[hits], kind="stable")]
        recent = np.cumsum(hits >= len(tasks) - self.size)
        elites = hits[recent <= _count(self.size)][: _count(len(tasks))]
        if len(tied := np.flatnonzero(fitness == self.best)) >= len(elites):
            elites = tied

        linear = terms[elites, : 1 + basis.task_dim]
        mean = np.zeros((basis.size, solutions.shape[1]))
        mean[: linear.shape[1]] = fitted = _ridge(linear, solutions[elites])
        return mean, _WIDTH * float(np.sqrt(np.mean((solutions[elites] - linear @ fitted) ** 2)))


def _count(n: int) -> int:
    return int(_ELITES * np.sqrt(n))


def _ridge(terms: Array, targets: Array) -> Array:
    penalty = np.diag(np.r_[0.0, np.full(terms.shape[1] - 1, _RIDGE)])
    return np.linalg.solve(terms.T @ terms + penalty, terms.T @ targets)
