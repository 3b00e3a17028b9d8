"""What a fit predicts for any point on any task: its cost, its limits and its chance of failure."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.fitting import Fit
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.process import Prediction, Process, Section
from ptme_gym.agents.ptbo.warps import Warp
from ptme_gym.core.checks import Array

#: Tasks are taken this many at a time, so that their covariances stay in the processor's cache.
CHUNK = 64
# A chance of failure counts from here up, so that ripples in its estimate move nothing. Failures
# that strike at random show as noise, and raise the threshold by this many times its variance.
_SAFE, _SAFE_PER_NOISE = 0.2, 1.5
# No chance event has a larger variance.
_COIN_VARIANCE = 0.25


class Surrogate(NamedTuple):
    """A process of the warped costs, and whether the bowl guides it."""

    process: Process
    warp: Warp
    guided: bool


class Model:
    """A fit with its evaluations. Each process is computed when it is first needed."""

    def __init__(self, fit: Fit, data: Data, parts: Parts) -> None:
        self.fit, self.data, self.parts = fit, data, parts

    @cached_property
    def plain(self) -> Surrogate:
        """The surrogate that assumes no shape, and so can find other basins."""
        warp = Warp.of(self.fit.plain.warp, self.data.costs)
        process = Process(self.fit.plain.kernel, self.data.inputs, warp(self.data.costs))
        return Surrogate(process, warp, False)

    @cached_property
    def best(self) -> Surrogate:
        """The surrogate that explains the costs best."""
        fit, data = self.fit, self.data
        if not (fit.bowl and fit.bowl_helps):
            return self.plain
        warp = Warp.of(fit.guided.warp, data.costs)
        guide = warp(fit.bowl.guide(data))
        return Surrogate(
            Process(fit.guided.kernel, data.inputs, warp(data.costs), guide), warp, True
        )

    @cached_property
    def failure(self) -> Process | None:
        """The chance of failure, if there has been one."""
        if len(self.data.failed) and self.parts.failure_model:
            return Process(self.fit.failure.kernel, *self.data.failures())
        return None

    @cached_property
    def limits(self) -> list[Process]:
        """How far a point is past the limits, in ``Data.margins``."""
        pairs = zip(self.fit.limits, self.data.margins(len(self.fit.limits)), strict=True)
        return [Process(tuning.kernel, self.data.inputs, margins) for tuning, margins in pairs]

    def centres(self, tasks: Array) -> Array:
        """The lowest point of the bowl on each task, or the middle if there is none."""
        dim = self.data.points.shape[1]
        if self.fit.bowl is None:
            return np.full((len(tasks), dim), 0.5)
        return self.fit.bowl.bowl.heads(tasks)[:, :dim]


class Posterior:
    """A model on some tasks, for one point on each."""

    def __init__(self, model: Model, surrogate: Surrogate, tasks: Array) -> None:
        self.model, self._surrogate = model, surrogate
        self.section = Section(surrogate.process, tasks)
        self.limits = [Section(process, tasks) for process in model.limits]
        self._bowl = model.fit.bowl if surrogate.guided else None
        self._heads = self._bowl.bowl.heads(tasks) if self._bowl else np.zeros(0)
        self._failure = Section(model.failure, tasks) if model.failure else None
        noise = min(model.failure.noise, _COIN_VARIANCE) if model.failure else 0.0
        self._safe = _SAFE + _SAFE_PER_NOISE * noise

    def cost(self, points: Array, with_deviation: bool, least: float = -np.inf) -> Prediction:
        """The warped cost. The bowl's part of it is cut off below at the cost ``least``."""
        rest = self.section(points, with_deviation)
        if self._bowl is None:
            return rest
        gain, warp = self._surrogate.process.trend.gain, self._surrogate.warp
        offset, factor = self._bowl.scale(self.model.data)
        terms = self._bowl.bowl.terms(points, self._heads)
        costs = (offset + factor * terms.cost).clip(least, 1.0)
        slopes = (gain * factor * warp.slope(costs) * (costs < 1))[:, None] * terms.by_point
        return rest._replace(
            mean=rest.mean + gain * warp(costs), mean_slope=rest.mean_slope + slopes
        )

    def risk(self, points: Array, kappa: float) -> tuple[Array, Array]:
        """How far the chance of failure plus ``kappa`` deviations is above safe, and its slope."""
        if self._failure is None:
            return np.zeros(len(points)), np.zeros_like(points)
        chance, slope = self._failure(points, kappa != 0).bound(np.array([kappa]))
        return np.maximum(chance - self._safe, 0.0), slope

    def failure_chance(self, points: Array) -> Array:
        """The risk as a chance from 0 to 1."""
        return np.minimum(self.risk(points, 0.0)[0] / (1 - self._safe), 1.0)
