"""The covariance of the Gaussian processes, and its fit by maximum likelihood.

It is a sum of these terms:

- Matérn 5/2 along learnt axes. Two labels either match or not, so a Choice has one length. Good
  solutions lie along a *ridge* that moves with the task, and kinks tend to move with it, so
  distances are taken after subtracting a learnt share of that ridge.
- A plane, and a main effect for each label and level.
- The *level*: a smooth function of the task alone, which may dwarf all the rest.
- Noise.
- Where the evaluations call for them: an offset for each plate; *drift*, which is one more axis for
  the age of an evaluation; and slopes of the noise's logarithm along the ordered values.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ptme_gym.agents.ptbo.frame import Inputs, Layout
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

#: The prior variance of the plane's coefficients. The Matérn part has 1.
TREND = 3.0
#: An output that a plane explains but for this share needs no kernel of its own.
FLAT = 1e-6
# A fit goes on from the last one, so a few steps will do. The optimiser takes this loss for 1.
_STEPS, _LOSS_UNIT = 8, 20.0
# Each optional term must gain this much log likelihood, and this much more for each row.
_PRICE, _PRICE_PER_ROW = 5.0, 0.1
# With more noise than this, beside the Matérn part's variance of 1, an output is noisy.
_NOISY = 0.05
_JITTER = 1e-10


class Prior(NamedTuple):
    """A parameter's mean and deviation, what the optimiser takes for a step of 1, and bounds."""

    mean: float
    deviation: float
    unit: float
    low: float
    high: float


# All but the ridge's share, the turns and the noise's slopes are logarithms, of a variance or of an
# inverse length. New ones go last, so that stored kernels can be filled up.
_PRIORS = {
    "noise": Prior(-6.0, 5.0, 3.0, -22.0, 2.0),
    "drift": Prior(-1.0, 2.0, 1.0, -6.0, 1.0),
    "plates": Prior(-2.0, 6.0, 3.0, -16.0, 6.0),
    "ridge_share": Prior(0.4, 0.6, 0.3, 0.0, 1.2),
    "level": Prior(-1.0, 6.0, 3.0, -10.0, 14.0),
    "level_scale": Prior(0.5, 1.0, 0.5, -2.0, 2.5),
    "scales": Prior(1.1, 1.5, 1.0, -5.0, 4.5),
    "turns": Prior(0.0, 0.6, 0.3, -5.0, 5.0),
    "flag_scales": Prior(-0.3, 0.6, 0.6, -7.0, 2.0),
    "main_effects": Prior(-1.5, 1.0, 1.0, -14.0, 8.0),
    "noise_slopes": Prior(0.0, 3.0, 2.0, -12.0, 12.0),
}


@dataclass(frozen=True)
class Kernel:
    """Its parameters are one vector, in the order of ``_PRIORS``.

    Attributes:
        stretch: A map of the ordered values, after which its own axes apply.
        terms: Which of "drift", "plates" and "noise_slopes" it has.
    """

    layout: Layout
    parameters: Array
    stretch: Array
    terms: tuple[str, ...] = ()

    @classmethod
    def first(cls, layout: Layout) -> "Kernel":
        """The prior's mean."""
        return cls(layout, _priors(layout)[0], np.eye(layout.n_ordered))

    @cached_property
    def named(self) -> dict[str, Array]:
        """Views of the parameters."""
        spans = pairwise(accumulate(_sizes(self.layout), initial=0))
        return {name: self.parameters[a:b] for name, (a, b) in zip(_PRIORS, spans, strict=True)}

    def size(self, name: str) -> float:
        """A variance or an inverse length. A term that it does not have has 0."""
        is_off = name in ("drift", "plates") and name not in self.terms
        return 0.0 if is_off else float(np.exp(self.named[name][0]))

    @property
    def is_noisy(self) -> bool:
        return self.size("noise") > _NOISY

    @cached_property
    def axes(self) -> Array:
        """Distances are those between the rows of ``points @ axes``."""
        dim = self.layout.n_ordered
        return np.vstack([self.stretch @ self.own_axes[:dim], self.own_axes[dim:]])

    @cached_property
    def own_axes(self) -> Array:
        dim, named = self.layout.n_ordered, self.named
        scales = np.exp(named["scales"])
        flags = np.exp(named["flag_scales"])[self.layout.owners]
        axes = np.diag(np.r_[scales, self.size("drift"), flags])
        axes[:dim, :dim] += scales[:, None] * named["turns"].reshape(dim, dim)
        return axes

    @cached_property
    def slopes(self) -> Array:
        """The prior variance of each column's linear effect."""
        effects = np.exp(self.named["main_effects"])[self.layout.owners]
        return np.r_[np.full(self.layout.n_ordered, TREND), 0.0, effects]

    def moved(self, inputs: Inputs) -> Array:
        return inputs.points - self.named["ridge_share"] * inputs.ridge

    def noises(self, points: Array, is_plain: Array | bool = True) -> Array:
        """The variance of a reading at each point. Only plain readings show how it varies."""
        rises = points[:, : self.layout.n_ordered] @ self.named["noise_slopes"]
        return self.size("noise") * np.exp(np.where(is_plain, rises, 0.0))

    def linear(self, first: Array, second: Array) -> Array:
        """The share of the plane and the main effects in the covariance between points."""
        return TREND + (first * self.slopes) @ second.T

    def level(self, first: Array, second: Array) -> Array:
        """The level's share."""
        tasks, is_new = first[:, self.layout.of_task], np.ones(len(first), bool)
        is_new[1:] = (tasks[1:] != tasks[:-1]).any(axis=1)
        exponents = self._level_exponents(first[is_new], second)
        exponents += self.named["level"]
        np.exp(exponents, out=exponents)
        return exponents if is_new.all() else exponents[is_new.cumsum() - 1]

    def covariance(self, inputs: Inputs) -> tuple[Array, Array, Array, Array]:
        """The covariance without noise, the distances r, exp(-r), and the level's share."""
        points, placed = inputs.points, self.moved(inputs) @ self.axes
        r, level = distances(placed, placed), self.level(points, points)
        np.fill_diagonal(r, 0.0)
        decay, covariance = np.exp(-r), self.linear(points, points)
        covariance += matern(r, decay)
        covariance += level
        if "plates" in self.terms:
            covariance += self.size("plates") * (inputs.plates[:, None] == inputs.plates)
        return covariance, r, decay, level

    def fitted(self, inputs: Inputs, values: Array, noises: Array) -> "Kernel":
        """A more probable kernel for one output, with only the terms that are worth their price.

        Args:
            noises: Each value's own variance, which is 0 for a plain reading.
        """
        plain = noises == 0
        n_distinct = len(np.unique(values[plain]))
        if plain.any():
            size, values = values.std(), detrended(self.layout, inputs.points, values, plain)[1]
            if values[plain].std() <= FLAT * size:
                return self
        sample = inputs, values, noises
        tries = [self.descended(*sample)]
        least, best = tries[0]
        # Short lengths can mimic noise, and no slope leads from there to the noise itself.
        noisy = replace(self, parameters=_priors(self.layout)[0])
        noisy.named["noise"][:] = 0.0
        if not best.is_noisy and noisy.loss(*sample)[0] < least + _PRICE_PER_ROW * len(values):
            tries.append(noisy.descended(*sample))
        ages = inputs.points[:, self.layout.n_ordered]
        could_help = {"drift": np.ptp(ages), "plates": np.ptp(inputs.plates)}
        # Among equal readings, the noise would seem to vanish.
        could_help["noise_slopes"] = 2 * n_distinct > plain.sum() > 0
        for term, could in could_help.items():
            best = min(tries, key=lambda one: one[0])[1]
            if term in best.terms:
                tries.append(best.switched(term, *sample).descended(*sample))
            elif could and best.size("noise") > FLAT:  # until it has its term, each shows as noise
                rival = best.switched(term, *sample)
                if rival.loss(*sample)[0] < best.loss(*sample)[0] - _PRICE / 2:
                    tries.append(rival.descended(*sample))
        return min(tries, key=lambda one: one[0])[1]

    def loss(self, inputs: Inputs, values: Array, noises: Array) -> tuple[float, Array]:
        """The negative log likelihood, and its slope in the parameters.

        The amplitude is the likeliest. With stand-ins it is 1, since they were made for that.
        """
        from scipy.linalg import lapack

        layout, points, moved = self.layout, inputs.points, self.moved(inputs)
        covariance, r, decay, level = self.covariance(inputs)
        own = self.noises(points, noises == 0)
        lower = factorised(covariance, own + noises)
        log_determinant, count = np.log(lower.diagonal()).sum(), freedom(layout, len(values))
        half = lapack.dpotri(lower, lower=1, overwrite_c=1)[0]
        inverse = half + half.T
        np.fill_diagonal(inverse, half.diagonal())
        weights = inverse @ values
        variance, misfit = 1.0, values @ weights
        if not noises.any():
            variance = max(misfit / count, np.finfo(float).tiny)
            misfit = count * np.log(variance)
        # The slope in the covariance (Rasmussen and Williams, equation 5.9).
        by_covariance = (inverse - np.outer(weights / variance, weights)) / 2
        level *= by_covariance
        by_placed = placed_slope(by_covariance, moved @ self.axes, r, decay)
        by_axes, dim = moved.T @ by_placed, layout.n_ordered
        by_axes[:dim] = self.stretch.T @ by_axes[:dim]
        by_scales, flags = (by_axes * self.own_axes).sum(axis=1), points[:, dim + 1 :]
        by_effects = (flags * (by_covariance @ flags)).sum(axis=0) * self.slopes[dim + 1 :]
        on_one_plate = "plates" in self.terms and inputs.plates[:, None] == inputs.plates
        by_noises = by_covariance.diagonal() * own
        sloping = noises == 0 if "noise_slopes" in self.terms else slice(0)
        slopes = {
            "noise": by_noises.sum(),
            "drift": by_scales[dim],
            "plates": by_covariance[on_one_plate].sum() * self.size("plates"),
            "ridge_share": -np.vdot(by_placed, inputs.ridge @ self.axes),
            "level": level.sum(),
            "level_scale": 2 * np.vdot(level, self._level_exponents(points, points)),
            "scales": by_scales[:dim],
            "turns": (by_axes[:dim, :dim] * np.exp(self.named["scales"])[:, None]).ravel(),
            "flag_scales": np.bincount(layout.owners, by_scales[dim + 1 :]),
            "main_effects": np.bincount(layout.owners, by_effects),
            "noise_slopes": by_noises[sloping] @ points[sloping, :dim],
        }
        return misfit / 2 + log_determinant, np.hstack([slopes[name] for name in _PRIORS])

    def switched(self, term: str, inputs: Inputs, values: Array, noises: Array) -> "Kernel":
        """With a term or without it. It takes over from the noise, or hands over to it."""
        terms = tuple(sorted(set(self.terms) ^ {term}))
        rival = replace(self, parameters=self.parameters.copy(), terms=terms)
        if term == "noise_slopes":  # from none, by one step of Fisher's scoring
            slopes, dim = rival.named[term], self.layout.n_ordered
            slopes[:] = 0.0
            information = (inputs.points[:, :dim] ** 2).sum(axis=0) / 2
            information += _PRIORS[term].deviation ** -2
            slopes -= (
                rival.loss(inputs, values, noises)[1][len(self.parameters) - dim :] / information
            )
            return rival
        unexplained = self.size("noise") + self.size("plates") + _NOISY * self.size("drift") ** 2
        rival.named["plates" if term in terms else "noise"][:] = np.log(unexplained)
        return rival

    def descended(self, inputs: Inputs, values: Array, noises: Array) -> tuple[float, "Kernel"]:
        """A few steps towards the most probable parameters, after the loss there with prices."""
        from scipy.optimize import minimize

        means, deviations, units, low, high = _priors(self.layout)
        start = self.parameters.clip(low, high)

        def loss(change: Array) -> tuple[float, Array]:
            kernel = replace(self, parameters=start + change * units)
            value, slope = kernel.loss(inputs, values, noises)
            off = (kernel.parameters - means) / deviations
            slope = (slope + off / deviations) * units
            return (value + off @ off / 2) / _LOSS_UNIT, slope / _LOSS_UNIT

        found = minimize(
            loss,
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=np.column_stack([low - start, high - start]) / units[:, None],
            options={"maxiter": _STEPS, "maxfun": _STEPS + 3},
        )
        price = len(self.terms) * (_PRICE + _PRICE_PER_ROW * len(values))
        return _LOSS_UNIT * found.fun + price, replace(self, parameters=start + found.x * units)

    def _level_exponents(self, first: Array, second: Array) -> Array:
        of_task = self.layout.of_task
        exponents = squared_distances(first[:, of_task], second[:, of_task])
        exponents *= -(self.size("level_scale") ** 2) / 2
        return exponents


def factorised(covariance: Array, noises: Array | float) -> Array:
    """The Cholesky factor of a covariance with noise, and with as much jitter as it needs."""
    from scipy.linalg import lapack

    jitter = _JITTER
    while True:
        noisy = covariance.copy()
        noisy.flat[:: len(noisy) + 1] += noises + jitter
        lower, failed = lapack.dpotrf(noisy.T, lower=1, overwrite_a=1)
        if not failed or jitter > np.abs(covariance).max():
            return lower
        jitter *= 100


def whitening(lower: Array) -> Array:
    """The inverse of a Cholesky factor, which it overwrites."""
    from scipy.linalg import lapack

    return lapack.dtrtri(lower, lower=1, overwrite_c=1)[0]


def matern(r: Array, decay: Array) -> Array:
    values = r / 3  # in place, since new arrays of this size cost more than the arithmetic
    values += 1
    values *= r
    values += 1
    values *= decay
    return values


def distances(first: Array, second: Array) -> Array:
    """Between each row of one and each row of the other."""
    squares = squared_distances(first, second)
    return np.sqrt(squares, out=squares)


def placed_slope(by_covariance: Array, placed: Array, r: Array, decay: Array) -> Array:
    """A loss's slope in the points along the axes, from its slope in their covariance."""
    couplings = by_covariance * (1 + r) * decay
    return 2 / 3 * (couplings @ placed - couplings.sum(axis=1)[:, None] * placed)


def detrended(
    layout: Layout, points: Array, values: Array, fitted: Array | slice = slice(None)
) -> tuple[Array, Array]:
    """The least-squares plane through some rows (its constant first), and what it leaves of all.

    It leaves nothing of a linear output. Too few rows to test a plane get a constant.
    """
    basis = np.column_stack([np.ones(len(points)), points[:, : layout.n_ordered]])
    if len(basis[fitted]) <= basis.shape[1] + 1:
        basis[:, 1:] = 0.0
    gram = basis[fitted].T @ basis[fitted] + _JITTER * np.eye(basis.shape[1])
    plane = np.linalg.solve(gram, basis[fitted].T @ values[fitted])
    return plane, values - basis @ plane


def freedom(layout: Layout, count: int) -> int:
    """The degrees of freedom that the plane leaves."""
    return max(count - layout.n_ordered - 1, 1)


def _sizes(layout: Layout) -> list[int]:
    """How many parameters there are of each kind."""
    dim, n_flagged = layout.n_ordered, layout.owners.max(initial=-1) + 1
    sizes = {"scales": dim, "noise_slopes": dim, "turns": dim**2}
    sizes |= {"flag_scales": n_flagged, "main_effects": n_flagged}
    return [sizes.get(name, 1) for name in _PRIORS]


def _priors(layout: Layout) -> Array:
    """The columns of ``_PRIORS``, with an entry for each parameter. Many axes share one length."""
    root, scales, turns = np.sqrt(max(layout.n_ordered, 1)), _PRIORS["scales"], _PRIORS["turns"]
    priors = _PRIORS | {
        "scales": scales._replace(mean=scales.mean - np.log(root)),
        "turns": turns._replace(deviation=turns.deviation / root, unit=turns.unit / root),
    }
    return np.repeat(list(priors.values()), _sizes(layout), axis=0).T
