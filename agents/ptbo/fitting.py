"""Bring the bowl and the kernels up to date with the evaluations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, solve
from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.bowl_fit import BowlFit, first_guess, improve
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.kernel import Kernel, trend
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.warps import RECIPES, Recipe, Warp
from ptme_gym.core.checks import Array

# Rounds of fitting for the bowl that we have, and for a new one.
_ROUNDS, _FIRST_ROUNDS = 3, 8
# The bowl is also fitted from scratch, and the kernels are tuned, each time the evaluations have
# grown by these factors. So all the earlier times together cost a few times the last.
_RESTART_GROWTH, _TUNING_GROWTH = 1.7, 1.3
_TUNING_STEPS, _TUNING_ROWS = 10, 320
# The share of the way to the prior's settings that each tuning begins with.
_FORGETTING = 0.3
# When most evaluations are new, as when a table is told, all fitting is repeated this often. An
# opening has fewer than so many, and the fits that follow it do the same job.
_CATCHING_UP, _MIN_TABLE = 4, 32
# The bowl was fitted to the costs that it is judged on. It must win by this much log likelihood
# for each parameter that they determine; Akaike's criterion would charge 1.
_CHARGE = 1.5
# Each process of the limits costs as much as that of the cost, so beyond this many they share.
_LIMIT_PROCESSES = 4


@dataclass(frozen=True)
class Tuning:
    """The hyper-parameters of one Gaussian process, and the mean log likelihood of its values."""

    kernel: Kernel
    warp: Recipe = None
    evidence: float = 0.0


@dataclass
class Fit:
    """All that has been learnt from the first ``count`` evaluations, besides those themselves.

    Its arrays give their own sizes and no field refers to a constant, so a stored fit outlives any
    change of those.
    """

    count: int
    #: None if all successes have the same cost.
    bowl: BowlFit | None
    #: The processes of the cost without and with the bowl as a guide, and that of the failures.
    plain: Tuning
    guided: Tuning
    failure: Tuning
    limits: Sequence[Tuning]
    #: The counts at the bowl's last restart and at the last tuning.
    restarted: int = 0
    tuned: int = 0
    #: Whether the costs are better explained with the bowl than without.
    bowl_helps: bool = False

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Fit":
        """The inverse of ``dataclasses.asdict``."""

        def tuning(fields: dict[str, Any]) -> Tuning:
            return Tuning(Kernel(**fields["kernel"]), fields["warp"], fields["evidence"])

        bowl = state["bowl"] and BowlFit(**state["bowl"] | {"bowl": Bowl(**state["bowl"]["bowl"])})
        state = state | {name: tuning(state[name]) for name in ("plain", "guided", "failure")}
        state.update(bowl=bowl, limits=[*map(tuning, state["limits"])])
        return cls(**state)


def refit(old: Fit | None, data: Data, parts: Parts, rng: np.random.Generator) -> Fit:
    """The fit to ``data``, which begins with the evaluations of ``old``."""
    if old is None:
        first = Tuning(Kernel.first(data.points.shape[1], data.tasks.shape[1], parts, rng))
        limits = [first] * min(data.constraints.shape[1], _LIMIT_PROCESSES)
        old = Fit(0, None, first, first, first, limits)
    fit = replace(old, count=data.count)
    repeats = _CATCHING_UP if data.count > max(2 * old.count, _MIN_TABLE) else 1

    # Of the old bowl and new ones, keep the one that best predicts the ranks of costs left out.
    warm = old.bowl if data.costs.any() else None
    bowls = [improve(warm, data, _ROUNDS * repeats, parts, rng)] if warm else []
    if not bowls or (parts.bowl_restarts and data.count > _RESTART_GROWTH * old.restarted):
        fit.restarted, rounds = data.count, _FIRST_ROUNDS * min(repeats, 2)
        for _ in range(repeats if data.costs.any() else 0):
            bowls.append(improve(first_guess(data), data, rounds, parts, rng))
    fit.bowl = min(bowls, key=lambda bowl: bowl.rank_error(data), default=None)

    def tune(tuning: Tuning, inputs: Array, values: Array, guide: Any = 0.0) -> Tuning:
        """On ``rows``. Only the costs are warped."""
        recipes = RECIPES if parts.warps and values is data.costs else (None,)
        warps = {recipe: Warp.of(recipe, values) for recipe in recipes}
        sample = inputs[rows], values[rows], np.broadcast_to(guide, len(values))[rows]
        return _tune(tuning.kernel, sample, warps, repeats, parts, rng)

    if data.count > _TUNING_GROWTH * fit.tuned:
        fit.tuned, rows = data.count, rng.permutation(len(data))[:_TUNING_ROWS]
        if fit.bowl:
            fit.plain = tune(fit.plain, data.inputs, data.costs)
            fit.guided = tune(fit.guided, data.inputs, data.costs, fit.bowl.guide(data))
        pairs = zip(fit.limits, data.margins(len(fit.limits)), strict=True)
        fit.limits = [tune(tuning, data.inputs, margins) for tuning, margins in pairs]
        if len(data.failed):
            rows = rng.permutation(len(data) + len(data.failed))[:_TUNING_ROWS]
            fit.failure = tune(fit.failure, *data.failures())
    gain = (fit.guided.evidence - fit.plain.evidence) * len(data)
    wins = fit.bowl and (gain > _CHARGE * fit.bowl.complexity or not parts.model_selection)
    fit.bowl_helps = bool(wins and parts.bowl)
    return fit


def _tune(
    old: Kernel,
    sample: tuple[Array, Array, Array],
    warps: dict[Any, Warp],
    repeats: int,
    parts: Parts,
    rng: np.random.Generator,
) -> Tuning:
    """Choose the kernel for the warp and the warp for the kernel, in turn."""
    inputs, values, guide = sample

    def best_warp(kernel: Kernel) -> Tuning:
        factor, tunings = cholesky(kernel.matrix(inputs)), []
        for recipe, warp in warps.items():
            sides = np.column_stack([np.ones(len(values)), warp(values), warp(guide)])
            variance = trend(sides[:, 1], sides[:, 2], solve(factor, sides)).variance
            stretch = np.log(warp.slope(values) / factor.diagonal()).mean()
            tunings.append(Tuning(kernel, recipe, float(stretch - np.log(variance) / 2)))
        return max(tunings, key=lambda one: one.evidence)

    def step(kernel: Kernel, warp: Warp) -> Tuning:
        return best_warp(kernel.tuned(inputs, warp(values), warp(guide), _TUNING_STEPS, parts))

    # Few evaluations can lead a kernel to a dead end, so it first moves back towards the prior's.
    kernel = Kernel.first(old.dim, old.task_dim, parts, rng)
    if len(old.settings) == len(kernel.settings):
        settings = old.settings + _FORGETTING * (kernel.settings - old.settings)
        kernel = replace(old, settings=settings)
    tuning = best_warp(kernel)
    for _ in range(repeats):
        tuning = step(tuning.kernel, warps[tuning.warp])
    # A kernel favours the warp that it was tuned for, so the straight line gets a try of its own.
    if tuning.warp and len(values) < _TUNING_ROWS:
        return max(tuning, step(tuning.kernel, warps[None]), key=lambda one: one.evidence)
    return tuning
