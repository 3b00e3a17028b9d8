"""The inference score and the MR-QD-Score."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from ptme_gym.core.cells import best_per_cell, centroids, grid_cells, nearest
from ptme_gym.core.checks import Array, check_choice, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.evaluations import Evaluations
from ptme_gym.core.evaluator import EvaluationOptions, Evaluator
from ptme_gym.core.foreign import EnvLike, as_problem
from ptme_gym.core.problem import FitnessBounds

CELLS = ("grid", "cvt")
_SAMPLE_SIZE = 256
# Seeds of dealt test tasks start here, and those of training stay below.
FIRST_TEST_SEED = 2**31


@dataclass(frozen=True)
class Scores:
    """How good an agent is.

    Attributes:
        inference_score: The mean normalised fitness of its policy on the test tasks.
        mr_qd_score: How well its evaluations cover the tasks; None for a bare SB3 model.
        mean_fitness: The mean fitness of its policy on the test tasks, in own units.
    """

    inference_score: float
    mr_qd_score: float | None
    mean_fitness: float


@dataclass(frozen=True)
class PolicyTest:
    """A policy's results on the test tasks, in own units and normalised."""

    tasks: Array
    fitness: Array
    scores: Array

    @property
    def inference_score(self) -> float:
        return float(self.scores.mean())

    @property
    def mean_fitness(self) -> float:
        known = self.fitness[np.isfinite(self.fitness)]
        return float(known.mean()) if len(known) else float("nan")


def evaluate(
    agent: Any,
    env: EnvLike | None = None,
    *,
    n_test_tasks: int | None = None,
    cells: str = "grid",
    workers: int | None = None,
    executor: Executor | None = None,
) -> Scores:
    """Score an agent, or anything with SB3's ``predict``. This spends none of its budget.

    Args:
        agent: What to score.
        env: The problem. By default, the agent's own.
        n_test_tasks: By default, as many as the problem names.
        cells: "grid" or "cvt", for the MR-QD-Score.
        workers: Local processes for the test evaluations. By default, the agent's own.
        executor: Runs the test evaluations instead.
    """
    ours = isinstance(getattr(agent, "evaluations", None), Evaluations)
    if not hasattr(agent, "predict"):
        raise UsageError(f"evaluate() takes an agent or an SB3 model, got {type(agent).__name__}.")
    if env is None and not ours:
        raise UsageError("Pass the environment too: evaluate(model, env).")
    problem = agent.problem if env is None else as_problem(env)
    check_choice("cells", cells, CELLS)
    count = (
        problem.n_test_tasks if n_test_tasks is None else check_int("n_test_tasks", n_test_tasks)
    )
    options = agent._options if ours else EvaluationOptions()
    if workers is not None or executor is not None:
        options = replace(options, workers=1 if workers is None else workers, executor=executor)
    options.check(problem)
    spaces = problem._spaces

    def solve_by_predict(tasks: Array) -> Array:
        actions, _ = agent.predict(spaces.observations(tasks), deterministic=True)
        return spaces.solutions(spaces.action.rows(actions, clip=True)[0])

    if ours:
        agent.problem._spaces.require_same(spaces, "The agent")
    with Evaluator(problem, options) as evaluator:
        test = run_test(evaluator, agent.solve if ours else solve_by_predict, count)
        coverage = mr_qd_score(evaluator, agent.evaluations, cells) if ours else None
    return Scores(test.inference_score, coverage, test.mean_fitness)


@lru_cache(maxsize=8)
def spread_tasks(count: int, dim: int) -> Array:
    """The unit test tasks: Sobol points, shifted so that no agent's own points can be them."""
    from scipy.stats import qmc

    points = qmc.Sobol(dim, scramble=False).random_base2((count - 1).bit_length())[:count]
    return (points + np.sqrt(2.0) * np.sqrt(np.arange(1, dim + 1) + 0.25)) % 1.0


def run_test(evaluator: Evaluator, solve: Any, count: int) -> PolicyTest:
    """Evaluate ``solve``, a function from tasks to solutions, on the test tasks."""
    _, tasks, fitness = _try_on_test_tasks(evaluator, solve, count)
    scores = normalize(evaluator, fitness, tasks)
    failed = np.isnan(scores)
    scores[failed] = scores[~failed].min(initial=0.0)
    return PolicyTest(tasks, fitness, scores)


def try_random_solutions(evaluator: Evaluator, count: int) -> tuple[Array, Array, Array]:
    """Solutions, tasks and fitness of a fixed random sample on the first test tasks."""
    rng = np.random.default_rng(0)
    bounds = evaluator.problem.solution_bounds
    return _try_on_test_tasks(
        evaluator, lambda tasks: bounds.from_unit(rng.random((len(tasks), len(bounds)))), count
    )


def _try_on_test_tasks(evaluator: Evaluator, solve: Any, count: int) -> tuple[Array, Array, Array]:
    problem = evaluator.problem
    batches: Any
    if problem._takes_tasks:
        batches = [problem.task_bounds.from_unit(spread_tasks(count, len(problem.task_bounds)))]
    else:
        batches = (problem._deal(FIRST_TEST_SEED + index)[None] for index in range(count))
    rows = []
    for tasks in batches:
        solutions = solve(tasks)
        rows.append((solutions, tasks, evaluator(solutions, tasks)))
    solutions, tasks, fitness = (np.concatenate(column) for column in zip(*rows, strict=True))
    return solutions, tasks, fitness


def score_bounds(evaluator: Evaluator) -> FitnessBounds:
    """The problem's ``fitness_bounds``, or else those of a random sample, measured once."""
    problem = evaluator.problem
    if problem.fitness_bounds is not None:
        return problem.fitness_bounds
    if problem._sampled_bounds is None:
        with evaluator.skipping_failures():
            sample = try_random_solutions(evaluator, _SAMPLE_SIZE)
        bounds = problem._bounds_from_sample(*sample)
        if np.isnan(sample[2]).all():  # keep nothing: the fitness may yet be mended
            return bounds
        problem._sampled_bounds = bounds
    return problem._sampled_bounds


def normalize(evaluator: Evaluator, fitness: Array, tasks: Array) -> Array:
    """Fitness on the scale where the worst is 0 and the best is 1. NaN stays NaN."""
    bounds = score_bounds(evaluator)
    if not callable(bounds):
        return (fitness - bounds[0]) / (bounds[1] - bounds[0])
    worst, best = bounds(tasks.copy())
    span = np.asarray(best - worst, dtype=np.float64)
    flat = np.abs(span) <= 1e-12 * np.abs(best)  # there every solution is the best one
    scores = np.where(flat, 1.0 + 0.0 * fitness, (fitness - worst) / np.where(flat, 1.0, span))
    return scores.clip(0.0, 1.0)


def unit_scores(evaluator: Evaluator, evaluations: Evaluations) -> tuple[Array, Array]:
    """The unit tasks and normalised fitness of the evaluations that did not fail."""
    scores = normalize(evaluator, evaluations.fitness, evaluations.tasks)
    known = ~np.isnan(scores)
    return evaluator.problem.task_bounds.to_unit(evaluations.tasks[known]), scores[known]


def qd_scores(tasks: Array, scores: Array, cells: str = "grid") -> tuple[Array, Array]:
    """Numbers of cells, and the QD-Score at each: the mean over cells of the best score.

    An empty cell counts 0, and a filled one at least that.
    """
    dim = tasks.shape[1]
    tasks = np.asfortranarray(tasks)
    if cells == "grid":
        sides = np.unique(np.logspace(0, 5 / dim, 50).astype(int))
        sizes = sides**dim
        assignments = (grid_cells(tasks, side) for side in sides)
    else:
        sizes = np.logspace(0, 5, 50).round().astype(int)
        assignments = (nearest(centroids(int(size), dim), tasks) for size in sizes)
    means = [
        best_per_cell(assigned, scores, size, empty=0.0).mean()
        for assigned, size in zip(assignments, sizes, strict=True)
    ]
    return sizes, np.array(means)


def mr_qd_score(evaluator: Evaluator, evaluations: Evaluations, cells: str = "grid") -> float:
    """The mean of the QD-Scores over all resolutions."""
    return float(qd_scores(*unit_scores(evaluator, evaluations), cells)[1].mean())
