"""Bring the bowl and the kernels up to date with the evaluations."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.algebra import cholesky, solve
from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.bowl_fit import BowlFit, first_guess, improve
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.kernel import Kernel, trend
from ptme_gym.agents.ptbo.warps import Warp, warps_for
from ptme_gym.core.checks import Array

# Rounds of fitting for the bowl that we have, and for a new one.
_ROUNDS, _FIRST_ROUNDS = 3, 8
# A new bowl challenges the old one, and the kernels are tuned, each time the evaluations have
# grown by these factors. So all the earlier times together cost a few times the last.
_NEW_BOWL_GROWTH, _TUNING_GROWTH = 1.7, 1.3
_TUNING_STEPS, _TUNING_ROWS = 10, 320
# The share of the way to the prior's settings that each tuning begins with.
_FORGETTING = 0.3
# When most evaluations are new, as when a table is told, all fitting is repeated this often. An
# opening has fewer than so many, and the fits that follow it do the same job.
_CATCHING_UP, _MIN_TABLE = 4, 32
# The bowl was fitted to the costs that it is judged on. It must win by this much log likelihood
# for each parameter that they determine; Akaike's criterion would charge 1.
_CHARGE = 1.5
# The bowl's predictions count as no better than this; the best evaluation costs 0.
_MIN_GUIDE = -0.1


@dataclass(frozen=True)
class Tuning:
    """The settings of one Gaussian process."""

    kernel: Kernel
    #: Its place in ``warps_for``.
    warp: int = 0
    #: The mean log likelihood of the costs.
    evidence: float = 0.0


@dataclass(frozen=True)
class Fit:
    """All that has been learnt from the first ``count`` evaluations, besides those themselves."""

    count: int
    #: None if all successes have the same fitness.
    bowl: BowlFit | None
    #: The processes of the cost without and with the bowl as a guide, and that of the failures.
    plain: Tuning
    guided: Tuning
    risk: Tuning
    #: The counts at the last new bowl and at the last tuning.
    challenged: int = 0
    tuned: int = 0

    @classmethod
    def first(cls, data: Data, rng: np.random.Generator) -> "Fit":
        """The fit to no evaluations."""
        tuning = Tuning(Kernel.first(data.points.shape[1], data.tasks.shape[1], rng))
        return cls(0, None, tuning, tuning, tuning)

    @property
    def bowl_helps(self) -> bool:
        """Whether the costs are better explained with the bowl than without."""
        if self.bowl is None:
            return False
        gain = (self.guided.evidence - self.plain.evidence) * len(self.bowl.left_out)
        return gain > _CHARGE * self.bowl.complexity

    def state(self) -> dict[str, Any]:
        """As nested arrays and JSON values."""
        return asdict(self)

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Fit":
        """The inverse of ``state``."""
        bowl = state["bowl"] and BowlFit(**state["bowl"] | {"bowl": Bowl(**state["bowl"]["bowl"])})
        tunings = {
            name: Tuning(**state[name] | {"kernel": Kernel(**state[name]["kernel"])})
            for name in ("plain", "guided", "risk")
        }
        fields: dict[str, Any] = {**state, **tunings, "bowl": bowl}
        return cls(**fields)


def refit(fit: Fit, data: Data, rng: np.random.Generator) -> Fit:
    """The fit to ``data``, which begins with the evaluations of ``fit``."""
    count = len(data) + len(data.failed_tasks)
    repeats = _CATCHING_UP if count > max(2 * fit.count, _MIN_TABLE) else 1
    challenge = count > _NEW_BOWL_GROWTH * fit.challenged or fit.bowl is None
    bowl = _best_bowl(fit.bowl, data, repeats, challenge, rng) if data.costs.any() else None
    plain, guided, risk, tuned = fit.plain, fit.guided, fit.risk, fit.tuned
    if count > _TUNING_GROWTH * tuned:
        tuned, rows = count, rng.permutation(len(data))[:_TUNING_ROWS]
        inputs, costs = np.hstack([data.points, data.tasks])[rows], data.costs[rows]
        warps, guide = warps_for(data.costs), guide_of(bowl, data)[rows]
        if bowl:
            plain = _tune(plain, inputs, costs, np.zeros(len(rows)), warps, repeats, rng)
            guided = _tune(guided, inputs, costs, guide, warps, repeats, rng)
        if len(data.failed_tasks):
            rows = rng.permutation(count)[:_TUNING_ROWS]
            inputs, failed = (part[rows] for part in failures_of(data))
            risk = _tune(risk, inputs, failed, np.zeros(len(rows)), [Warp()], repeats, rng)
    return Fit(count, bowl, plain, guided, risk, count if challenge else fit.challenged, tuned)


def guide_of(bowl: BowlFit | None, data: Data) -> Array:
    """What the bowl predicts for each evaluation without having seen it."""
    if bowl is None:
        return np.zeros(len(data))
    return bowl.left_out.clip(max(data.plateaus[0], _MIN_GUIDE), 1.0)


def failures_of(data: Data) -> tuple[Array, Array]:
    """The points and tasks of all evaluations, and 1 for each that failed."""
    inputs = np.block([[data.points, data.tasks], [data.failed_points, data.failed_tasks]])
    return inputs, (np.arange(len(inputs)) >= len(data)).astype(float)


def _best_bowl(
    old: BowlFit | None, data: Data, repeats: int, challenge: bool, rng: np.random.Generator
) -> BowlFit:
    """Of the old bowl and new ones, the one that best predicts the ranks of costs left out."""
    bowls = [improve(old, data, _ROUNDS * repeats, rng)] if old else []
    if challenge:
        rounds = _FIRST_ROUNDS * (1 if repeats == 1 else 2)
        bowls += [improve(first_guess(data), data, rounds, rng) for _ in range(repeats)]
    return min(bowls, key=lambda bowl: bowl.rank_error(data))


def _tune(
    old: Tuning,
    inputs: Array,
    costs: Array,
    guide: Array,
    warps: list[Warp],
    repeats: int,
    rng: np.random.Generator,
) -> Tuning:
    """Choose the kernel for the warp and the warp for the kernel, in turn.

    Few evaluations can lead a kernel to a dead end. So it first moves back towards the prior's.
    """
    first = Kernel.first(old.kernel.dim, old.kernel.task_dim, rng)
    settings = old.kernel.settings + _FORGETTING * (first.settings - old.kernel.settings)
    tuning = _best_warp(replace(first, settings=settings), inputs, costs, guide, warps)

    def step(kernel: Kernel, warp: Warp) -> Tuning:
        kernel = kernel.tuned(inputs, warp(costs), warp(guide), _TUNING_STEPS)
        return _best_warp(kernel, inputs, costs, guide, warps)

    for _ in range(repeats):
        tuning = step(tuning.kernel, warps[tuning.warp])
    # A kernel favours the warp that it was tuned for, so the straight line gets a try of its own.
    if tuning.warp and len(costs) < _TUNING_ROWS:
        return max(tuning, step(tuning.kernel, warps[0]), key=lambda one: one.evidence)
    return tuning


def _best_warp(
    kernel: Kernel, inputs: Array, costs: Array, guide: Array, warps: list[Warp]
) -> Tuning:
    factor, evidences = cholesky(kernel.matrix(inputs)), []
    for warp in warps:
        sides = np.column_stack([np.ones(len(costs)), warp(costs), warp(guide)])
        variance = trend(sides[:, 1], sides[:, 2], solve(factor, sides)).variance
        stretch = np.log(warp.slope(costs) / factor.diagonal()).mean()
        evidences.append(float(stretch - np.log(variance) / 2))
    return Tuning(kernel, int(np.argmax(evidences)), max(evidences))
