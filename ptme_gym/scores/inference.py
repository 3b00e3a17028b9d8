"""The inference score: a policy's mean normalised fitness on the test tasks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.scale import normalize
from ptme_gym.scores.test_tasks import try_on_test_tasks


@dataclass(frozen=True)
class PolicyTest:
    """A policy's results on the test tasks, in own units and normalised."""

    tasks: Array
    fitness: Array
    scores: Array
    #: A failed evaluation counts as its score does, so that failing never flatters a policy.
    mean_fitness: float

    @property
    def inference_score(self) -> float:
        return float(self.scores.mean())


def run_test(
    evaluator: Evaluator[Problem], solve: Any, count: int, bounds: FitnessBounds
) -> PolicyTest:
    """Evaluate ``solve``, a function from tasks to solutions, on the test tasks."""
    _, tasks, fitness = try_on_test_tasks(evaluator, solve, count)
    scores, counted = normalize(bounds, fitness, tasks), fitness
    if (failed := np.isnan(scores)).any():
        scores[failed] = scores[~failed].min(initial=0.0)
        worst, best = bounds(tasks.copy()) if callable(bounds) else bounds
        counted = np.where(failed, worst + scores * (best - worst), fitness)
    return PolicyTest(tasks, fitness, scores, float(counted.mean()))
