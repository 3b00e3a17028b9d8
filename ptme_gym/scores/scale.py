"""The scale of scores: which fitness counts as 0, and which as 1."""

import weakref

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.problem.foreign import EnvProblem
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.test_tasks import try_random_solutions

_SAMPLE_SIZE = 256
#: What stands in for missing ``fitness_bounds``, by the id of a problem that is still alive.
_sampled: dict[int, FitnessBounds] = {}


def sampled_bounds(problem: Problem) -> FitnessBounds | None:
    """The scale that a sample has set for a problem, if one has."""
    return _sampled.get(id(problem))


def keep_bounds(problem: Problem, bounds: FitnessBounds) -> None:
    """Set the scale of a problem without ``fitness_bounds``, for as long as the problem lives."""
    _sampled[id(problem)] = bounds
    weakref.finalize(problem, _sampled.pop, id(problem), None)


def score_bounds(evaluator: Evaluator[Problem]) -> FitnessBounds:
    """The problem's ``fitness_bounds``, or else those of a random sample, measured once."""
    problem = evaluator.problem
    if known := problem.fitness_bounds or sampled_bounds(problem):
        return known
    with evaluator.skipping_failures():
        sample = try_random_solutions(evaluator, _SAMPLE_SIZE)
    bounds = _inner_bounds(problem, *sample) or _extremes(sample[2], problem.reward_sign)
    if not np.isnan(sample[2]).all():  # else keep nothing: the fitness may yet be mended
        keep_bounds(problem, bounds)
    return bounds


def _inner_bounds(
    problem: Problem, solutions: Array, tasks: Array, fitness: Array
) -> FitnessBounds | None:
    """Keep the scores of a wrapped problem whose wrappers leave its reward alone."""
    inner = problem.inner if isinstance(problem, EnvProblem) else None
    if not (inner and inner.fitness_bounds) or inner.minimize:
        return None
    same = np.allclose(inner.fitness(solutions, tasks), fitness, 0, 1e-4)
    return inner.fitness_bounds if same else None


def _extremes(fitness: Array, sign: float) -> tuple[float, float]:
    """The worst and best fitness of a sample; 1 apart if it is flat."""
    rewards = sign * fitness[np.isfinite(fitness)]
    worst, best = (rewards.min(), rewards.max()) if len(rewards) else (0.0, 0.0)
    best = best if best > worst else worst + max(1.0, abs(worst))
    return float(sign * worst), float(sign * best)


def normalize(evaluator: Evaluator[Problem], fitness: Array, tasks: Array) -> Array:
    """Fitness on the scale where the worst is 0 and the best is 1. NaN stays NaN."""
    bounds = score_bounds(evaluator)
    if not callable(bounds):
        return (fitness - bounds[0]) / (bounds[1] - bounds[0])
    worst, best = bounds(tasks.copy())
    span = np.asarray(best - worst, dtype=np.float64)
    flat = np.abs(span) <= 1e-12 * np.abs(best)  # there every solution is the best one
    scores = np.where(flat, 1.0 + 0.0 * fitness, (fitness - worst) / np.where(flat, 1.0, span))
    return scores.clip(0.0, 1.0)
