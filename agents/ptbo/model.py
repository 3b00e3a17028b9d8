"""What a fit says about any point on any task: its cost, the doubt in that, and the risk."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.fitting import Fit, failures_of, guide_of
from ptme_gym.agents.ptbo.process import Belief, Process, Section
from ptme_gym.agents.ptbo.warps import Warp, warps_for
from ptme_gym.core.checks import Array

#: Tasks are taken this many at a time, so that their covariances stay in the processor's cache.
CHUNK = 64
# A chance of failure counts from here up, so that ripples in its estimate move nothing. Failures
# that strike at random show as noise, and raise the threshold by this many times its variance.
_SAFE, _SAFE_PER_NOISE = 0.2, 1.5
# No chance event has a larger variance.
_COIN_VARIANCE = 0.25
# A search adds this many deviations to the chance, and so keeps back from an edge.
_WARINESS = 2.0
# Times the square of the excess, in warped costs: an even chance outweighs most of their range.
_RISK_WEIGHT = 8.0
# The best evaluation has a warped cost of 0. A promise of much less is the process overshooting,
# as it does in many dimensions, and a cautious search takes it for no better than this.
_BEST_CREDIBLE = -0.01


class Predictor(NamedTuple):
    """A process of the warped costs, and whether the bowl guides it."""

    process: Process
    warp: Warp
    guided: bool


class Model:
    """A fit with its evaluations. Each process is computed when it is first needed."""

    def __init__(self, fit: Fit, data: Data) -> None:
        self.fit, self.data = fit, data

    @cached_property
    def plain(self) -> Predictor:
        """The predictor that assumes no shape, and so can find other basins."""
        return self._predictor(guided=False)

    @cached_property
    def best(self) -> Predictor:
        """The predictor that explains the costs best."""
        return self._predictor(guided=True) if self.fit.bowl_helps else self.plain

    @cached_property
    def risk(self) -> Process | None:
        """The chance of failure, if there has been one."""
        if not len(self.data.failed_tasks):
            return None
        inputs, failed = failures_of(self.data)
        return Process(self.fit.risk.kernel, inputs, failed, np.zeros(len(failed)))

    def centres(self, tasks: Array) -> Array:
        """The lowest point of the bowl on each task, or the middle if there is none."""
        dim = self.data.points.shape[1]
        if self.fit.bowl is None:
            return np.full((len(tasks), dim), 0.5)
        return self.fit.bowl.bowl.heads(tasks)[:, :dim]

    def _predictor(self, guided: bool) -> Predictor:
        data, tuning = self.data, self.fit.guided if guided else self.fit.plain
        warp = warps_for(data.costs)[tuning.warp]
        guide = warp(guide_of(self.fit.bowl if guided else None, data))
        inputs = np.hstack([data.points, data.tasks])
        return Predictor(Process(tuning.kernel, inputs, warp(data.costs), guide), warp, guided)


class Danger:
    """The chance of failure beyond what chance alone explains, on some tasks."""

    def __init__(self, model: Model, tasks: Array) -> None:
        self._section = Section(model.risk, tasks) if model.risk else None
        noise = min(model.risk.noise, _COIN_VARIANCE) if model.risk else 0.0
        self._safe = _SAFE + _SAFE_PER_NOISE * noise

    def __call__(self, points: Array, wary: bool = False) -> tuple[Array, Array]:
        """The excess for one point on each task, and its slope. If ``wary``, doubt counts too."""
        if self._section is None:
            return np.zeros(len(points)), np.zeros_like(points)
        belief = self._section(points, doubt=wary)
        excess = belief.mean + _WARINESS * belief.deviation - self._safe
        return np.maximum(excess, 0.0), belief.mean_slope + _WARINESS * belief.deviation_slope

    def chance(self, points: Array) -> Array:
        """The excess as a chance from 0 to 1."""
        return np.minimum(self(points)[0] / (1 - self._safe), 1.0)


class Outlook:
    """A predictor on some tasks, for one point on each."""

    def __init__(self, model: Model, predictor: Predictor, tasks: Array) -> None:
        self._data, self._predictor = model.data, predictor
        self.section, self.danger = Section(predictor.process, tasks), Danger(model, tasks)
        self._fit = model.fit.bowl if predictor.guided else None
        self._heads = self._fit.bowl.heads(tasks) if self._fit else np.zeros(0)

    def belief(self, points: Array, doubt: bool, least: float = -np.inf) -> Belief:
        """The warped cost. The bowl's part of it is cut off below at the cost ``least``."""
        belief = self.section(points, doubt)
        if self._fit is None:
            return belief
        trust, warp = self._predictor.process.trend.trust, self._predictor.warp
        offset, factor = self._fit.scale(self._data)
        terms = self._fit.bowl.terms(points, self._heads)
        costs = (offset + factor * terms.cost).clip(least, 1.0)
        slopes = (trust * factor * warp.slope(costs) * (costs < 1))[:, None] * terms.slope
        return belief._replace(
            mean=belief.mean + trust * warp(costs), mean_slope=belief.mean_slope + slopes
        )

    def score(self, points: Array, caution: Array | None) -> tuple[Array, Array]:
        """The mean, plus ``caution`` deviations and the price of danger; and the slope of that."""
        belief = self.belief(points, doubt=caution is not None)
        excess, excess_slope = self.danger(points, wary=True)
        if caution is not None and (caution >= 0).all():
            sober = belief.mean > _BEST_CREDIBLE
            belief = belief._replace(
                mean=np.where(sober, belief.mean, _BEST_CREDIBLE),
                mean_slope=belief.mean_slope * sober[:, None],
            )
        score = belief.mean + _RISK_WEIGHT * excess**2
        slope = belief.mean_slope + 2 * _RISK_WEIGHT * excess[:, None] * excess_slope
        if caution is None:
            return score, slope
        return score + caution * belief.deviation, slope + caution[:, None] * belief.deviation_slope
