"""What reinforcement learning is paid for an evaluation, in Gymnasium and in our SB3 agents."""

import numpy as np

from ptme_gym.core.checks import Array, check_choice
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem

#: The default reward, and the bare objective that safe RL pairs with ``info["cost"]``.
FEASIBLE_FIRST, OBJECTIVE = "feasible_first", "objective"
#: The reward of a failed evaluation of a problem with limits. Any other evaluation's is higher.
FAILED = -1.0
# With this root, a change of 1% in a value from 1e-15 to 1e100 in size still shows in float32.
_ROOT = 0.25


class Reward:
    """A function of one evaluation alone, so every copy of an environment pays the same.

    Without limits, or with ``kind="objective"``, it is the fitness, negated if that is minimised,
    and -inf for a failure. Otherwise it is above 0 for a feasible evaluation and rises with the
    objective, and between -1 and 0 for an infeasible one and falls with the violation.
    """

    def __init__(self, problem: Problem, kind: str = FEASIBLE_FIRST) -> None:
        check_choice("reward", kind, (FEASIBLE_FIRST, OBJECTIVE))
        self._sign, self._spec = problem.reward_sign, problem.output_spec
        self._bounds = None if callable(problem.fitness_bounds) else problem.fitness_bounds
        self._ranks = kind == FEASIBLE_FIRST and bool(self._spec.limits)

    def __call__(self, results: Outcomes) -> Array:
        if not self._ranks:
            return np.fmax(self._sign * results.fitness, -np.inf)
        with np.errstate(over="ignore"):
            excess = self._spec.constraints(results).clip(0.0)
            sizes = [abs(limit.value) or 1.0 for limit in self._spec.describe(results)]
            infeasible = _compressed(-(excess / sizes).sum(axis=1)) - 1
            rewards = np.where(excess.any(axis=1), infeasible, self._feasible(results.fitness))
        return np.where(np.isnan(results.fitness), FAILED, rewards)

    def _feasible(self, fitness: Array) -> Array:
        if self._bounds is None:
            return _compressed(self._sign * fitness)
        worst, best = self._bounds
        score = (fitness - worst) / (best - worst)
        within = score.clip(0.0, 1.0)
        return within + _compressed(score - within)


def _compressed(values: Array) -> Array:
    """A rising map of all floats onto 1/179..179, with 0 at 1.

    Doubling a value moves it by a similar amount over many decades, so units matter little.
    """
    sizes = np.minimum(np.abs(values), np.finfo(float).max)
    return (1 + np.log1p(sizes**_ROOT)) ** np.sign(values)
