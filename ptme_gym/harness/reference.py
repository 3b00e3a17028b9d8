"""What a user would do without a policy, and how much better the policy is.

The *reference* is the problem's start, or else one fixed solution for all tasks. Measuring it takes
exactly as many evaluations as one test of the policy.
"""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness.doubts import Doubts
from ptme_gym.harness.hard_tasks import without_repeats
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.inference import PolicyTest, run_test
from ptme_gym.scores.testing import Testing

# Choosing a fixed solution takes at most this share of the evaluations, and measuring it the rest.
_CHOOSING_SHARE = 0.5
# A candidate is tried on about so many times as many tasks as there are candidates.
_TASKS_PER_CANDIDATE = 2
# With no more test tasks than this, an agent's models choose better, among so many candidates.
_FEW_TASKS, _MODELLED_CANDIDATES = 256, 32
# A smaller loss, as a share of the fitness and of the tasks, is not worth a warning.
_MATERIAL = 0.01


def takes_reference(agent: Agent, testing: Testing) -> bool:
    """Whether a run measures one. An agent that acts step by step has no solution to hold fixed."""
    return testing.reference and agent.has_solutions


def measure_reference(
    evaluator: Evaluator[Problem], test: PolicyTest, bounds: FitnessBounds, agent: Agent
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

    if not problem.head_start and count <= _FEW_TASKS and getattr(agent, "_models", None):
        fixed = _best_on_models(agent, test)
    elif not problem.head_start:
        allowance = int(_CHOOSING_SHARE * count)
        candidates = _candidates(problem, test, math.isqrt(allowance // _TASKS_PER_CANDIDATE))
        fixed = candidates[0]
        if len(candidates) > 1:
            each = allowance // len(candidates)
            fixed = max(candidates, key=lambda solution: tried(solution, each).inference_score)
            count -= each * len(candidates)
    found = tried(fixed, count)
    return {"fixed": fixed, "fitness": found.fitness, "feasible": found.feasible}


def _best_on_models(agent: Any, test: PolicyTest) -> Array:
    """The candidate that should be infeasible least often, tolerances included, and then best."""
    candidates = _candidates(agent.problem, test, _MODELLED_CANDIDATES)
    solutions = candidates.repeat(len(test.tasks), axis=0)
    tasks = np.tile(test.tasks, (len(candidates), 1))
    costs = -agent.problem.reward_sign * agent.forecast(tasks, solutions=solutions)[0]
    is_bad = np.zeros(len(tasks), bool)
    if doubts := Doubts.of(agent, is_policy=False):
        is_bad = doubts.at_worst(tasks, solutions)[0].max(axis=1) > 0
    keys = [one.reshape(len(candidates), -1).mean(axis=1) for one in (costs, is_bad)]
    return candidates[np.lexsort(keys)[0]]


def _candidates(problem: Problem, test: PolicyTest, count: int) -> Array:
    """Different ones of the policy's solutions: their mean, then from the hardest task on.

    Where there are limits, often only the hardest task's solution keeps them on all tasks. So that
    is the one to take if there can be only one.
    """
    box, rewards = problem.solution_bounds, problem.reward_sign * test.fitness
    order = np.argsort(np.where(test.feasible, rewards, np.inf), kind="stable")
    if count <= 1 and problem.output_spec.limits:
        return test.solutions[order[:1]]
    last = max(0, int(test.feasible.sum()) - 1)
    rows = order[np.linspace(0, last, max(0, count - 1), endpoint=False).astype(int)]
    mean = box.from_unit(box.to_unit(test.solutions).mean(axis=0, keepdims=True))
    return without_repeats(np.vstack([mean, test.solutions[rows]]))


@dataclass(frozen=True)
class Gain:
    """One test against another on the same tasks. A pair is (this one, the other).

    A broken limit counts as worse than any result. So does a failure, if one test clearly has more
    of them. If not they are taken for bad luck, and their tasks are left out.

    Attributes:
        lead: By how much this one is better on average, in units of the fitness.
        direction: 1 if it is clearly better, -1 if it is clearly worse, and else 0.
        means: The mean fitness on the ``n_shared`` tasks where both are feasible.
        fixed: The other's fixed solution, if it is one.
    """

    lead: float
    direction: int
    n_tasks: int
    n_shared: int
    means: tuple[float, float]
    feasible_shares: tuple[float, float]
    fixed: Array | None = None

    @classmethod
    def of(cls, problem: Problem, result: dict[str, Any]) -> "Gain | None":
        """The policy against its reference, if a run's stored result has one."""
        if not (reference := result.get("reference")):
            return None
        count = min(len(one["fitness"]) for one in (result["test"], reference))
        fitness, feasible = (
            np.array([one[name][:count] for one in (result["test"], reference)])
            for name in ("fitness", "feasible")
        )
        return replace(cls.between(problem, fitness, feasible), fixed=reference["fixed"])

    @classmethod
    def between(cls, problem: Problem, fitness: Array, feasible: Array) -> "Gain":
        """From the results of both, with a row for each test and a column for each task."""
        from ptme_gym.harness.statistics import clear_sign  # importing ptme_gym loads no scipy

        has_run = ~np.isnan(fitness)
        size = np.abs(fitness[has_run]).max(initial=0.0) or 1.0  # a huge penalty would overflow
        rewards = problem.reward_sign * fitness / size
        known = rewards[has_run] if has_run.any() else np.zeros(1)
        leads = np.subtract(*np.where(feasible, rewards, known.min() - (np.ptp(known) or 1.0)))
        if not clear_sign(np.subtract(*has_run, dtype=float)):
            leads = leads[has_run.all(axis=0)]
        shared = fitness[:, feasible.all(axis=0)]
        means = shared.mean(axis=1) if shared.size else (np.nan, np.nan)
        shares = feasible.mean(axis=1)
        return cls(
            float(size) * float(leads.mean()) if len(leads) else 0.0,
            clear_sign(leads),
            fitness.shape[1],
            shared.shape[1],
            (means[0], means[1]),
            (shares[0], shares[1]),
        )


def warn_if_worse_than_start(problem: Problem, result: dict[str, Any]) -> None:
    """Say so if a user would be better off with their start than with the policy."""
    gain = Gain.of(problem, result)
    if gain is None or gain.fixed is not None or gain.direction >= 0:
        return
    (ours, theirs), shares = gain.means, gain.feasible_shares
    if shares[1] - shares[0] >= _MATERIAL or abs(ours - theirs) >= _MATERIAL * abs(theirs):
        evidence = f"its mean fitness is {ours:.6g}, against {theirs:.6g}"
        if shares[0] < shares[1]:
            evidence = f"it is feasible on {shares[0]:.1%} of them, against {shares[1]:.1%}"
        warnings.warn(
            f"The policy is worse than your start on the {gain.n_tasks:,} test tasks: {evidence}. "
            "Keep the start for now, and train with a larger budget or a smaller start_spread.",
            stacklevel=4,
        )
