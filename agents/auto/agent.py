"""Auto as an agent: its searches, with forecasts and warnings in the user's own terms."""

import warnings
from typing import Any

import numpy as np

from ptme_gym.agents.auto.handover import Handover
from ptme_gym.agents.auto.search import MARGIN
from ptme_gym.agents.ptbo.search import PTBOSearch
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.spaces.codes import listed


class Auto(SearchAgent):
    """The agent to use unless you have a reason for another. It needs no budget in advance.

    With ``constraints`` it models every output. Without them it runs PT-BO, with those models
    beside it where they may help. As evaluations grow it hands over to PT-ES, which also takes
    problems with many values from the beginning.
    ``Agent`` lists the options that all agents take.

    Args:
        env: The problem, an environment or a registered id.
        seed: Fixes the result.
        margin: How many deviations of its models the policy keeps from each limit, from 0 to 10.
            Less gives a better fitness, and breaks a limit on more tasks.

    Raises:
        UsageError: If ``margin`` is out of range, or an option is unknown.

    Example:
        >>> agent = Auto("PTMEMotor-v0", seed=0).learn(40)
        >>> agent.chance_feasible([2000.0, 50.0]) > 0.9
        True
    """

    search_class = Handover
    _search: Handover

    def __init__(
        self, env: EnvLike, *, seed: int | None = None, margin: float = MARGIN, **options: Any
    ) -> None:
        if "resolution" in options:
            raise UsageError("auto makes its policy from models, not from cells: drop resolution.")
        super().__init__(env, seed=seed, margin=margin, **options)

    def forecast(self, tasks: Any, output: str | None = None) -> tuple[Any, Any]:
        """What one evaluation of the policy should give on each task. It costs no evaluation.

        Args:
            tasks: One task, or a batch.
            output: The name of an output. By default, the fitness.

        Returns:
            The expected values and their deviations, in own units, with a last axis for an output
            that is a vector. About 95% of evaluations should lie within two deviations, their noise
            included. The deviation is infinite where there is no model: with few evaluations, or
            with over 50 solution and task values.

        Raises:
            UsageError: If no evaluation gave that output.
        """
        rows, single = self.problem.task_bounds.rows(tasks)
        search, policy = self._search.current, self._current_policy()
        values = self._recorded(output)
        if output is None and isinstance(search, PTBOSearch):
            means, deviations = search.forecast(policy, self.problem.task_bounds.to_unit(rows))
            means = self.problem.reward_sign * means
        elif found := self._modelled(rows, None if output is None else values):
            means, deviations = (part.reshape(len(rows), *values.shape[1:]) for part in found[:2])
            if output is None:
                means = -self.problem.reward_sign * means
        else:
            means = np.repeat(np.nanmedian(values, axis=0)[None], len(rows), axis=0)
            deviations = np.full_like(means, np.inf)
        return (_first(means), _first(deviations)) if single else (means, deviations)

    def chance_feasible(self, tasks: Any) -> Any:
        """The chance that one evaluation of the policy keeps every limit, and does not fail.

        Args:
            tasks: One task, or a batch.

        Returns:
            A number for one task, and an array for a batch. Where ``forecast`` has no model, it is
            the share of the evaluations so far that were feasible.
        """
        rows, single = self.problem.task_bounds.rows(tasks)
        found = self._modelled(rows, None)
        chances = found[2] if found else np.full(len(rows), self.evaluations.feasible.mean())
        return _first(chances) if single else chances

    def _recorded(self, output: str | None) -> Array:
        outputs = self.evaluations.outputs
        if output is None:
            return self.evaluations.fitness
        if not isinstance(output, str) or output not in outputs:
            known = listed(list(outputs)) if outputs else "none but the fitness: leave it out"
            raise UsageError(f"There is no output {output!r:.80}. The outputs are {known}.")
        return outputs[output]

    def _modelled(self, rows: Array, values: Array | None) -> tuple[Array, Array, Array] | None:
        policy, search = self._current_policy(), self._search.outputs
        if search is None:
            return None
        tasks = self.problem.task_bounds.to_unit(rows)
        return search.forecast(tasks, search.domain.snap(tasks, policy(tasks)), values)

    def _warn_of_policy(self) -> None:
        super()._warn_of_policy()
        search = self._search
        if findings := getattr(search.current, "findings", None):
            findings.warn(self.problem, self.evaluations)
        if search.settings["margin"] != MARGIN and search.name != "outputs":
            warnings.warn(
                "margin has no effect here: the problem has no constraints, or PT-ES has taken "
                "over, which sets its own margin. To keep further from a limit, tighten the limit.",
                stacklevel=4,
            )


def _first(values: Array) -> Any:
    return float(values[0]) if values.ndim == 1 else values[0]
