"""The inference score: a policy's mean normalised fitness on the test tasks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.scale import normalize
from ptme_gym.scores.test_tasks import try_on_test_tasks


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


def run_test(evaluator: Evaluator[Problem], solve: Any, count: int) -> PolicyTest:
    """Evaluate ``solve``, a function from tasks to solutions, on the test tasks."""
    _, tasks, fitness = try_on_test_tasks(evaluator, solve, count)
    scores = normalize(evaluator, fitness, tasks)
    failed = np.isnan(scores)
    scores[failed] = scores[~failed].min(initial=0.0)
    return PolicyTest(tasks, fitness, scores)
