"""Two shapes that the cost may have besides a smooth one. A patch takes the likeliest of the three.

Each predicts as a ``Group`` does, and has the ``parts`` whose kernels are fitted.
"""

from dataclasses import dataclass, replace

import numpy as np

from ptme_gym.agents.ptbo import readings
from ptme_gym.agents.ptbo.data import mingling
from ptme_gym.agents.ptbo.frame import Inputs
from ptme_gym.agents.ptbo.guide import Guide
from ptme_gym.agents.ptbo.kernel import FLAT, detrended
from ptme_gym.agents.ptbo.outputs import Forecast, Group, Modeller
from ptme_gym.agents.ptbo.sqp import Expansion
from ptme_gym.core.checks import Array

# The lower surface of a step is stiff at first, by this noise, which falls in so many rounds.
_FIRST_NOISE, _TRIMMING_ROUNDS = 0.1, 10
# Meanwhile a row is set aside if it costs so many deviations more than predicted: few at first,
# since most rows may lie above. In four more rounds it returns if it is within the last figure.
_TRIMMED, _RETURNED = (0.3, 1.5), 4.0
# It also returns if it lies above by less than this share of what most others do.
_LOW_STEP = 0.03
# A step blurs a smooth cost, so it must gain this much log likelihood for each row.
_STEP_PRICE = 0.3


@dataclass(frozen=True)
class Guided:
    """A bowl, and a process of what that leaves. ``zero + unit * cost`` is the bowl's cost."""

    rest: Group
    guide: Guide
    zero: float
    unit: float

    @classmethod
    def of(
        cls, modeller: Modeller, guide: Guide, left_out: Array, zero: float, unit: float
    ) -> "Guided":
        low, high = np.nanmin(modeller.values), np.nanmax(modeller.values)
        reach = 0.0 if modeller.mostly_misses else high - low
        prior = ((left_out - zero) / unit).clip(low - (high - low) / 10, high + reach)
        (rest,) = replace(modeller, names=["rest"], leaders=["rest"], prior=prior).groups()
        return cls(rest, guide, zero, unit)

    @property
    def parts(self) -> list[Group]:
        return [self.rest]

    @property
    def loss(self) -> float:
        """The bowl was fitted to these costs, so it pays for each parameter (Akaike's rule)."""
        return self.rest.loss[0] + self.guide.found.complexity / len(self.rest.lost)

    def predict(self, inputs: Inputs, caution: Array) -> tuple[Array, Array]:
        means, added = self.rest.predict(inputs, caution)
        return means + self._bowl(inputs).values, added

    def expand(self, inputs: Inputs, caution: Array) -> Expansion:
        rest, bowl = self.rest.expand(inputs, caution), self._bowl(inputs)
        sums = rest.values + bowl.values, rest.slopes + bowl.slopes
        return Expansion(*sums, lambda weights: rest.curvature(weights) + bowl.curvature(weights))

    def forecast(self, inputs: Inputs) -> Forecast:
        found = self.rest.forecast(inputs, self._bowl(inputs).values)
        own = self.guide.deviations(inputs.tasks, inputs.solutions)[:, None] / self.unit
        return found._replace(deviations=np.hypot(found.deviations, own))

    def _bowl(self, inputs: Inputs) -> Expansion:
        terms, axes = self.guide.terms(inputs.tasks, inputs.solutions), self.guide.axes
        costs = (terms.cost[:, None] - self.zero) / self.unit
        rises = self.rest.warp.slope(costs) / self.unit

        def curvature(weights: Array) -> Array:
            return (2 * weights * rises * terms.bend[:, None])[..., None] * (axes.T @ axes)

        return Expansion(self.rest.warp(costs), (rises * terms.by_point)[:, None], curvature)


@dataclass(frozen=True)
class Stepped:
    """A lower and an upper surface, and the chance of each. It predicts the expected cost.

    So it suits a cliff, where the cost jumps along an edge, and a cost with a pass or fail in it.

    Attributes:
        core: The rows that the lower kernel is fitted to. It would bend to take in a doubtful one.
        loss: Infinite if there is no upper surface.
    """

    core: Group
    lower: Group
    upper: Group
    side: Group
    loss: float

    @classmethod
    def of(cls, modeller: Modeller) -> "Stepped":
        costs, is_read = modeller.values[:, 0], ~np.isnan(modeller.values[:, 0])
        core, is_lower = np.zeros((2, len(costs)), bool)
        core[is_read], is_lower[is_read] = _trimmed(modeller, is_read)

        def group(name: str, values: Array, rows: Array) -> Group:
            values = np.where(rows, values, np.nan)[:, None]
            named = replace(modeller, values=values, names=[name], leaders=[name], may_warp=False)
            return named.hidden(0) if name == "side" else named.groups()[0]

        share, fitted = is_lower.sum() / is_read.sum(), group("lower", costs, core)
        n_fewer, inputs = min(share, 1 - share) * is_read.sum(), modeller.inputs
        is_thin = n_fewer < modeller.tuning.layout.n_ordered + 4
        # A step between tasks is no matter for the solution.
        if is_thin or mingling(inputs.tasks, is_read & ~is_lower, is_lower) < 0.1:
            return cls(fitted, fitted, fitted, fitted, np.inf)
        lower, upper = group("lower", costs, is_lower), group("upper", costs, ~is_lower)
        side = group("side", ~is_lower, is_read)
        loss = share * lower.loss + (1 - share) * upper.loss + side.loss + _STEP_PRICE
        is_smooth = lower.ends is None and upper.ends is None
        return cls(fitted, lower, upper, side, loss[0] if is_smooth else np.inf)

    @property
    def parts(self) -> list[Group]:
        return [self.core] if np.isinf(self.loss) else [self.core, self.upper, self.side]

    def predict(self, inputs: Inputs, caution: Array) -> tuple[Array, Array]:
        lower, upper = (one.predict(inputs, caution) for one in (self.lower, self.upper))
        hidden, deviations, spreads = self._hidden(inputs)
        means = lower[0] + np.prod(_step(lower[0], upper[0], hidden / spreads), axis=0)
        low, high, z = np.add(*lower), np.add(*upper), (hidden + caution * deviations) / spreads
        return means, low + np.prod(_step(low, high, z), axis=0) - means

    def expand(self, inputs: Inputs, caution: Array) -> Expansion:
        low, high = (
            self.lower.expand(inputs, caution),
            self.upper.expand(inputs, caution),
        )
        hidden, deviations, spreads = self._hidden(inputs)
        z = (hidden + caution * deviations) / spreads
        chance, height = _step(low.values, high.values, z)
        of_mean, of_sum = (self.side.expand(inputs, np.full(1, one)).slopes for one in (0.0, 1.0))
        normals = of_mean + (caution - z * deviations / spreads)[..., None] * (of_sum - of_mean)
        normals /= spreads[..., None]
        rise = height * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        slopes = low.slopes + chance[..., None] * (high.slopes - low.slopes)

        def curvature(weights: Array) -> Array:
            edge = (weights * (-z * rise).clip(0.0))[..., None] * normals.swapaxes(1, 2) * normals
            return low.curvature(weights * (1 - chance)) + high.curvature(weights * chance) + edge

        return Expansion(
            low.values + chance * height, slopes + rise[..., None] * normals, curvature
        )

    def forecast(self, inputs: Inputs) -> Forecast:
        low, high, side = (one.forecast(inputs) for one in (self.lower, self.upper, self.side))
        height, chance = high.means - low.means, side.means
        spreads = (
            np.sqrt((1 - chance) * low[at] ** 2 + chance * high[at] ** 2 + (height * side[at]) ** 2)
            for at in (1, 2)
        )
        return Forecast(low.means + chance * height, next(spreads), next(spreads), low.chances)

    def _hidden(self, inputs: Inputs) -> tuple[Array, Array, Array]:
        """The output whose sign is the side, and its deviation without and with noise."""
        means, deviations = self.side.process.predict(inputs, True)
        return means, deviations, np.hypot(deviations, self.side.process.noise)


def _step(low: Array, high: Array, z: Array) -> tuple[Array, Array]:
    """The chance of the upper surface, and its height. Away from its rows it promises no gain."""
    from scipy.special import ndtr

    return ndtr(z), np.where(z < 0, (high - low).clip(0.0), high - low)


def _trimmed(modeller: Modeller, rows: Array) -> tuple[Array, Array]:
    """Fit a surface from below: the rows at its core, and all that lie on it."""
    kernel, inputs = modeller.tuning.kernel("lower"), modeller.inputs[rows]
    covariance, noise = kernel.covariance(inputs)[0], kernel.size("noise") + FLAT**1.5
    stiff = np.geomspace(max(_FIRST_NOISE, noise), noise, _TRIMMING_ROUNDS)
    rounds = list(zip(stiff, np.linspace(*_TRIMMED, len(stiff)), strict=True))
    rounds += 4 * [(noise, _RETURNED)]
    rest = detrended(kernel.layout, inputs.points, modeller.values[rows, 0])[1]
    core = kept = np.ones(len(rest), bool)
    for level, most in rounds:
        means, variances = readings.held_out(covariance, rest, np.full(len(rest), level), kept)
        errors = (rest - means) / np.sqrt(variances + level)
        kept = errors <= max(most * np.sqrt((errors[kept] ** 2).mean()), errors.min())
        if most < _RETURNED:
            core = kept
        elif not kept.all():
            kept |= rest - means < _LOW_STEP * np.quantile((rest - means)[~kept], 0.75)
    return core, kept
