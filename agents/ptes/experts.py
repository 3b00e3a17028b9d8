"""Experts, and how a generation of pairs updates one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes import factors, integers
from ptme_gym.agents.ptes.gaussians import Gaussians, Signals
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.ranks import pair_utilities
from ptme_gym.agents.ptes.relevance import relevance
from ptme_gym.agents.ptes.space import Coordinates
from ptme_gym.core.checks import Array
from ptme_gym.scores.penalties import winsorised

#: The largest share of all tasks that one duel can win.
MAX_CLAIM = 1 / 32
#: Solutions closer than this (root mean square) are taken to lie in one basin.
NEAR = 0.05
# Another basin also takes a draw of this mean square, which a Gaussian all but never makes.
_UNLIKELY = 8.0
# The evidence remembers this many times longer than the mean, and so sees what the mean cannot.
_EVIDENCE_MEMORY = 10.0
# Curved terms move at this share of the others' pace, so a gain on some tasks carries further.
_CURVED_PACE = 0.75
# The average takes in a mean this many times faster than the evidence does.
_AVERAGE_RATE = 4.0
# A generation's share in the baseline's shape; and a ridge, for tasks that hardly differ.
_BASELINE_RATE, _BASELINE_RIDGE = 0.55, 1e-4
# What a generation without any difference in fitness multiplies the steps by.
_WIDENING = 1.2


@dataclass
class Experts(Gaussians):
    """Gaussians whose means are polynomials of the task, added to the problem's start."""

    #: The inverse of ``factor``.
    inverse: Array
    #: The middle and half the sides of the box around the territory: the polynomials' frame.
    centre: Array
    radius: Array
    #: An unfiltered estimate of the best mean, and its variance in units of the draws.
    evidence: Array
    noise: Array
    #: How many terms are relevant.
    n_terms: Array
    #: A fading mean of ``mean``, which the policy is fitted to.
    average: Array
    #: The expected fitness of the expert's solutions, quadratic in the task.
    baseline: Array
    #: The mean distance of the fitness from the baseline; infinite before the first update.
    scatter: Array
    #: The mean distance between the two advantages of a pair.
    pair_gap: Array
    #: The share of all tasks that winning a duel brings.
    claim: Array
    #: The pairs since progress was last reviewed, and the baseline's mean at that time.
    age: Array
    reviewed: Array
    #: What ``barrier.py`` keeps: how far a step moves each output, and each limit's margin.
    sensitivities: Array
    margins: Array

    @classmethod
    def new(cls, basis: Polynomials, means: Array, stack: Array) -> Self:
        """Experts with these means and factors, framed by the whole cube."""
        k = len(means)
        stack, inverses = factors.with_inverses(stack)
        return cls(
            key=np.arange(k),
            mean=means.copy(),
            factor=stack,
            path=np.zeros_like(means),
            inverse=inverses,
            centre=np.full((k, basis.task_dim), 0.5),
            radius=np.full((k, basis.task_dim), 0.5),
            evidence=means.copy(),
            noise=np.ones(k),
            n_terms=np.ones(k),
            average=means.copy(),
            baseline=np.zeros((k, basis.baseline_size)),
            scatter=np.full(k, np.inf),
            pair_gap=np.full(k, np.inf),
            claim=np.full(k, MAX_CLAIM),
            age=np.zeros(k, int),
            reviewed=np.full(k, -np.inf),
            sensitivities=np.zeros((k, 0)),
            margins=np.zeros((k, 0)),
        )

    def are_far(self, rows: Array, steps: Array) -> Array:
        """Whether each step from an expert's mean leads to another basin than it searches."""
        unlikely = (factors.apply(steps, self.inverse, rows) ** 2).mean(axis=1) > _UNLIKELY
        return unlikely & ((steps**2).mean(axis=1) > NEAR**2)

    def learn(
        self, batch: Generations, terms: Array, degrees: Array, top: float, space: Coordinates
    ) -> None:
        """Update experts from a generation each. ``terms`` are those of every evaluation's task.

        A plateau gives no direction: unless its fitness is ``top``, the steps widen.
        """
        rows = self.find(batch.key)
        self.age[rows] += batch.real.sum(axis=1)
        fitness, advantage = self._fit_baseline(rows, batch, terms[..., : self.baseline.shape[1]])
        low, high = batch.extremes()
        if not (varied := high > low).all():
            lost = rows[~varied & (high < top)]
            self._set_factors(lost, space.limit(self.factor[lost] * _WIDENING))
            rows, fitness, advantage = rows[varied], fitness[varied], advantage[varied]
            batch, terms = batch.take(varied), terms[varied]
        if not len(rows):
            return

        tasks, terms = batch.tasks[:, :, 0], np.ascontiguousarray(terms[:, :, 0])
        starts = space.start_values(tasks.reshape(batch.real.size, -1)).reshape(batch.draws.shape)
        utilities = pair_utilities(fitness, advantage, batch.real, space.parts.breakthroughs)
        means = starts + terms @ self.mean[rows]
        signals = Signals(tasks, terms, batch.draws, means, *utilities, batch.real)
        gradients = self.gradients(rows, signals, space)
        if space.steps.any() and space.parts.integers:
            change = integers.correction(
                signals, self.factor[rows], space.steps, fitness, advantage
            )
            gradients += np.sqrt(space.dim) * change
        gradient = terms.swapaxes(1, 2) @ gradients

        whitened, share = self._add_evidence(rows, gradient / signals.count, signals.count[:, 0, 0])
        filters = relevance(whitened, degrees)
        if not space.parts.relevance:
            filters[:] = np.eye(len(degrees))
        self.n_terms[rows] = np.einsum("kii->k", filters)

        before = self.factor[rows]
        self.adapt(
            rows, signals, gradient, filters, np.where(degrees > 1, _CURVED_PACE, 1.0), space
        )
        self._set_factors(rows, self.factor[rows])
        rescaling = factors.deviations(factors.times(before, self.inverse[rows]))
        self.noise[rows] *= (rescaling**2).mean(axis=(1, 2))

        # The average keeps up with a mean that is going somewhere, and smooths one that is not.
        momentum = (self.path[rows] ** 2).sum(axis=(1, 2), keepdims=True) - 1
        share = np.maximum(momentum, _AVERAGE_RATE * share[:, None, None]).clip(0.0, 1.0)
        share = share if space.parts.average else np.ones(1)
        self.average[rows] += share * (self.mean[rows] - self.average[rows])

    def _add_evidence(self, rows: Array, way: Array, count: Array) -> tuple[Array, Array]:
        """Take in a generation's estimate of the best mean.

        Return the evidence in units of its noise, and this generation's share in it.
        """
        dim, noise = way.shape[2], self.noise[rows]
        fresh = dim / count
        forgetting = count / (count + dim * self.n_terms[rows]) / _EVIDENCE_MEMORY
        share = np.minimum(1.0, noise / (noise + fresh) + forgetting)
        estimate = self.mean[rows] + factors.times(way, self.factor[rows])
        self.evidence[rows] += share[:, None, None] * (estimate - self.evidence[rows])
        self.noise[rows] = noise = (1 - share) ** 2 * noise + share**2 * fresh
        whitened = factors.times(self.evidence[rows], self.inverse[rows])
        return whitened / np.sqrt(noise)[:, None, None], share

    def _set_factors(self, rows: Array, stack: Array) -> None:
        self.factor[rows], self.inverse[rows] = factors.with_inverses(stack)

    def _fit_baseline(self, rows: Array, batch: Generations, terms: Array) -> tuple[Array, Array]:
        """Refit the baselines. Return the fitness without gaps, and its advantage over them."""
        k, n, _, size = terms.shape
        terms = terms.reshape(k, 2 * n, size)
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        even = known.reshape(k, 1, 2 * n) / known.sum(axis=(1, 2), keepdims=True)
        fitness = batch.completed(np.nan)
        fitness = np.where(np.isnan(fitness), fitness[..., ::-1], fitness)  # these weigh nothing
        fitness = winsorised(fitness.reshape(k, 2 * n))[:, :, None]

        # The shape is averaged with the earlier generations'; the level is this one's.
        baseline = self.baseline[rows, :, None]
        residual = fitness - terms @ baseline
        weighted = terms.swapaxes(1, 2) * even
        gram = weighted @ terms + _BASELINE_RIDGE * np.eye(size)
        baseline += _BASELINE_RATE * np.linalg.solve(gram, weighted @ (residual - even @ residual))
        baseline[:, :1] += even @ (fitness - terms @ baseline)
        # Where all but the failures tie, the gap to these is made up: it must leave no trace.
        measured = ~batch.only_failures_differ()
        fitted = np.where(measured[:, None, None], terms @ baseline, even @ fitness)
        fitted = fitted.reshape(k, n, 2)

        fitness = np.where(np.isnan(batch.fitness), fitted, fitness.reshape(k, n, 2))
        advantage = fitness - fitted
        scatter = (even @ np.abs(advantage).reshape(k, 2 * n, 1))[:, 0, 0]
        differences = np.abs(advantage[..., 0] - advantage[..., 1]) * batch.real
        pair_gap = differences.sum(axis=1) / batch.real.sum(axis=1)
        rows = rows[measured]
        self.baseline[rows] = baseline[measured, :, 0]
        self.scatter[rows], self.pair_gap[rows] = scatter[measured], pair_gap[measured]
        return fitness, advantage
