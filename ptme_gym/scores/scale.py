"""The scale of scores: which fitness counts as 0, and which as 1."""

import weakref

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.problem.foreign import EnvProblem
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.penalties import usual_range
from ptme_gym.scores.test_tasks import try_random_solutions

SAMPLE_SIZE = 256
#: What stands in for missing ``fitness_bounds``, by a living problem's id and the sample's size.
_sampled: dict[tuple[int, int], FitnessBounds] = {}


def sample_cost(problem: Problem, size: int) -> int:
    """How many evaluations it takes to find a problem's scale from a sample of that size."""
    inner = _scaled_inner(problem)
    return 0 if problem.fitness_bounds else size * (2 if inner and not inner.vectorized else 1)


def sampled_bounds(problem: Problem, size: int = SAMPLE_SIZE) -> FitnessBounds | None:
    """The scale that a sample has set for a problem, if one has."""
    return _sampled.get((id(problem), size))


def score_bounds(evaluator: Evaluator[Problem], size: int = SAMPLE_SIZE) -> FitnessBounds:
    """The problem's ``fitness_bounds``, or else those of a random sample, measured once."""
    problem = evaluator.problem
    if known := problem.fitness_bounds or sampled_bounds(problem, size):
        return known
    with evaluator.skipping_failures():
        sample = try_random_solutions(evaluator, size)
    bounds = _inner_bounds(problem, *sample) or spanned(problem, sample[2])
    if not np.isnan(sample[2]).all():  # else keep nothing: the fitness may yet be mended
        _sampled[id(problem), size] = bounds
        weakref.finalize(problem, _sampled.pop, (id(problem), size), None)
    return bounds


def spanned(problem: Problem, fitness: Array) -> tuple[float, float]:
    """The scale that some results span, without huge penalties."""
    sign = problem.reward_sign
    worst, best = usual_range(sign * fitness)
    best = best if best > worst else worst + max(1.0, abs(worst))
    return sign * worst, sign * best


def _scaled_inner(problem: Problem) -> Problem | None:
    inner = problem.inner if isinstance(problem, EnvProblem) else None
    return inner if inner and inner.fitness_bounds and not inner.minimize else None


def _inner_bounds(
    problem: Problem, solutions: Array, tasks: Array, fitness: Array
) -> FitnessBounds | None:
    """Keep the scores of a wrapped problem whose wrappers leave its reward alone."""
    if (inner := _scaled_inner(problem)) is None:
        return None
    same = np.allclose(inner.fitness(solutions, tasks), fitness, 0, 1e-4)
    return inner.fitness_bounds if same else None


def normalize(bounds: FitnessBounds, fitness: Array, tasks: Array) -> Array:
    """Fitness on the scale where the worst is 0 and the best is 1. NaN stays NaN."""
    if not callable(bounds):
        return (fitness - bounds[0]) / (bounds[1] - bounds[0])
    worst, best = bounds(tasks.copy())
    span = np.asarray(best - worst, dtype=np.float64)
    flat = np.abs(span) <= 1e-12 * np.abs(best)  # there every solution is the best one
    scores = np.where(flat, 1.0 + 0.0 * fitness, (fitness - worst) / np.where(flat, 1.0, span))
    return scores.clip(0.0, 1.0)
