"""What cost to expect of a policy, and how sure that is."""

import numpy as np

from ptme_gym.agents.ptbo.model import CHUNK, Model, Posterior
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.policy.kinds import Policy
from ptme_gym.spaces.cells import squared_distances

# Deviations are scaled to fit the errors of this share of the evaluations, those nearest the
# policy, and at least so many: this share of them should lie within two deviations.
_NEAR_SHARE, _MIN_NEAR, _WITHIN_TWO = 0.25, 20, 0.95
# Warped costs go back to costs by Gauss-Hermite quadrature with so many nodes. None counts as
# further than this outside the range that was seen, where undoing a warp would explode.
_NODES, _OVERSHOOT = 7, 0.25
# A task counts as untried beyond this many diagonals of the cell that each evaluation would have
# on an even grid. This much further, the forecast is as unsure as the costs are varied.
_TRIED_CELLS, _UNKNOWN = 1.5, 0.25
# The policy may be expected to beat nearly all evaluations on their own tasks, as at the tip of a
# cone. Its gain over this quantile of so many of the latest is untested: this share of it is added
# to the deviation.
_GAIN_QUANTILE, _GAIN_ROWS, _UNTESTED_SHARE = 0.1, 256, 0.5


class Forecast:
    """The cost of one evaluation of a policy."""

    def __init__(self, model: Model, domain: Domain, policy: Policy) -> None:
        self.model, self._domain, self.policy, data = model, domain, policy, model.data
        distances = ((data.points - self._points(data.tasks)) ** 2).sum(axis=1)
        near = np.argsort(distances, kind="stable")[: max(_MIN_NEAR, int(_NEAR_SHARE * len(data)))]
        errors, deviations = model.best.process.left_out()
        self._factor = np.quantile(np.abs(errors / deviations)[near], _WITHIN_TWO) / 2
        self._untested = 0.0
        gains = data.costs[-_GAIN_ROWS:] - self(data.tasks[-_GAIN_ROWS:])[0]
        self._untested = _UNTESTED_SHARE * max(0.0, float(np.quantile(gains, _GAIN_QUANTILE)))

    def __call__(self, tasks: Array) -> tuple[Array, Array]:
        """The mean and the deviation on each task."""
        means, variances = np.empty(len(tasks)), np.empty(len(tasks))
        for start in range(0, len(tasks), CHUNK):
            rows = slice(start, start + CHUNK)
            means[rows], variances[rows] = self._moments(tasks[rows])
        return means, np.sqrt(variances)

    def _points(self, tasks: Array) -> Array:
        region = Region.of(self._domain, tasks)
        return region.solutions(self.policy(tasks) - region.shift) - region.shift

    def _moments(self, tasks: Array) -> tuple[Array, Array]:
        model, data, points = self.model, self.model.data, self._points(tasks)
        posterior = Posterior(model, model.best, tasks)
        middles = posterior.cost(points, False, least=data.plateaus[0]).mean
        deviations = self._factor * np.sqrt(posterior.section.variance(points))
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        weights /= weights.sum()
        values = middles[:, None] + deviations[:, None] * nodes
        costs = model.best.warp.undo(values.clip(-_OVERSHOOT, 1 + _OVERSHOOT))
        mean = costs.clip(*data.plateaus) @ weights
        variance = (costs - mean[:, None]) ** 2 @ weights + self._untested**2
        variance += np.minimum(mean, 0.0) ** 2  # to beat the best evaluation is an unproven claim
        variance += (_remoteness(tasks, data.tasks) * data.costs.std()) ** 2
        # A failure counts as the worst fitness that was seen.
        chance, loss = posterior.failure_chance(points), data.worst - mean
        return mean + chance * loss, variance + chance * (1 - chance) * loss**2


def _remoteness(tasks: Array, tried: Array) -> Array:
    """0 among the tried tasks, and up to 1 far away. A bowl fitted to those would not know."""
    n, dim = tried.shape
    distances = np.sqrt(squared_distances(tasks, tried).min(axis=1))
    return ((distances - _TRIED_CELLS * dim**0.5 * n ** (-1 / dim)) / _UNKNOWN).clip(0.0, 1.0)
