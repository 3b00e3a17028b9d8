"""What reinforcement learning is paid for an evaluation, in Gymnasium and in our SB3 agents."""

import numpy as np

from ptme_gym.core.checks import Array, check_choice
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.problem import Problem

#: The default reward, and the bare objective that safe RL pairs with ``info["cost"]``.
FEASIBLE_FIRST, OBJECTIVE = "feasible_first", "objective"
# With this root, a change of 1% in a value from 1e-15 to 1e100 in size still shows in float32.
_ROOT = 0.25
# How far below 0 broken limits reach. Any deeper, and the fear of them drowns the objective.
_DEPTH = 0.1
_SINGLE, _DOUBLE = np.finfo(np.float32), np.finfo(float)


class Reward:
    """A function of one evaluation alone, so every copy of an environment pays the same.

    Without limits, or with ``kind="objective"``, it is the fitness, negated if that is minimised,
    and -inf for a failure. Otherwise it is above 0 for a feasible evaluation and rises with the
    objective. For an infeasible one it falls from 0 with the violation, towards a failure's -0.1.
    """

    def __init__(self, problem: Problem, kind: str = FEASIBLE_FIRST) -> None:
        check_choice("reward", kind, (FEASIBLE_FIRST, OBJECTIVE))
        self._sign, self._spec = problem.reward_sign, problem.output_spec
        self._bounds = None if callable(problem.fitness_bounds) else problem.fitness_bounds
        self._ranks = kind == FEASIBLE_FIRST and bool(self._spec.limits)
        self._sizes = np.empty(0)

    def __call__(self, results: Outcomes) -> Array:
        if not self._ranks:
            return np.fmax(self._sign * results.fitness, -np.inf)
        with np.errstate(over="ignore"):
            excess = self._spec.constraints(results).clip(0.0)
            if len(self._sizes) != excess.shape[1]:  # a vector's length shows in a success
                ends = self._spec.describe(results)
                self._sizes = np.array([abs(limit.value) or 1.0 for limit in ends])
            violation = np.log1p(_root((excess / self._sizes).sum(axis=1)))
            feasible = np.maximum(self._feasible(results.fitness), _SINGLE.tiny)
        rewards = np.where(excess.any(axis=1), -_DEPTH * violation / (1 + violation), feasible)
        return np.where(np.isnan(results.fitness), -_DEPTH, rewards)

    def one(self, results: Outcomes) -> float:
        """The reward of a lone evaluation that has not failed."""
        return self(results).item() if self._ranks else self._sign * results.fitness.item()

    def _feasible(self, fitness: Array) -> Array:
        if self._bounds is None:
            return _positive(self._sign * fitness)
        worst, best = self._bounds
        score = (fitness - worst) / (best - worst)
        within = score.clip(0.0, 1.0)
        return within + _DEPTH * _positive(score - within)


def _positive(values: Array) -> Array:
    """A rising map of all floats onto 0..179, with 0 at 1."""
    roots = _root(values)
    return np.where(values < 0, 1 / (1 + roots), 1 + np.log1p(roots))


def _root(values: Array) -> Array:
    """It brings sizes of many decades near 1, so that units matter little."""
    return np.minimum(np.abs(values), _DOUBLE.max) ** _ROOT
