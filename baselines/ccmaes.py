"""Contextual CMA-ES (Abdolmaleki, Price, Lau, Reis and Neumann, IJCAI 2017), with restarts."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ptme_gym.agents.search import (
    LEAST_STEPS,
    WARM_START_SPREAD,
    Batch,
    Domain,
    History,
    Search,
    SearchAgent,
)
from ptme_gym.core.checks import Array, check_bool, check_float, check_int
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.kinds import Policy
from ptme_gym.scores.penalties import usual_range

_MAX_POPULATION = 20_000
_MAX_WAITING = 200_000
_RIDGE = 1e-8


@dataclass
class _Run:
    """The state between two restarts. A solution is ``N(features @ gain, sigma^2 covariance)``."""

    population: int
    gain: Array
    sigma: float
    covariance: Array
    sigma_path: Array
    covariance_path: Array
    #: The expected fitness over all tasks, as each generation estimates it.
    levels: Array

    @property
    def level(self) -> float:
        """The mean fitness of the last few generations."""
        return float(self.levels[-5:].mean()) if len(self.levels) else -np.inf


class ContextualCMAESSearch(Search):
    """CMA-ES whose mean is linear in the task.

    Each generation is ranked by fitness minus a quadratic baseline over the task. The mean is
    refitted by weighted regression, and covariance and step size adapt as in CMA-ES.

    Added to the published method: solutions outside their box are clipped for evaluation and
    penalised in the ranking, ties for the lowest fitness get no weight, and a run that stalls
    starts again with twice the population. The policy is the network fitted to the mean of the run
    with the best fitness.

    Args:
        population: Evaluations in a generation of the first run. By default twice
            ``4 + floor(3 ln(n + m)) (1 + 2 m)``, the paper's, for n solution and m task dimensions.
        sigma: The first step size, as a share of the box's side. A start's spread replaces it.
        restarts: Whether to start again after stalling.
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        population: int | None = None,
        sigma: float = 0.3,
        restarts: bool = True,
    ) -> None:
        super().__init__(domain, history, rng)
        n, m = self.domain.solution_dim, self.domain.task_dim
        if population is None:
            population = 2 * (4 + int(3 * np.log(n + m)) * (1 + 2 * m))
        population = check_int("population", population, 2 * (m + 2), _MAX_POPULATION)
        self._sigma = check_float("sigma", sigma, 1e-6, 1.0)
        self._restarts = check_bool("restarts", restarts)
        self.settings.update(population=population, sigma=self._sigma, restarts=self._restarts)
        sigma = self.domain.start.spread if self.domain.start else self._sigma
        self._run = self._new_run(population, np.full(n, 0.5), sigma)
        self._best: _Run | None = None
        self._n_restarts = 0
        # Proposals before clipping. A row's tag is its index plus ``_first_tag``.
        self._unclipped = np.empty((0, n))
        self._first_tag = 0
        # The generation so far, a row an evaluation: task, solution, fitness.
        self._generation = np.empty((0, m + n + 1))

    def _new_run(self, population: int, centre: Array, sigma: float) -> _Run:
        n = self.domain.solution_dim
        gain = np.vstack([centre, np.zeros((self.domain.task_dim, n))])
        return _Run(population, gain, sigma, np.eye(n), np.zeros(n), np.zeros(n), np.empty(0))

    def _shift(self, tasks: Array) -> Array | float:
        """What a start adds to the mean. A run works on solutions without it."""
        return self.domain.start.solutions(tasks) - 0.5 if self.domain.start else 0.0

    def follow(self, task: Array, solution: Array) -> None:
        run, own = self._run, (solution - self._shift(task[None])).ravel()
        self._retire()
        self._run = self._new_run(run.population, own, WARM_START_SPREAD)
        self._generation = self._generation[:0]

    def _retire(self) -> None:
        if len(self._run.levels) and (self._best is None or self._run.level > self._best.level):
            self._best = self._run

    def batch_size(self) -> int:
        return self._run.population - len(self._generation)

    def ask(self, n: int, tasks: Array | None) -> Batch:
        run = self._run
        if tasks is None:
            tasks = self.domain.tasks.draw(self.rng, n)
        steps = self.rng.standard_normal((n, self.domain.solution_dim))
        root = np.linalg.cholesky(run.covariance)
        solutions = _linear(tasks) @ run.gain + run.sigma * steps @ root.T + self._shift(tasks)
        kept = self._unclipped[-_MAX_WAITING:]
        self._first_tag += len(self._unclipped) - len(kept)
        self._unclipped = np.vstack([kept, solutions])
        return Batch(tasks, solutions.clip(0.0, 1.0), self._first_tag + len(kept) + np.arange(n))

    def tell(self, batch: Batch) -> None:
        rows = batch.tags - self._first_tag
        ours = rows >= 0
        solutions = batch.solutions.copy()
        solutions[ours] = self._unclipped[rows[ours]]
        self._unclipped[rows[ours]] = np.nan
        answered = int(np.argmin(np.append(np.isnan(self._unclipped[:, 0]), False)))
        self._unclipped, self._first_tag = self._unclipped[answered:], self._first_tag + answered

        told = np.vstack(
            [self._generation, np.column_stack([batch.tasks, solutions, batch.fitness])]
        )
        while len(told) >= (size := self._run.population):
            m = self.domain.task_dim
            self._update(told[:size, :m], told[:size, m:-1], told[:size, -1])
            told = told[size:]
        self._generation = told

    def _update(self, tasks: Array, solutions: Array, fitness: Array) -> None:
        succeeded = np.isfinite(fitness)
        if not succeeded.any():
            return
        run = self._run
        if not succeeded.all():  # a failure counts as somewhat worse than the worst
            fitness = np.where(
                succeeded, fitness, fitness[succeeded].min() - (np.ptp(fitness[succeeded]) or 1.0)
            )
        advantage, level = _against_baseline(tasks, fitness)
        run.levels = np.append(run.levels, level)
        if fitness.max() > fitness.min():
            weights = _weights(solutions, fitness, advantage)
            _adapt(run, tasks, solutions - self._shift(tasks), weights)
        if self.domain.steps.any():
            lacking = (LEAST_STEPS * self.domain.steps / run.sigma) ** 2 - run.covariance.diagonal()
            run.covariance = run.covariance + np.diag(lacking.clip(0.0))
        if self._restarts and self._has_stalled():
            self._retire()
            dim = self.domain.solution_dim
            centre, sigma = self.rng.uniform(0.2, 0.8, dim), self._sigma
            if start := self.domain.start:  # look ever further from it
                centre, widest = np.full(dim, 0.5), max(sigma, start.spread)
                sigma = min(start.spread * 2.0 ** (self._n_restarts + 1), widest)
            self._run = self._new_run(min(2 * run.population, _MAX_POPULATION), centre, sigma)
            self._n_restarts += 1

    def _has_stalled(self) -> bool:
        """Whether the steps have vanished, or the fitness has not risen for a while."""
        run, window = self._run, 15 + self.domain.solution_dim
        if run.sigma * np.sqrt(run.covariance.diagonal().max()) < 1e-6:
            return True
        if len(run.levels) < 2 * window:
            return False
        return bool(np.median(run.levels[-window:]) <= np.median(run.levels[-2 * window : -window]))

    def policy(self) -> Policy:
        run = self._run
        if self._best is not None and self._best.level >= run.level:
            run = self._best
        tasks = self.domain.tasks.draw(np.random.default_rng(self.domain.seed), 4096)
        return fit_policy(
            tasks, _linear(tasks) @ run.gain + self._shift(tasks), seed=self.domain.seed
        )

    def diagnostics(self) -> dict[str, float]:
        run = self._run
        return {
            "search/step_size": run.sigma * float(np.sqrt(run.covariance.diagonal().mean())),
            "search/restarts": self._n_restarts,
        }

    def state(self) -> dict[str, Any]:
        return {
            "run": asdict(self._run),
            "best": self._best and asdict(self._best),
            "restarts": self._n_restarts,
            "unclipped": self._unclipped.copy(),
            "first_tag": self._first_tag,
            "generation": self._generation,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._run = _Run(**state["run"])
        self._best = state["best"] and _Run(**state["best"])
        self._n_restarts, self._first_tag = state["restarts"], state["first_tag"]
        self._unclipped, self._generation = np.array(state["unclipped"]), state["generation"]


class ContextualCMAES(SearchAgent):
    """The agent of ``ContextualCMAESSearch``, which lists its settings."""

    search_class = ContextualCMAESSearch


def _linear(tasks: Array) -> Array:
    """The mean's features: 1 and the task, centred and scaled to unit variance."""
    return np.column_stack([np.ones(len(tasks)), (tasks - 0.5) * 12**0.5])


def _against_baseline(tasks: Array, fitness: Array) -> tuple[Array, float]:
    """Fitness minus a quadratic baseline, and that baseline's mean over all tasks."""
    linear = _linear(tasks)
    left, right = np.triu_indices(linear.shape[1])
    if 2 * len(left) > len(tasks):  # too few evaluations to fit the products of two coordinates
        simple = (left == 0) | (left == right)
        left, right = left[simple], right[simple]
    features = linear[:, left] * linear[:, right]
    worst, best = usual_range(fitness)  # a huge penalty would swamp the regression
    fitness = np.maximum(fitness, worst - (best - worst)) if best > worst else fitness
    centred = fitness - fitness.mean()
    baseline = _ridge(features, centred, np.full(len(tasks), 1 / len(tasks)))
    return centred - features @ baseline, float(fitness.mean() + baseline[left == right].sum())


def _weights(solutions: Array, fitness: Array, advantage: Array) -> Array:
    """CMA-ES's weights, from the ranks of the advantage."""
    # Without a penalty the mean drifts out of the box, where all solutions are clipped alike.
    outside = ((solutions - solutions.clip(0.0, 1.0)) ** 2).mean(axis=1)
    advantage = advantage - 12 * np.abs(advantage).mean() * outside
    # On a floor of equal fitness the baseline alone would decide the order.
    floor = fitness == fitness.min()
    ranks = np.argsort(np.argsort(np.where(floor, np.inf, -advantage))) + 1
    weights = np.maximum(0.0, np.log((len(fitness) // 2 + 0.5) / ranks)) * ~floor
    return weights / weights.sum()


def _ridge(features: Array, targets: Array, weights: Array, strength: float = _RIDGE) -> Array:
    """Weighted ridge regression; the first feature is the constant, which is not penalised."""
    weighted = features.T * weights
    penalty = np.diag(np.r_[0.0, np.full(features.shape[1] - 1, strength)])
    return np.linalg.solve(weighted @ features + penalty, weighted @ targets)


def _adapt(run: _Run, tasks: Array, solutions: Array, weights: Array) -> None:
    """One generation's update of the mean function, the covariance and the step size."""
    n, m = solutions.shape[1], tasks.shape[1]
    parents = 1 / (weights @ weights)
    c_one = 2 * min(1, run.population / 6) / ((n + m + 1.3) ** 2 + parents)
    c_mu = min(1 - c_one, 2 * (parents - 2 + 1 / parents) / ((n + m + 2) ** 2 + parents))
    c_path = 4 / (4 + n + m)
    c_sigma = (parents + 2) / (n + m + parents + 3)
    damping = 1 + 2 * max(0, np.sqrt((parents - 1) / (n + m + 1)) - 1) + c_sigma + np.log(1 + 2 * m)
    normal_length = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))

    values, vectors = np.linalg.eigh(run.covariance)
    whiten = vectors / np.sqrt(values) @ vectors.T
    features = _linear(tasks)
    steps = (solutions - features @ run.gain) / run.sigma
    # Late or unasked-for results can lie far outside the distribution: shorten their steps.
    lengths = np.linalg.norm(steps @ whiten, axis=1, keepdims=True)
    steps /= np.maximum(1.0, lengths / (np.sqrt(n) + 3))

    # The ridge pulls towards the old slopes, and harder when few samples have weight.
    change = _ridge(features, steps, weights, max(_RIDGE, (m + 1) / parents**2))
    shift = features.mean(axis=0) @ change
    run.gain = run.gain + run.sigma * change

    run.sigma_path = (1 - c_sigma) * run.sigma_path + np.sqrt(c_sigma * (2 - c_sigma) * parents) * (
        shift @ whiten
    )
    length = np.linalg.norm(run.sigma_path) / normal_length
    steady = length / np.sqrt(1 - (1 - c_sigma) ** (2 * len(run.levels))) < 1.4 + 2 / (n + 1)
    run.covariance_path = (1 - c_path) * run.covariance_path + steady * np.sqrt(
        c_path * (2 - c_path) * parents
    ) * shift
    keep = 1 - c_mu - c_one * (1 - (not steady) * c_path * (2 - c_path))
    covariance = (
        keep * run.covariance
        + c_mu * (steps.T * weights) @ steps
        + c_one * np.outer(run.covariance_path, run.covariance_path)
    )
    run.covariance = covariance + np.eye(n) * (1e-12 * covariance.trace() + 1e-100)
    sigma = run.sigma * np.exp(min(1.0, c_sigma / damping * (length - 1)))
    # Steps wider than the box only land on its faces.
    run.sigma = float(np.clip(sigma, 1e-100, run.covariance.diagonal().max() ** -0.5))
