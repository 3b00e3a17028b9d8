"""Contextual GP-UCB (Krause and Ong, 2011) from BoTorch's parts, as an ask and tell agent."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from ptme_gym.agents.search import SearchAgent
from ptme_gym.baselines.botorch.inputs import raw_solutions, standardized
from ptme_gym.core.checks import Array, check_float, check_int
from ptme_gym.core.errors import UsageError, require_extra
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Policy
from ptme_gym.problem.foreign import EnvLike

if TYPE_CHECKING:
    from ptme_gym.baselines.botorch.surrogate import Parameters, Surrogate

#: An exact Gaussian process takes time cubic in the number of evaluations.
MAX_EVALUATIONS = 2_000
#: A batch is this share of the evaluations so far, so the model is never far behind.
_BATCH_SHARE = 0.1
#: The hyper-parameters are fitted again once the evaluations have grown by this factor.
_REFIT_GROWTH = 1.15
#: How many of a task's raw solutions are refined.
_RESTARTS = 3
#: The policy is fitted to the model's best solutions for so many tasks.
_POLICY_TASKS, _POLICY_RESTARTS = 512, 1
#: The model allows for so many unanswered proposals, the latest ones.
_MAX_PENDING = 256


class BoTorch(SearchAgent):
    """Contextual Bayesian optimisation on BoTorch, for up to 2,000 evaluations.

    One ``SingleTaskGP`` models the fitness over tasks and solutions. The tasks are Sobol points,
    and each gets the solution with the highest upper confidence bound. The policy is the network
    fitted to the solutions with the highest posterior mean.

    Args:
        beta: The bound is the mean plus ``sqrt(beta)`` deviations, as in BoTorch.
        n_initial: Evaluations before the model is used. By default twice the dimensions, plus 1.
        batch_size: Proposals between updates. By default a tenth of the evaluations so far.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        beta: float = 3.0,
        n_initial: int | None = None,
        batch_size: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(env, seed=seed, **options)
        self._dim = self._task_dim + self._solution_dim
        self._beta = check_float("beta", beta)
        self._n_initial = check_int(
            "n_initial", 2 * self._dim + 1 if n_initial is None else n_initial, 2
        )
        self._batch = None if batch_size is None else check_int("batch_size", batch_size)
        self._settings.update(beta=self._beta, n_initial=self._n_initial, batch_size=self._batch)
        self._n_asked = 0
        self._parameters: Parameters | None = None
        self._n_fitted = 0
        #: The tags and the unit points of proposals that have not come back.
        self._open_tags, self._open_points = np.empty(0, np.int64), np.empty((0, self._dim))

    def _check_total(self, total: int) -> None:
        require_extra("bo", "botorch")
        if total > MAX_EVALUATIONS:
            raise UsageError(
                f"botorch takes at most {MAX_EVALUATIONS:,} evaluations, since its time grows with "
                f"their cube; this would make {total:,}. Lower the budget, or use another agent."
            )

    def _batch_size(self) -> int:
        count = len(self.evaluations)
        return min(max(self._n_initial - count, self._round_size()), MAX_EVALUATIONS - count)

    def _round_size(self) -> int:
        return self._batch or max(1, int(_BATCH_SHARE * len(self.evaluations)))

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        self._check_total(len(self.evaluations) + n)
        design, tags = self._design(n), self._n_asked + np.arange(n)
        if tasks is None:
            tasks = self.problem.task_bounds.snap(design[:, : self._task_dim])
        points, values = self._data()
        if len(values) >= self._n_initial and np.ptp(values) > 0:
            solutions = self._acquire(tasks, points, values)
        elif self._start:
            solutions = self._start.sample(tasks, self._rng)
        else:
            solutions = design[:, self._task_dim :]
        self._n_asked += n
        self._open_tags = np.append(self._open_tags, tags)[-_MAX_PENDING:]
        asked = np.hstack([tasks, self._snap(solutions)])
        self._open_points = np.vstack([self._open_points, asked])[-_MAX_PENDING:]
        return tasks, solutions, tags

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        still = ~np.isin(self._open_tags, tags)
        self._open_tags, self._open_points = self._open_tags[still], self._open_points[still]

    def _design(self, n: int) -> Array:
        """The next points of this seed's Sobol sequence over tasks and solutions."""
        from scipy.stats import qmc

        end = self._n_asked + n
        sequence = qmc.Sobol(self._dim, seed=self.seed)
        return sequence.random_base2(math.ceil(math.log2(end)))[self._n_asked : end]

    def _data(self) -> tuple[Array, Array]:
        """All unit points, and their fitness standardised."""
        tasks, solutions, fitness = self._history()
        return np.hstack([tasks, solutions]), standardized(fitness, self._n_initial)

    def _acquire(self, tasks: Array, points: Array, values: Array) -> Array:
        """Each task's solution.

        Open proposals count as having met the model's mean, so a task asked twice gets two answers.
        """
        from ptme_gym.baselines.botorch.surrogate import Surrogate, contained

        solutions, pending = np.empty((len(tasks), self._solution_dim)), self._open_points
        with contained(int(self._rng.integers(2**32))):
            observed = Surrogate(points, values, self._parameters)
            if len(values) >= _REFIT_GROWTH * self._n_fitted:
                self._parameters, self._n_fitted = observed.fit(), len(values)
            for rows in _rounds(tasks, self._round_size()):
                model = observed
                if len(pending):
                    believed = np.append(values, observed.mean(pending))
                    model = Surrogate(np.vstack([points, pending]), believed, self._parameters)
                raw = raw_solutions(tasks[rows], points, values, self._rng)
                solutions[rows] = self._best(model, tasks[rows], raw, self._beta, _RESTARTS)
                asked = np.hstack([tasks[rows], solutions[rows]])
                pending = np.vstack([pending, asked])[-_MAX_PENDING:]
        return solutions

    def _best(
        self, model: "Surrogate", tasks: Array, raw: Array, beta: float, restarts: int
    ) -> Array:
        """The model's best solution for each task, searched from its raw solutions."""
        if self._start:
            raw[:, 0] = self._start.solutions(tasks)
        raw = self._snap(raw)
        return model.best_solutions(
            np.dstack([np.repeat(tasks[:, None], raw.shape[1], axis=1), raw]),
            self._task_dim,
            beta=beta,
            restarts=restarts,
            whole_sides=np.flatnonzero(self._steps),
            snap=self._snap,
        )

    def _snap(self, solutions: Array) -> Array:
        """Unit solutions with their whole-number sides at the middles of their steps."""
        bounds = self.problem.solution_bounds
        return np.where(self._steps > 0, bounds.snap(solutions), solutions)

    def _make_policy(self) -> Policy:
        points, values = self._data()
        if self._resolution or not np.ptp(values):
            return super()._make_policy()
        require_extra("bo", "botorch")
        from scipy.stats import qmc

        from ptme_gym.baselines.botorch.surrogate import Surrogate, contained

        bounds, rng = self.problem.task_bounds, np.random.default_rng(self.seed)
        spread = qmc.Sobol(self._task_dim, seed=self.seed).random(_POLICY_TASKS)
        tasks = bounds.snap(spread)
        with contained(self.seed):
            model = Surrogate(points, values, self._parameters)
            if len(values) >= _REFIT_GROWTH * self._n_fitted:
                model.fit()
            raw = raw_solutions(tasks, points, values, rng)
            solutions = self._best(model, tasks, raw, 0.0, _POLICY_RESTARTS)
        return fit_policy(tasks, solutions, seed=self.seed)

    def _state(self) -> dict[str, Any]:
        return {
            "n_asked": self._n_asked,
            "parameters": self._parameters,
            "n_fitted": self._n_fitted,
            "open_tags": self._open_tags,
            "open_points": self._open_points,
        }

    def _restore(self, state: dict[str, Any]) -> None:
        self._n_asked, self._n_fitted = state["n_asked"], state["n_fitted"]
        self._parameters = state["parameters"]
        self._open_tags, self._open_points = state["open_tags"], state["open_points"]


def _rounds(tasks: Array, size: int) -> list[Array]:
    """The rows of the tasks, in groups of at most ``size`` in which no task comes twice."""
    left, rounds = np.arange(len(tasks)), []
    while len(left):
        firsts = np.sort(np.unique(tasks[left], axis=0, return_index=True)[1])[:size]
        rounds.append(left[firsts])
        left = np.delete(left, firsts)
    return rounds
