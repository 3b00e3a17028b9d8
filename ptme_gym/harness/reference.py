"""What a user would do without a policy, and how much better the policy is.

The *reference* is the problem's start, or else one fixed solution for all tasks. Measuring it takes
exactly as many evaluations as one test of the policy.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness.results import compact
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.inference import PolicyTest, run_test
from ptme_gym.scores.testing import Testing

# Choosing a fixed solution takes at most this share of the evaluations, and measuring it the rest.
_CHOOSING_SHARE = 0.5
# A candidate is tried on about so many times as many tasks as there are candidates.
_TASKS_PER_CANDIDATE = 2
# A smaller loss, on the scale of scores and as a share of the fitness, is not worth a warning.
_MATERIAL = 0.01


def takes_reference(agent: Agent, testing: Testing) -> bool:
    """Whether a run measures one. An agent that acts step by step has no solution to hold fixed."""
    return testing.reference and agent.has_solutions


def measure_reference(
    evaluator: Evaluator[Problem], test: PolicyTest, bounds: FitnessBounds
) -> dict[str, Any]:
    """The reference's results on the first tasks of the policy's test."""
    problem, count, fixed = evaluator.problem, len(test.tasks), None

    def tried(solution: Array | None, n_tasks: int) -> PolicyTest:
        def solve(tasks: Array) -> Array:
            if solution is not None or not problem.head_start:
                return np.tile(np.asarray(solution), (len(tasks), 1))
            unit = problem.head_start.solutions(problem.task_bounds.to_unit(tasks))
            return problem.solution_bounds.from_unit(unit)

        with evaluator.skipping_failures():
            return run_test(evaluator, solve, n_tasks, bounds)

    if not problem.head_start:
        allowance = int(_CHOOSING_SHARE * count)
        candidates = _candidates(problem, test, math.isqrt(allowance // _TASKS_PER_CANDIDATE))
        fixed = candidates[0]
        if len(candidates) > 1:
            each = allowance // len(candidates)
            fixed = max(candidates, key=lambda solution: tried(solution, each).inference_score)
            count -= each * len(candidates)
    found = tried(fixed, count)
    return {
        "fixed": fixed,
        "fitness": found.fitness,
        "feasible": found.feasible,
        "scores": compact(found.scores),
    }


def _candidates(problem: Problem, test: PolicyTest, count: int) -> Array:
    """Different ones of the policy's solutions: their mean, then from the hardest task on.

    Where there are limits, often only the hardest task's solution keeps them on all tasks.
    """
    box, rewards = problem.solution_bounds, problem.reward_sign * test.fitness
    order = np.argsort(np.where(test.feasible, rewards, np.inf), kind="stable")
    last = max(0, int(test.feasible.sum()) - 1)
    rows = order[np.linspace(0, last, max(0, count - 1), endpoint=False).astype(int)]
    mean = box.from_unit(box.to_unit(test.solutions).mean(axis=0, keepdims=True))
    found = np.vstack([mean, test.solutions[rows]])
    return found[np.sort(np.unique(found, axis=0, return_index=True)[1])]


@dataclass(frozen=True)
class Gain:
    """The policy against its reference, on the same tasks. A pair is (policy, reference).

    Attributes:
        fixed: The fixed solution, or None if the reference is the start.
        score: The policy's lead in the inference score, where a broken limit counts as the worst.
        direction: 1 if the policy is clearly better, -1 if it is clearly worse, and else 0.
        means: The mean fitness on the ``n_shared`` tasks where both are feasible.
    """

    fixed: Array | None
    score: float
    direction: int
    n_tasks: int
    n_shared: int
    means: tuple[float, float]
    feasible_shares: tuple[float, float]

    @classmethod
    def of(cls, result: dict[str, Any]) -> "Gain | None":
        """From a run's stored result, if it measured a reference."""
        from ptme_gym.harness.statistics import clear_sign  # importing ptme_gym loads no scipy

        if not (reference := result.get("reference")):
            return None
        count = min(len(one["scores"]) for one in (result["test"], reference))
        scores, fitness, feasible = (
            np.array([one[name][:count] for one in (result["test"], reference)])
            for name in ("scores", "fitness", "feasible")
        )
        leads = np.subtract(*np.where(feasible, scores, scores.min()), dtype=float)
        shared = fitness[:, feasible.all(axis=0)]
        means = shared.mean(axis=1) if shared.size else (np.nan, np.nan)
        shares = feasible.mean(axis=1)
        return cls(
            reference["fixed"],
            float(leads.mean()),
            clear_sign(leads),
            count,
            shared.shape[1],
            (means[0], means[1]),
            (shares[0], shares[1]),
        )


def warn_if_worse_than_start(result: dict[str, Any]) -> None:
    """Say so if a user would be better off with their start than with the policy."""
    gain = Gain.of(result)
    if gain is None or gain.fixed is not None or gain.direction >= 0:
        return
    (ours, theirs), shares = gain.means, gain.feasible_shares
    if gain.score <= -_MATERIAL or abs(ours - theirs) >= _MATERIAL * abs(theirs):
        evidence = f"its mean fitness is {ours:.6g}, against {theirs:.6g}"
        if shares[0] < shares[1]:
            evidence = f"it is feasible on {shares[0]:.1%} of them, against {shares[1]:.1%}"
        warnings.warn(
            f"The policy is worse than your start on the {gain.n_tasks:,} test tasks: {evidence}. "
            "Keep the start for now, and train with a larger budget or a smaller start_spread.",
            stacklevel=4,
        )
