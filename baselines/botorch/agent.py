"""Contextual GP-UCB (Krause and Ong, 2011) from BoTorch's parts."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ptme_gym.agents.search import Batch, Domain, History, Search, SearchAgent
from ptme_gym.baselines.botorch import inputs
from ptme_gym.core.checks import Array, check_float, check_int
from ptme_gym.core.errors import UsageError, require_extra
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.kinds import Policy
from ptme_gym.spaces.tasks import sobol_rows

if TYPE_CHECKING:
    from ptme_gym.baselines.botorch.surrogate import Parameters, Surrogate

#: An exact Gaussian process takes time cubic in the number of evaluations.
MAX_EVALUATIONS = 2_000
#: A batch is this share of the evaluations so far, so the model is never far behind.
_BATCH_SHARE = 0.1
#: While the first evaluations go on past ``n_initial``, this share of them lies around the best.
_AROUND_BEST = 0.5
#: The hyper-parameters are fitted again once the evaluations have grown by this factor.
_REFIT_GROWTH = 1.15
#: The least noise variances. BoTorch's own, 1e-4, takes an objective's fine detail for noise. For a
#: limit it stays: any lower, and the chance to be feasible is too steep a wall to climb along.
_OBJECTIVE_NOISE, _LIMIT_NOISE = 1e-6, 1e-4
#: The warp's power stays in this range, where it cannot overflow or flatten a whole tail.
_POWERS = -3.0, 5.0
#: How many of a task's raw solutions are refined.
_RESTARTS = 3
#: The policy is fitted to the model's best solutions for so many tasks.
_POLICY_TASKS, _POLICY_RESTARTS = 512, 1
#: Its margin from each limit covers the network's error on this share of them.
_COVERED = 0.98
#: The model allows for so many unanswered proposals, the latest ones.
_MAX_PENDING = 256


@dataclass
class _Fit:
    """What was fitted to the first ``count`` evaluations.

    Attributes:
        power: That of the objective's warp.
        own_limits: The limits that have a model of their own.
    """

    count: int = 0
    power: float = 1.0
    own_limits: Array = field(default_factory=lambda: np.empty(0, int))
    objective: "Parameters | None" = None
    limits: "Parameters | None" = None


class BoTorchSearch(Search):
    """Contextual Bayesian optimisation on BoTorch, for up to 2,000 evaluations.

    Gaussian processes model the objective and the limits over tasks and solutions. The tasks are
    Sobol points, and each gets the solution with the highest upper confidence bound, weighed by its
    chance to be feasible. The policy is the network fitted to the best solutions by the mean.

    Args:
        beta: The bound is the mean plus ``sqrt(beta)`` deviations, as in BoTorch.
        n_initial: Evaluations before the model is used. By default twice the dimensions, plus 1.
            It takes more if nearly all have the same fitness.
        batch_size: Proposals between updates. By default a tenth of the evaluations so far.
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        beta: float = 3.0,
        n_initial: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        super().__init__(domain, history, rng)
        self._dim = domain.task_dim + domain.solution_dim
        self._beta = check_float("beta", beta)
        self._n_initial = check_int(
            "n_initial", 2 * self._dim + 1 if n_initial is None else n_initial, 2
        )
        self._batch = None if batch_size is None else check_int("batch_size", batch_size)
        self.settings.update(beta=self._beta, n_initial=self._n_initial, batch_size=self._batch)
        self._fit = _Fit()
        #: The tags and the points of proposals that have not come back.
        self._open_tags, self._open_points = np.empty(0, np.int64), np.empty((0, self._dim))

    def check_total(self, total: int) -> None:
        require_extra("bo", "botorch")
        if total > MAX_EVALUATIONS:
            raise UsageError(
                f"botorch takes at most {MAX_EVALUATIONS:,} evaluations, since its time grows with "
                f"their cube; this would make {total:,}. Lower the budget, or use another agent."
            )

    def batch_size(self) -> int:
        count = len(self.history)
        return min(max(self._n_initial - count, self._round_size()), MAX_EVALUATIONS - count)

    def ask(self, n: int, tasks: Array | None) -> Batch:
        domain, seen = self.domain, self.history()
        self.check_total(len(seen) + n)
        tags = self.next_in_sequence(n) + np.arange(n)
        design = sobol_rows(int(tags[0]), n, self._dim, domain.seed)
        if tasks is None:
            tasks = domain.snap_tasks(domain.tasks.place(design[:, : domain.task_dim]))
        if len(seen) >= self._n_initial and self._can_model(seen):
            solutions = self._acquire(tasks, seen)
        else:
            solutions = design[:, domain.task_dim :]
            if domain.start:
                solutions = domain.start.sample(tasks, self.rng)
            if len(seen) >= self._n_initial:
                near = inputs.around_best(solutions, seen.solutions, seen.fitness, self.rng)
                solutions = np.where(self.rng.random((n, 1)) < _AROUND_BEST, near, solutions)
        self._open_tags = np.append(self._open_tags, tags)[-_MAX_PENDING:]
        asked = np.hstack([tasks, domain.snap(tasks, solutions)])
        self._open_points = np.vstack([self._open_points, asked])[-_MAX_PENDING:]
        return Batch(tasks, solutions, tags)

    def tell(self, batch: Batch) -> None:
        still = ~np.isin(self._open_tags, batch.tags)
        self._open_tags, self._open_points = self._open_tags[still], self._open_points[still]

    def policy(self) -> Policy:
        domain, seen = self.domain, self.history()
        if self.resolution or not self._can_model(seen):
            return super().policy()
        require_extra("bo", "botorch")
        from ptme_gym.baselines.botorch.surrogate import Acquisition, contained

        tasks = domain.snap_tasks(domain.tasks.even(0, _POLICY_TASKS, domain.seed))
        raw = self._raw(tasks, seen, np.random.default_rng(domain.seed))

        def fitted(raw: Array, margins: Array | float) -> tuple[Policy, Array]:
            with contained(domain.seed):
                by_mean = Acquisition(domain, *models, beta=0.0, margins=margins)
                best = by_mean.best_solutions(tasks, raw, _POLICY_RESTARTS)
            may_jump = bool(domain.choices) or self.history.has_limits
            return fit_policy(tasks, best, seed=domain.seed, robust=may_jump), best

        with contained(domain.seed):
            models = self._models(seen, self._refitted(seen))
        policy, best = fitted(raw, 0.0)
        if len(models) == 1:
            return policy
        with contained(domain.seed):
            copied, wanted = (
                models[1].mean(np.hstack([tasks, domain.snap(tasks, solutions)]))
                for solutions in (policy(tasks), best)
            )
        margins = np.quantile(copied - wanted.clip(min=0.0), _COVERED, axis=0).clip(min=0.0)
        return fitted(best[:, None], margins)[0] if margins.any() else policy

    def state(self) -> dict[str, Any]:
        return {
            "n_asked": self.n_drawn,
            "fit": asdict(self._fit),
            "open_tags": self._open_tags,
            "open_points": self._open_points,
        }

    def restore(self, state: dict[str, Any]) -> None:
        # Format 2 holds another kernel's hyper-parameters, so its model is fitted anew.
        self.n_drawn, self._fit = state["n_asked"], _Fit(**state.get("fit", {}))
        self._open_tags, self._open_points = state["open_tags"], state["open_points"]

    def _can_model(self, seen: Batch) -> bool:
        """Whether enough evaluations differ from the most common fitness.

        A few hits on a plateau fit any length scales. The model may then put them down to their
        tasks, and see nothing to gain but at the corners of the solutions' box.
        """
        _, counts = np.unique(inputs.tamed(seen.fitness), return_counts=True)
        return len(seen) - counts.max(initial=0) >= min(2 * self._dim, self._n_initial - 1)

    def _round_size(self) -> int:
        return self._batch or max(1, int(_BATCH_SHARE * len(self.history)))

    def _acquire(self, tasks: Array, seen: Batch) -> Array:
        from ptme_gym.baselines.botorch.surrogate import Acquisition, contained

        solutions, pending = np.empty((len(tasks), self.domain.solution_dim)), self._open_points
        raw = self._raw(tasks, seen, self.rng)
        with contained(int(self.rng.integers(2**32))):
            self._fit = self._refitted(seen)
            for rows in _rounds(tasks, self._round_size()):
                models = self._models(seen, self._fit, pending)
                bound = Acquisition(self.domain, *models, beta=self._beta)
                solutions[rows] = bound.best_solutions(tasks[rows], raw[rows], _RESTARTS)
                asked = np.hstack([tasks[rows], solutions[rows]])
                pending = np.vstack([pending, asked])[-_MAX_PENDING:]
        return solutions

    def _raw(self, tasks: Array, seen: Batch, rng: np.random.Generator) -> Array:
        raw = inputs.raw_solutions(tasks, _points(seen), seen.fitness, rng)
        if self.domain.start:
            raw[:, 0] = self.domain.start.solutions(tasks)
        return raw

    def _refitted(self, seen: Batch) -> _Fit:
        """The hyper-parameters, fitted again if that is due.

        The warp that makes the objective most nearly normal helps where good values are rare, and
        harms a smooth polynomial. So it is used only if it raises the marginal likelihood.
        """
        from scipy.stats import yeojohnson_normmax

        from ptme_gym.baselines.botorch.surrogate import Surrogate

        if len(seen) < _REFIT_GROWTH * self._fit.count:
            return self._fit
        fit, best = _Fit(len(seen), own_limits=inputs.most_broken(seen.constraints)), -np.inf
        points, objective = _points(seen), inputs.tamed(seen.objective)
        normal = yeojohnson_normmax(inputs.standardized(objective)) if np.ptp(objective) else 1.0
        for power in dict.fromkeys([1.0, float(np.clip(normal, *_POWERS))]):
            values, log_jacobian = inputs.warped(objective, power)
            model = Surrogate(self.domain, points, values, _OBJECTIVE_NOISE, self._fit.objective)
            parameters, log_likelihood = model.fit()
            if log_likelihood + log_jacobian > best:
                best, fit.power, fit.objective = log_likelihood + log_jacobian, power, parameters
        if self.history.has_limits:
            values = inputs.modelled_limits(seen.constraints, fit.own_limits)
            model = Surrogate(self.domain, points, values, _LIMIT_NOISE, self._fit.limits)
            fit.limits, _ = model.fit()
        return fit

    def _models(self, seen: Batch, fit: _Fit, pending: Array | None = None) -> "list[Surrogate]":
        """The objective's model, and that of any limits.

        Open proposals count as having met the mean, so a task asked twice gets two answers.
        """
        from ptme_gym.baselines.botorch.surrogate import Surrogate

        objective, _ = inputs.warped(inputs.tamed(seen.objective), fit.power)
        parts = [(objective, _OBJECTIVE_NOISE, fit.objective)]
        if self.history.has_limits:
            limits = inputs.modelled_limits(seen.constraints, fit.own_limits)
            parts.append((limits, _LIMIT_NOISE, fit.limits))
        points, models = _points(seen), []
        for values, noise, parameters in parts:
            model = Surrogate(self.domain, points, values, noise, parameters)
            if pending is not None and len(pending):
                believed = np.vstack([values, model.mean(pending)])
                more = np.vstack([points, pending])
                model = Surrogate(self.domain, more, believed, noise, parameters)
            models.append(model)
        return models


class BoTorch(SearchAgent):
    """Contextual Bayesian optimisation on BoTorch. ``BoTorchSearch`` has its settings."""

    search_class = BoTorchSearch


def _points(seen: Batch) -> Array:
    return np.hstack([seen.tasks, seen.solutions])


def _rounds(tasks: Array, size: int) -> list[Array]:
    """The rows of the tasks, in groups of at most ``size`` in which no task comes twice."""
    left, rounds = np.arange(len(tasks)), []
    while len(left):
        firsts = np.sort(np.unique(tasks[left], axis=0, return_index=True)[1])[:size]
        rounds.append(left[firsts])
        left = np.delete(left, firsts)
    return rounds
