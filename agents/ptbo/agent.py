"""PT-BO: the agent, which keeps its model up to date and turns it into proposals and a policy."""

from typing import Any

import numpy as np

from ptme_gym.agents.ptbo import answer, opening
from ptme_gym.agents.ptbo.algebra import one_thread
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.fitting import Fit, refit
from ptme_gym.agents.ptbo.forecast import Forecast
from ptme_gym.agents.ptbo.limits import MAX_BUDGET, check_dimensions, check_total
from ptme_gym.agents.ptbo.model import Model
from ptme_gym.agents.ptbo.proposals import propose
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

# A batch of learn() is this share of the evaluations so far, and at least so many.
_BATCH_SHARE, _MIN_BATCH = 1 / 10, 4
# However small the batches, the model is refitted only when this share of the evaluations is new.
_REFIT_SHARE = 1 / 25
# A told evaluation that beats all others is a lead. This many proposals for each solution value
# then stay near it, as this share of the next ones.
_LEAD_PROPOSALS, _LEAD_SHARE = 4, 0.75
# It is none if it lies this close to one of so many recent proposals: a rig has rounded that.
_ROUNDING, _RECENT = 0.05, 256
# With fewer successes than this the policy is the best of them, for want of a model.
_MIN_MODELLED = 4
# Tell apart the random streams that do not depend on what was asked before.
_FITTING, _POLICY = range(2)


class PTBO(SearchAgent):
    """Parametric-task Bayesian optimisation, for budgets of about 50 to 2,000 evaluations.

    It models the fitness with a Gaussian process, guided by a bowl whose floor moves with the task
    wherever that explains the evaluations better. It has no settings of its own; ``Agent`` lists
    the options that all agents take.
    """

    def __init__(self, env: EnvLike, *, seed: int | None = None, **options: Any) -> None:
        if "resolution" in options:
            raise UsageError("ptbo makes its policy from a model, not from cells: drop resolution.")
        super().__init__(env, seed=seed, **options)
        check_dimensions(self._task_dim, self._solution_dim)
        self._region = Region(self._steps)
        if self._start:
            self._region = Region(self._steps, self._start.solutions, self._start.spread)
        self._fit: Fit | None = None
        self._n_drawn = 0
        self._lead_proposals = 0
        self._recent = np.zeros((0, self._task_dim + self._solution_dim))
        # These follow from the above and the evaluations.
        self._model: Model | None = None
        self._forecast: Forecast | None = None

    def forecast(self, tasks: Any) -> tuple[Any, Any]:
        """The fitness that the policy is expected to get on each task, and a deviation.

        Both are in own units, and cost no evaluation. About 95% of evaluations of the policy should
        lie within two deviations, their noise included. One task gives two numbers, and a batch two
        arrays. Where the policy is likely to fail, the forecast tends to the worst fitness seen.
        While too few evaluations differ to fit a model, the deviation is infinite.
        """
        rows, single = self.problem.task_bounds.rows(tasks)
        self._current_policy()
        with one_thread():
            if forecast := self._current_forecast():
                data = forecast.model.data
                means, deviations = forecast(self.problem.task_bounds.to_unit(rows))
            else:
                data = self._data(len(self.evaluations))
                means, deviations = np.full((len(rows), 2), [data.costs.mean(), np.inf]).T
        means = -self.problem.reward_sign * (data.zero + data.unit * means)
        deviations = data.unit * deviations
        return (float(means[0]), float(deviations[0])) if single else (means, deviations)

    def _check_total(self, total: int) -> None:
        check_total(total)

    def _batch_size(self) -> int:
        count = len(self.evaluations)
        return min(max(_MIN_BATCH, int(_BATCH_SHARE * count)), MAX_BUDGET - count)

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        count, rng = len(self.evaluations), self._rng
        check_total(count + n)
        first, self._n_drawn = self._n_drawn, self._n_drawn + n
        even = self._even_rows(first, n, self._task_dim + self._solution_dim)
        with one_thread():
            data = self._data(count) if self.evaluations.n_failed < count else None
            model = self._search_model() if data and opening.is_over(data) else None
            leads = self._leads(data, model, n)
            led = leads >= 0
            if tasks is None:
                tasks = even[:, : self._task_dim].copy()
                if data:
                    tasks[led] = opening.tasks_near(data.tasks[leads[led]], tasks[led])
                tasks = self.problem.task_bounds.snap(tasks)
            box = self._region.box(tasks, data)
            if model:
                points = propose(model, tasks, box, rng)
            else:
                spread = even[:, self._task_dim :]
                points = opening.scatter(spread, first, box, bool(self._start), rng)
            if data:
                points[led] = opening.points_near(data.points[leads[led]], box[led], rng)
        solutions = box.solutions(points)
        self._recent = np.vstack([self._recent, np.hstack([tasks, solutions])])[-_RECENT:]
        return tasks, solutions, np.zeros(n, np.int64)

    def _leads(self, data: Data | None, model: Model | None, n: int) -> Array:
        """For each proposal the row of ``data`` that it stays near, or -1."""
        if data is None:
            return np.full(n, -1)
        leads = np.full(n, -1) if model else opening.rare_hits(data, n, self._rng)
        if self._lead_proposals:
            rows = np.flatnonzero(self._rng.random(n) < _LEAD_SHARE)[: self._lead_proposals]
            leads[rows] = data.costs.argmin()
            self._lead_proposals -= len(rows)
        return leads

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        """The next model reads them from the record."""

    def _follow(self, task: Array, solution: Array) -> None:
        gaps = np.abs(self._recent - np.concatenate([task, solution])).max(axis=1)
        if not (gaps < _ROUNDING).any():
            self._lead_proposals = _LEAD_PROPOSALS * self._solution_dim

    def _data(self, count: int) -> Data:
        tasks, solutions, fitness = (part[:count] for part in self._history())
        return Data.of(tasks, solutions - self._region.shift(tasks), fitness)

    def _model_of(self, count: int) -> Model:
        """The model of the first evaluations: no fewer than those of the search's fit."""
        if self._model is None or self._model.fit.count != count:
            data, fit = self._data(count), self._fit
            if fit is None or fit.count != count:
                rng = np.random.default_rng([self.seed, _FITTING, count])
                fit = refit(fit or Fit.first(data, rng), data, rng)
            self._model = Model(fit, data)
        return self._model

    def _search_model(self) -> Model:
        count = len(self.evaluations)
        if self._fit and count - self._fit.count < _REFIT_SHARE * self._fit.count:
            count = self._fit.count
        model = self._model_of(count)
        self._fit = model.fit
        return model

    def _final_model(self) -> Model | None:
        """The model of all evaluations, if they allow one. The search does not take it over."""
        count = len(self.evaluations)
        data = self._data(count)
        return self._model_of(count) if len(data) >= _MIN_MODELLED and len(data.hits) else None

    def _make_policy(self) -> Policy:
        rng = np.random.default_rng([self.seed, _POLICY])
        tasks = self.problem.task_bounds.snap(self._even_rows(0, answer.N_EXAMPLES, self._task_dim))
        with one_thread():
            if model := self._final_model():
                solutions = answer.best_solutions(model, self._region, tasks, rng)
            else:
                data = self._data(len(self.evaluations))
                flat = len(data) > 1 and not len(data.hits)
                point = (
                    np.full(self._solution_dim, 0.5) if flat else data.points[data.costs.argmin()]
                )
                solutions = self._region.box(tasks, data).solutions(point)
            return answer.network(model, tasks, solutions, rng)

    def _current_forecast(self) -> Forecast | None:
        if self._forecast is None or self._forecast.model.fit.count != len(self.evaluations):
            self._forecast, model = None, self._final_model()
            if model and model.fit.bowl and opening.is_over(model.data):
                self._forecast = Forecast(model, self._policy_points)
        return self._forecast

    def _policy_points(self, tasks: Array) -> Array:
        box = self._region.box(tasks, None)
        return box.solutions(self._current_policy()(tasks) - box.shift) - box.shift

    def _even_rows(self, first: int, n: int, dim: int) -> Array:
        """Rows of the run's Sobol sequence."""
        from scipy.stats import qmc

        exponent = (first + n).bit_length()
        return qmc.Sobol(dim, seed=self.seed).random_base2(exponent)[first : first + n]

    def _diagnostics(self) -> dict[str, float]:
        if self._fit is None or self._fit.bowl is None:
            return {}
        return {
            "search/bowl_helps": float(self._fit.bowl_helps),
            "search/bowl_waves": len(self._fit.bowl.bowl.owners),
        }

    def _state(self) -> dict[str, Any]:
        return {
            "fit": self._fit and self._fit.state(),
            "drawn": self._n_drawn,
            "lead_proposals": self._lead_proposals,
            "recent": self._recent,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._fit = state["fit"] and Fit.restored(state["fit"])
        self._n_drawn, self._lead_proposals = state["drawn"], state["lead_proposals"]
        self._recent = state["recent"]
