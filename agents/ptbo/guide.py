"""The bowl as the prior mean of the cost, which a process then corrects."""

from dataclasses import dataclass

import numpy as np

from ptme_gym.agents.ptbo import bowl_fit
from ptme_gym.agents.ptbo.bowl import Bowl, Terms
from ptme_gym.agents.ptbo.bowl_fit import BEST_SHARE, BowlFit, Round, Sample
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.core.checks import Array
from ptme_gym.spaces.cells import squared_distances

# A bowl is fitted to at most so many evaluations, and has at most as many parameters.
_MOST_ROWS = 1_000
# Rounds of fitting for the bowl that we have, and for a new one.
_ROUNDS, _FIRST_ROUNDS = 3, 8
# Elites are the best of the rows on the nearest tasks: one in so many, and at least so many.
_NEAR_EVERY, _LEAST_NEAR = 8, 24
# The deviation of the logarithm of a step's length. Without it the steps could never grow.
_JITTER = 0.3


@dataclass(frozen=True)
class Guide:
    """A bowl, and its predictions for the ``rows`` on record that it was fitted to."""

    space: Space
    found: Round
    rows: Array

    @classmethod
    def of(
        cls,
        space: Space,
        data: Data,
        old: BowlFit | None,
        anew: bool,
        rng: np.random.Generator | None,
    ) -> "Guide | None":
        """The old bowl after more rounds, or if ``anew`` a new one that predicts ranks better.

        Without a generator, the old bowl stays as it is.
        """
        data = data[~np.isnan(data.outputs[:, 0])]
        if len(data) > _MOST_ROWS:  # the latest lie nearest to the floor, and the others all around
            older = (rng or np.random.default_rng(0)).permutation(len(data) - _MOST_ROWS // 2)[
                : _MOST_ROWS // 2
            ]
            data = data[np.r_[np.sort(older), -_MOST_ROWS // 2 : 0]]
        points = data.solutions[:, space.solutions.ordered] - space.shift(data.tasks)
        sample = Sample(data.tasks, points, data.outputs[:, 0])
        size = len(Bowl.plain(data.tasks.shape[1], points.shape[1]).values)
        is_varied = len(np.unique(sample.costs)) > 1 and len(data) > space.n_values + 2
        if not (is_varied and len(space.solutions.fine)) or size > _MOST_ROWS:
            return None
        if rng is None:
            return cls(space, bowl_fit.descended(old, sample, 0), data.rows) if old else None
        tries = [bowl_fit.improved(old, sample, _ROUNDS, rng)] if old else []
        if anew or not old:
            tries.append(
                bowl_fit.improved(bowl_fit.first_guess(sample), sample, _FIRST_ROUNDS, rng)
            )
        return cls(space, min(tries, key=lambda one: one.rank_error(sample.costs)), data.rows)

    @property
    def axes(self) -> Array:
        """The matrix that makes the valley round."""
        return self.found.fit.bowl.axes()

    def centres(self, tasks: Array) -> Array:
        """The ordered values of the lowest point on each task."""
        bowl = self.found.fit.bowl
        return bowl.heads(tasks)[:, : bowl.dim] + self.space.shift(tasks)

    def terms(self, tasks: Array, solutions: Array) -> Terms:
        """The cost, its slope by the ordered values and its bend, in the cost's own unit."""
        fit = self.found.fit
        points = solutions[:, self.space.solutions.ordered] - self.space.shift(tasks)
        terms = fit.bowl.terms(points, fit.bowl.heads(tasks))
        scaled = {"by_point": fit.unit * terms.by_point, "bend": fit.unit * terms.bend}
        return terms._replace(cost=fit.zero + fit.unit * terms.cost, **scaled)

    def deviations(self, tasks: Array, solutions: Array) -> Array:
        """Of that cost, from the doubt in the bowl's parameters."""
        bowl, root = self.found.fit.bowl, self.found.root
        points = solutions[:, self.space.solutions.ordered] - self.space.shift(tasks)
        jacobian = bowl.jacobian(tasks, bowl.terms(points, bowl.heads(tasks)))
        return self.found.fit.unit * np.linalg.norm(jacobian @ root.T, axis=1)

    def shaped(self, steps: Array) -> Array:
        """Round steps in the valley's shape, and as long on average."""
        shape = np.linalg.inv(self.axes).T
        return steps @ shape / np.sqrt((shape**2).sum() / len(shape))

    def elite_steps(self, data: Data, tasks: Array, rng: np.random.Generator) -> Array:
        """Random steps in that shape, as long as an elite near each task lies from its centre.

        As better elites come in, the steps shrink. Under noise or ripples they stay wide.
        """
        count = min(len(data), max(_LEAST_NEAR, len(data) // _NEAR_EVERY))
        near = np.argpartition(squared_distances(tasks, data.tasks), count - 1)[:, :count]
        near = np.take_along_axis(near, data.ranks[near].argsort(kind="stable"), axis=1)
        places = rng.integers(1 + int(BEST_SHARE * count), size=len(tasks))
        elites = data[near[np.arange(len(tasks)), places]]
        points = elites.solutions[:, self.space.solutions.ordered]
        offsets = (points - self.centres(elites.tasks).clip(0.0, 1.0)) @ self.axes.T
        radii = np.sqrt((offsets**2).mean(axis=1)) * rng.lognormal(0.0, _JITTER, len(tasks))
        return radii[:, None] * rng.normal(size=offsets.shape) @ np.linalg.inv(self.axes).T

    def left_out(self, data: Data) -> Array:
        """Each row's cost, as predicted without that row."""
        costs, is_fitted = (
            self.terms(data.tasks, data.solutions).cost,
            np.isin(data.rows, self.rows),
        )
        costs[is_fitted] = self.found.left_out[np.searchsorted(self.rows, data.rows[is_fitted])]
        return costs
