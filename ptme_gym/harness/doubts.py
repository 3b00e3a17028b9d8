"""How near an agent's models expect a solution to come to each limit, and with which parts."""

from typing import Any, Self

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.learning.agent import Agent


class Doubts:
    """A *doubt* is how many deviations past a limit one evaluation should lie: below 0 is within.

    There is a column for each limit, and a last one for failing. All that it takes is in own units.
    """

    def __init__(self, agent: Agent, model: Any) -> None:
        self._problem = agent.problem
        self._model = model

    @classmethod
    def of(cls, agent: Agent, *, is_policy: bool) -> Self | None:
        """None if the agent has no models, or nothing to doubt.

        Args:
            is_policy: Whether only the policy's own solutions will be asked about.
        """
        search = getattr(agent, "_models", None)
        if search is None or not (agent.problem.output_spec.limits or agent.evaluations.n_failed):
            return None
        with one_thread(scipy=True):
            teacher = search.taught()
        is_enough = is_policy and not agent.problem.tolerances
        return cls(agent, (teacher if is_enough else teacher.thorough).model)

    def at_worst(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        """Each doubt at its own worst corner of the tolerances, and the signs of those corners.

        The corners double with each tolerance, so the effects of the parts are taken one at a time,
        and added up.
        """
        problem, count = self._problem, len(self._problem.tolerances)
        tasks = problem.task_bounds.to_unit(tasks)
        solutions = problem.solution_bounds.to_unit(solutions)
        nominal, spreads = self._forecast(tasks, solutions)
        worst = nominal.copy()
        signs = np.empty((*nominal.shape, count), np.int8)
        for part, up in enumerate(np.eye(count)):
            ends = problem.tolerances.unit_corners(solutions, np.array([-up, up]))
            low, low_spreads = self._forecast(tasks, ends[:, 0])
            high, high_spreads = self._forecast(tasks, ends[:, 1])
            signs[..., part] = np.where(high > low, 1, -1)
            worst += np.maximum(np.maximum(low, high) - nominal, 0.0)
            spreads = np.max([spreads, low_spreads, high_spreads], axis=0)
        return np.divide(worst, spreads, np.full(worst.shape, -np.inf), where=spreads > 0), signs

    def _forecast(self, tasks: Array, solutions: Array) -> tuple[Array, Array]:
        """Means and deviations for unit rows. Both are 0 for what the models hold out of reach."""
        from scipy.special import ndtri

        means, spreads = np.zeros((2, len(tasks), self._model.data.outputs.shape[1]))
        tiny = np.finfo(float).eps
        with one_thread(scipy=True):
            for patch, rows in self._model.patches(tasks):
                found, successes = patch.forecast(tasks[rows], solutions[rows])
                is_near = np.isfinite(found.means)
                means[rows, :-1] = np.where(is_near, found.means, 0.0)[:, 1:]
                spreads[rows, :-1] = np.hypot(found.deviations, found.noises)[:, 1:]
                if patch.can_fail:
                    means[rows, -1] = -ndtri(successes.clip(tiny, 1 - tiny))
                    spreads[rows, -1] = 1.0
        return means, spreads
