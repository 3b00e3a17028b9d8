"""Experts: Gaussians that each answer for a part of the tasks, and know what they score there."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ptme_gym.agents.ptes import factors, integers
from ptme_gym.agents.ptes.gaussians import Gaussians, Limits, Signals
from ptme_gym.agents.ptes.pairs import Generations
from ptme_gym.agents.ptes.polynomials import Polynomials, polynomials
from ptme_gym.agents.ptes.ranks import pair_utilities, tamed
from ptme_gym.agents.ptes.relevance import relevance
from ptme_gym.agents.ptes.table import multiply
from ptme_gym.core.checks import Array

#: The largest share of all tasks that one duel can win.
MAX_STAKE = 1 / 32
#: Solutions closer than this (root mean square) are taken to lie in one basin.
NEAR = 0.05
# A foreign solution also needs a draw with this mean square, which a Gaussian all but never makes.
_UNLIKELY = 8.0
# A basin further off than this need not move with the task as the known one does.
_FAR = 0.25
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
    freedom: Array
    #: A fading mean of ``mean``, which the policy is fitted to.
    average: Array
    #: The expected fitness of the expert's solutions, quadratic in the task.
    baseline: Array
    #: The mean distance of the fitness from the baseline; infinite before the first update.
    scatter: Array
    #: The mean distance between the two advantages of a pair.
    contrast: Array
    #: The share of all tasks that winning a duel brings.
    stake: Array
    #: The pairs since progress was last reviewed, and the baseline's mean at that time.
    age: Array
    mark: Array

    @classmethod
    def new(cls, task_dim: int, means: Array, stack: Array) -> Self:
        """Experts with these means and factors, framed by the whole cube."""
        k = len(means)
        stack, inverses = factors.with_inverses(stack)
        return cls(
            key=np.arange(k),
            mean=means.copy(),
            factor=stack,
            path=np.zeros_like(means),
            inverse=inverses,
            centre=np.full((k, task_dim), 0.5),
            radius=np.full((k, task_dim), 0.5),
            evidence=means.copy(),
            noise=np.ones(k),
            freedom=np.ones(k),
            average=means.copy(),
            baseline=np.zeros((k, polynomials(task_dim).baseline_size)),
            scatter=np.full(k, np.inf),
            contrast=np.full(k, np.inf),
            stake=np.full(k, MAX_STAKE),
            age=np.zeros(k, int),
            mark=np.full(k, -np.inf),
        )

    @property
    def basis(self) -> Polynomials:
        """The terms of the means."""
        return polynomials(self.centre.shape[1])

    def terms(self, rows: Array, tasks: Array, size: int | None = None) -> Array:
        """The terms of expert ``rows[i]`` at ``tasks[i]``."""
        return self.basis((tasks - self.centre.take(rows, 0)) / self.radius.take(rows, 0), size)

    def offsets(self, rows: Array, tasks: Array) -> Array:
        """What expert ``rows[i]`` adds to the start at ``tasks[i]``, on average."""
        return multiply(self.terms(rows, tasks), self.mean, rows)

    def expected(self, rows: Array, tasks: Array) -> Array:
        """The baseline of expert ``rows[i]`` at ``tasks[i]``."""
        terms = self.terms(rows, tasks, self.basis.baseline_size)
        return np.einsum("...f,...f->...", terms, self.baseline[rows])

    def foreign(self, rows: Array, steps: Array) -> Array:
        """Whether each step from an expert's mean goes far beyond what that expert tries."""
        unlikely = (factors.apply(steps, self.inverse, rows) ** 2).mean(axis=1) > _UNLIKELY
        return unlikely & ((steps**2).mean(axis=1) > NEAR**2)

    def reframe(self, centre: Array, radius: Array) -> None:
        """Express the polynomials anew, for each expert whose box is not the given one."""
        rows = np.flatnonzero(((centre != self.centre) | (radius != self.radius)).any(axis=1))
        if not len(rows):
            return
        basis, size = self.basis, self.basis.baseline_size
        probes = centre[rows, None] + radius[rows, None] * basis.probes
        change = basis.fit @ self.terms(rows[:, None], probes)
        for column in (self.mean, self.evidence, self.average):
            column[rows] = change @ column[rows]
        self.baseline[rows] = (change[:, :size, :size] @ self.baseline[rows, :, None])[:, :, 0]
        self.centre[rows], self.radius[rows], self.path[rows] = centre[rows], radius[rows], 0.0

    def offshoot(self, row: int, task: Array, step: Array, factor: Array, level: float) -> Self:
        """A linear expert that is ``step`` away from another, and at ``level``, on a task."""
        rows = np.array([row])
        mean = self.mean[rows]
        mean[:, self.basis.degrees > (1 if np.mean(step**2) < _FAR**2 else 0)] = 0.0
        mean[:, 0] += step + self.offsets(rows, task[None]) - self.terms(rows, task[None]) @ mean[0]
        new = self.new(len(task), mean, factor[None])
        for name in ("centre", "radius", "baseline", "scatter", "contrast"):
            setattr(new, name, getattr(self, name)[rows])
        new.baseline[:, 0] += level - self.expected(rows, task[None])
        return new

    def learn(self, batch: Generations, starts: Array, top: float, limits: Limits) -> None:
        """Update experts from a generation each. ``starts`` belong to the pairs' first tasks.

        A plateau gives no direction: unless its fitness is ``top``, the steps widen.
        """
        rows = self.find(batch.key)
        self.age[rows] += batch.real.sum(axis=1)
        fitness, advantage = self._fit_baseline(rows, batch)
        terms = self.terms(rows[:, None], batch.tasks[:, :, 0])
        utilities = pair_utilities(fitness, advantage, batch.real)
        columns: tuple[Array, ...] = (
            terms,
            batch.draws,
            starts + terms @ self.mean[rows],
            *utilities,
            batch.real,
        )
        low, high = batch.extremes()
        varied = high > low
        if not varied.all():
            lost = rows[~varied & (high < top)]
            self._set_factors(lost, limits(self.factor[lost] * _WIDENING))
            rows, fitness, advantage = rows[varied], fitness[varied], advantage[varied]
            columns = tuple(each[varied] for each in columns)
        if not len(rows):
            return
        signals = Signals(*columns)
        pulls = self.pulls(rows, signals)
        if limits.steps.any():
            change = integers.correction(
                signals, self.factor[rows], limits.steps, fitness, advantage
            )
            pulls += np.sqrt(pulls.shape[2]) * change
        self._climb(rows, signals, pulls, limits)

    def _climb(self, rows: Array, signals: Signals, pulls: Array, limits: Limits) -> None:
        gradient = signals.terms.swapaxes(1, 2) @ pulls
        before = self.factor[rows]
        filters, share = self._weigh_evidence(
            rows, gradient / signals.count, signals.count[:, 0, 0]
        )
        paces = np.where(self.basis.degrees > 1, _CURVED_PACE, 1.0)
        self.adapt(rows, signals, gradient, filters, paces, limits)
        self._set_factors(rows, self.factor[rows])
        rescaling = factors.deviations(factors.times(before, self.inverse[rows]))
        self.noise[rows] *= (rescaling**2).mean(axis=(1, 2))
        # The average keeps up with a mean that is going somewhere, and smooths one that is not.
        haste = (self.path[rows] ** 2).sum(axis=(1, 2), keepdims=True) - 1
        share = np.maximum(haste, _AVERAGE_RATE * share[:, None, None]).clip(0.0, 1.0)
        self.average[rows] += share * (self.mean[rows] - self.average[rows])

    def _weigh_evidence(self, rows: Array, way: Array, count: Array) -> tuple[Array, Array]:
        """Add a generation's estimate of the best mean. Return the filters, and its share."""
        dim, noise = way.shape[2], self.noise[rows]
        fresh = dim / count
        forgetting = count / (count + dim * self.freedom[rows]) / _EVIDENCE_MEMORY
        share = np.minimum(1.0, noise / (noise + fresh) + forgetting)
        estimate = self.mean[rows] + factors.times(way, self.factor[rows])
        self.evidence[rows] += share[:, None, None] * (estimate - self.evidence[rows])
        self.noise[rows] = noise = (1 - share) ** 2 * noise + share**2 * fresh
        whitened = factors.times(self.evidence[rows], self.inverse[rows])
        filters = relevance(whitened / np.sqrt(noise)[:, None, None], self.basis.degrees)
        self.freedom[rows] = np.einsum("kii->k", filters)
        return filters, share

    def _set_factors(self, rows: Array, stack: Array) -> None:
        self.factor[rows], self.inverse[rows] = factors.with_inverses(stack)

    def _fit_baseline(self, rows: Array, batch: Generations) -> tuple[Array, Array]:
        """Refit the baselines. Return the fitness without gaps, and its advantage over them."""
        k, n, _, task_dim = batch.tasks.shape
        size = self.basis.baseline_size
        terms = self.terms(rows[:, None], batch.tasks.reshape(k, 2 * n, task_dim), size)
        known = batch.real[:, :, None] & ~np.isnan(batch.fitness)
        even = known.reshape(k, 1, 2 * n) / known.sum(axis=(1, 2), keepdims=True)
        fitness = batch.completed(np.nan)
        fitness = np.where(np.isnan(fitness), fitness[..., ::-1], fitness)  # these weigh nothing
        fitness = tamed(fitness.reshape(k, 2 * n))[:, :, None]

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
        contrast = differences.sum(axis=1) / batch.real.sum(axis=1)
        rows = rows[measured]
        self.baseline[rows] = baseline[measured, :, 0]
        self.scatter[rows], self.contrast[rows] = scatter[measured], contrast[measured]
        return fitness, advantage
