"""From the readings of some outputs to their models: a kernel, a warp and a process for each."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ptme_gym.agents.ptbo import readings
from ptme_gym.agents.ptbo.frame import Inputs
from ptme_gym.agents.ptbo.kernel import FLAT, detrended, freedom
from ptme_gym.agents.ptbo.process import Process
from ptme_gym.agents.ptbo.sqp import Expansion
from ptme_gym.agents.ptbo.tuning import Tuning
from ptme_gym.agents.ptbo.warps import Warp
from ptme_gym.core.checks import Array

# On a logarithmic scale a small overshoot is a wild value. So there a forecast keeps within this
# multiple of the furthest value seen.
FURTHEST = 2.0
# Fewer ties than this share of the readings do no harm as plain ones.
_CENSORED_SHARE = 0.15
# A rate of 0 counts as this one, since no number of passes could show less of a noisy test.
_RARE = 0.02
# A mean over noise is taken at these multiples of its deviation.
_NODES = np.linspace(-4, 4, 25)
# Tangents are renewed so often, or until that moves no reading by this share of the errors.
_TANGENT_ROUNDS, _NEGLIGIBLE = 6, 0.1
# A tangent puts a reading at most so many times as far off as the warp does. On a logarithmic scale
# that is exact up to ten times the mean, and keeps a wilder one from swamping the rest.
_STEEPEST = 4.0


class Forecast(NamedTuple):
    """One evaluation's outputs, a column each."""

    means: Array
    #: How far the truth may lie from the mean, and how far an evaluation from the truth.
    deviations: Array
    noises: Array
    #: The chance that an evaluation gives at most 0.
    chances: Array

    def scaled(self, zeros: Array, units: Array) -> "Forecast":
        means, deviations, noises, chances = self
        return Forecast(zeros + units * means, units * deviations, units * noises, chances)


@dataclass(frozen=True)
class Group:
    """Outputs that share a process. It predicts them on their warped scales.

    Attributes:
        name: Whose kernel it has.
        rows: The rows that the process has.
        loss: For each output, the negative log likelihood of a reading.
        lost: The rows whose reading is worse than a smooth output explains.
        ends: For pass or fail, the two readings. The process is then of a hidden output.
        reach: For censored readings, their floor and ceiling.
    """

    name: str
    columns: Array
    rows: Array
    process: Process
    warp: Warp
    loss: Array
    lost: Array
    ends: Array | None = None
    reach: tuple[float, float] | None = None

    def predict(self, inputs: Inputs, caution: Array) -> tuple[Array, Array]:
        """The means, and what ``caution`` deviations add to them."""
        means, deviations = self.process.predict(inputs, bool(caution.any()))
        return means, caution * deviations

    def expand(self, inputs: Inputs, caution: Array) -> Expansion:
        """Their sum, with its derivatives along the solution's ordered values."""
        return self.process.expand(inputs, caution)

    def thresholds(self) -> Array:
        """The predictions at which the readings' mean is 0, so that a limit holds for that mean."""
        from scipy.special import ndtri

        noise = self.process.noise
        if self.ends is not None:
            return ndtri(np.clip(-self.ends[0] / np.ptp(self.ends), _RARE, 1 - _RARE)) * noise
        if self.reach is None:
            return 0 * noise
        tried = _NODES[_NODES <= 0, None] * noise  # a ceiling earns no slack
        return np.interp([0.0], self._moments(tried, noise)[0][:, 0], tried[:, 0])

    def forecast(self, inputs: Inputs, prior: Array | float = 0.0) -> Forecast:
        """``prior`` is the warped mean that the process adds to."""
        from scipy.special import ndtr

        means, deviations = self.process.predict(inputs, True)
        noises = self.process.noise_at(inputs)
        means, spreads = means + prior, np.hypot(deviations, noises)
        # An output that lies exactly on its limit keeps it, but for rounding.
        chances = ndtr((FLAT**1.5 - means) / spreads)
        low, middle, high = (self._moments(means + k * deviations, noises)[0] for k in (-2, 0, 2))
        doubts = np.maximum(high - middle, middle - low) / 2 + FLAT**2  # for rounding
        middle, totals = self._moments(means, spreads)
        middle = np.where(self.warp.is_straight, middle, middle.clip(-FURTHEST, FURTHEST))
        return Forecast(middle, doubts, totals * noises / spreads, chances)

    def _moments(self, warped: Array, noises: Array) -> tuple[Array, Array]:
        """The mean and the deviation of the readings."""
        from scipy.special import ndtr

        if self.ends is not None:
            rates, gap = ndtr(warped / noises), np.ptp(self.ends)
            return self.ends[0] + gap * rates, gap * np.sqrt(rates * (1 - rates))
        if self.reach is None:
            means = self.warp.undo(warped)
            return means, noises / self.warp.slope(means)
        read = self.warp.undo(warped + _NODES[:, None, None] * noises).clip(*self.reach)
        average = partial(np.average, axis=0, weights=np.exp(-(_NODES**2) / 2))
        return average(read), np.sqrt(average((read - average(read)) ** 2))

    def some(self, at: Any) -> "Group":
        """Some of its outputs, before its process has learnt them."""
        some = replace(self, columns=self.columns[at], warp=self.warp[at], loss=self.loss[at])
        return replace(some, process=copy(self.process))


@dataclass(frozen=True)
class Modeller:
    """Makes the models of some outputs, whose readings lie within -1 and 1 or are NaN.

    Attributes:
        names: The name of each column of ``values``.
        leaders: The kernels to choose from. An output takes its own, or else the likeliest.
        believed: For the cost alone: the rows that count even if they seem too good to be true.
        prior: What each reading is expected to be, if the process is to model only the rest.
        may_warp: Whether an output may take another scale than its own.
    """

    inputs: Inputs
    tuning: Tuning
    values: Array
    names: list[str]
    leaders: list[str]
    believed: Array | None = None
    prior: Array | None = None
    may_warp: bool = True

    @property
    def mostly_misses(self) -> bool:
        """Whether most readings of a cost tie for the worst."""
        return self.believed is not None and (self.values == np.nanmax(self.values)).mean() > 0.5

    def groups(self) -> list[Group]:
        """A model of each column that has a reading."""
        values, groups, sides = self.values, [], np.zeros(self.values.shape)
        for column in range(values.shape[1]):
            sides[:, column] = readings.tied_sides(values[:, column])
        plain, lost = ~np.isnan(values) & (sides == 0), np.zeros(values.shape, bool)
        # Few or equal plain readings cannot judge the ties. Beside a plateau, each stands out too.
        are_few = plain.sum(axis=0) < 3 * (self.tuning.layout.n_ordered + 1)
        are_equal = np.ma.array(values, mask=~plain).ptp(axis=0).filled(0.0) == 0
        are_few = sides.any(axis=0) & (are_few | are_equal)
        is_plateau = are_few & ((sides != 0).mean(axis=0) > 0.5)
        for column in np.flatnonzero(are_few).tolist():
            if plain[:, column].any():
                plain[:, column], sides[:, column] = ~np.isnan(values[:, column]), 0
            else:
                groups.append(self.hidden(column))

        fits, believed = [], self._no_rows() if self.believed is None else self.believed
        believed = believed | self.mostly_misses  # every hit would stand out
        for fit in self._fits(plain, np.flatnonzero(plain.any(axis=0)), self.leaders):
            targets = self._targets(fit)
            wrong = readings.outliers(fit.process, targets, believed[fit.rows])
            wrong &= ~is_plateau[fit.columns]
            plain[np.ix_(fit.rows, fit.columns)] = ~wrong
            lost[np.ix_(fit.rows, fit.columns)] = wrong & (fit.process.residuals(targets) > 0)
            is_clean = ~wrong.any(axis=0)
            fits += [fit.some(is_clean), *self._fits(plain, fit.columns[~is_clean], [fit.name])]

        for fit in fits:
            is_tied = sides[:, fit.columns].any(axis=0)
            for at in np.argwhere(is_tied):
                groups.append(self._with_ties(fit.some(at), sides[:, fit.columns[at[0]]]))
            if not is_tied.all():
                groups.append(self._learnt(fit.some(~is_tied)))
        return [replace(one, lost=one.lost | lost[:, one.columns].any(axis=1)) for one in groups]

    def hidden(self, column: int) -> Group:
        """The model of an output with two values: a hidden one, of which only the side is seen."""
        rows, name = np.flatnonzero(~np.isnan(self.values[:, column])), self.names[column]
        values = self.values[rows, column]
        ends = np.array([values.min(), values.max()])
        # Its edge may lie where the other outputs hardly change.
        kernel = self.tuning.kernel(name, stretched=False)
        covariance, sides = kernel.covariance(self.inputs[rows])[0], np.sign(values - ends.mean())
        found = readings.stand_ins(covariance, kernel.size("noise"), 0 * values, sides)
        process = Process(kernel, self.inputs[rows[found.used]], found.noises)
        process.learn(found.values[:, None], found.size)
        fit = process, Warp.straight(1), np.array([found.loss / len(rows)])
        return Group(name, np.array([column]), rows[found.used], *fit, self._no_rows(), ends)

    def _fits(self, plain: Array, columns: Array, leaders: list[str]) -> Iterator[Group]:
        """The likeliest of these kernels, and warp, for the plain readings of some columns."""
        patterns: dict[bytes, list[int]] = {}
        for column in columns:
            patterns.setdefault(plain[:, column].tobytes(), []).append(column)
        for same in map(np.array, patterns.values()):
            rows, names = np.flatnonzero(plain[:, same[0]]), np.array(self.names)[same]
            read = self.values[np.ix_(rows, same)][:, None]
            tries = Warp.tries(read[:, 0])[: None if self.may_warp else 1]
            warped = tries(read) - tries(self._prior(rows)[:, None])
            gains = freedom(self.tuning.layout, len(rows)) * np.log(tries.slope(read)).mean(axis=0)
            gains[0] += 1.0  # a straight line has a parameter less
            processes, losses = {}, np.full((len(leaders), *gains.shape), np.inf)
            for index, name in enumerate(leaders):
                if (at := (names == name) | ~np.isin(names, leaders)).any():
                    kernel = self.tuning.kernel(name)
                    processes[index] = Process(kernel, self.inputs[rows], np.zeros(len(rows)))
                    loss = processes[index].loss(warped[:, :, at].reshape(len(rows), -1))
                    losses[index][:, at] = loss.reshape(-1, at.sum()) - gains[:, at]
                    if kernel.is_noisy:  # stretching its worst results would move the best mean
                        losses[index, 3:] = np.inf
            losses = losses.reshape(-1, len(same)) / len(rows)
            kernels, warps = np.divmod(losses.argmin(axis=0), len(gains))
            for index in np.unique(kernels):
                at = np.flatnonzero(kernels == index)
                fit = processes[index], tries[warps[at], at], losses.min(axis=0)[at]
                yield Group(leaders[index], same[at], rows, *fit, self._no_rows())

    def _with_ties(self, fit: Group, sides: Array) -> Group:
        """One output's model of its plain readings, after it has taken in its ties."""
        tied, process = np.flatnonzero(sides), self._learnt(fit).process
        means, deviations = process.predict(self.inputs[tied], True)
        # A count of 0 lies only one step from the others, however alike those are.
        step = np.nanmin(np.diff(np.unique(self.values[:, fit.columns])))
        shortfalls = self._targets(replace(fit, rows=tied), -step * sides[tied, None]) - means
        shortfalls /= np.hypot(deviations, process.noise) + FLAT
        are_lost = readings.are_lost(sides[tied], shortfalls[:, 0])
        lost = np.isin(np.arange(len(sides)), tied[are_lost]) & (sides > 0)
        rows = np.union1d(fit.rows, tied[~are_lost])
        if are_lost.all() or process.sizes[0] < FLAT:
            return replace(fit, lost=lost)
        # A few hits say little of how far beyond its plateau a cost's miss lies.
        if self.mostly_misses or len(rows) - len(fit.rows) < _CENSORED_SHARE * len(rows):
            return replace(self._learnt(self.refit(fit, rows)), lost=lost)
        # What a floor leaves of a noise has a long tail, so the plain readings alone favour a warp.
        fits = [fit]
        if not fit.warp.is_straight:
            fits.append(replace(self, may_warp=False).refit(fit, fit.rows))
        censored = [self._censored(one, rows, sides[rows]) for one in fits]
        return replace(min(censored, key=lambda one: one.loss[0]), lost=lost)

    def refit(self, fit: Group, rows: Array) -> Group:
        """One output's fit with its kernel, which takes these rows as plain."""
        plain = np.zeros(self.values.shape, bool)
        plain[rows, fit.columns] = True
        return next(self._fits(plain, fit.columns, [fit.name]))

    def _censored(self, fit: Group, rows: Array, sides: Array) -> Group:
        kernel, inputs = fit.process.kernel, self.inputs[rows]
        targets = self._targets(replace(fit, rows=rows))[:, 0]
        rest = detrended(kernel.layout, inputs.points, targets, sides == 0)[1]
        found = readings.stand_ins(kernel.covariance(inputs)[0], kernel.size("noise"), rest, sides)
        process = Process(kernel, inputs[found.used], found.noises)
        process.learn(((targets - rest)[found.used] + found.values)[:, None], found.size)
        loss = (fit.loss * len(fit.rows) + found.loss) / len(rows)
        read = self.values[rows, fit.columns]
        reach = read[sides < 0].max(initial=-FURTHEST), read[sides > 0].min(initial=FURTHEST)
        return replace(fit, rows=rows[found.used], process=process, loss=loss, reach=reach)

    def _learnt(self, fit: Group) -> Group:
        """With a process for the mean of the readings, by quasi-likelihood (Wedderburn, 1974).

        The mean of a logarithm overlooks rare large values. So each reading is warped along the
        tangent at its smoothed value, which changes nothing where there is no noise.
        """
        process, warp, prior = fit.process, fit.warp, fit.warp(self._prior(fit.rows))
        targets = warped = self._targets(fit)
        for _ in range(_TANGENT_ROUNDS):
            process.learn(targets)
            means, misses = warp.undo(process.smoothed + prior), np.abs(warped - process.smoothed)
            rest = warp.slope(means) * (self.values[np.ix_(fit.rows, fit.columns)] - means)
            steps = process.smoothed + rest.clip(-_STEEPEST * misses, _STEEPEST * misses) - targets
            if (np.abs(steps) <= _NEGLIGIBLE * process.left_out.std(axis=0) + FLAT).all():
                break
            targets = targets + steps / 2
        return fit

    def _targets(self, fit: Group, shifts: Array | float = 0.0) -> Array:
        values = self.values[np.ix_(fit.rows, fit.columns)] + shifts
        return fit.warp(values) - fit.warp(self._prior(fit.rows))

    def _prior(self, rows: Array) -> Array:
        return np.zeros((len(rows), 1)) if self.prior is None else self.prior[rows, None]

    def _no_rows(self) -> Array:
        return np.zeros(len(self.values), bool)
