"""PT-BO as an agent: its search, with forecasts in the user's own terms."""

import warnings
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.search import MARGIN, PTBOSearch
from ptme_gym.agents.search import Search, SearchAgent
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.spaces.codes import listed
from ptme_gym.tables.labelled import require_aligned


class PTBO(SearchAgent):
    """Parametric-task Bayesian optimisation: it models the fitness, every limit, and failure.

    ``Auto`` is the same until it hands over to PT-ES. ``Agent`` lists the options of all agents.

    Args:
        env: The problem, an environment or a registered id.
        seed: Fixes the result.
        margin: How many deviations of its models the policy keeps from each limit, from 0 to 10.
            Less gives a better fitness, and breaks a limit on more tasks.
        safe: From the problem's ``start``, propose only what the models expect to keep the limits.

    Raises:
        UsageError: If over 50 solution and task values vary, ``margin`` is out of range, or an
            option is unknown.

    Example:
        >>> expected, deviation = PTBO("PTMEBranin-v0", seed=0).learn(80).forecast([3.14])
        >>> round(expected, 1)
        0.4
    """

    search_class: type[Search] = PTBOSearch
    _honours_design_rules = True

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        margin: float = MARGIN,
        safe: bool = False,
        **options: Any,
    ) -> None:
        if "resolution" in options:
            name = type(self).__name__.lower()
            raise UsageError(f"{name} makes its policy from models, not cells: drop resolution.")
        super().__init__(env, seed=seed, margin=margin, safe=safe, **options)

    def forecast(
        self, tasks: Any, output: str | None = None, *, solutions: Any = None
    ) -> tuple[Any, Any]:
        """What one evaluation of the policy should give on each task. It costs no evaluation.

        Args:
            tasks: One task, or a batch.
            output: The name of an output. By default, the fitness.
            solutions: Ask what if these ran in place of the policy's: one for all tasks, one for
                each, or several on one task.

        Returns:
            The expected values and their deviations, in own units, with a last axis for an output
            that is a vector. About 95% of evaluations should lie within two deviations, their noise
            included. The deviation is infinite where there is no model: with few evaluations, or
            with over 50 solution and task values.

        Raises:
            UsageError: If no evaluation gave that output, or a task or solution is not legal.
        """
        rows, solutions, single = self._rows(tasks, solutions)
        values = self._recorded(output)
        is_objective = output in (None, self.problem.output_spec.objective)
        readings = None if is_objective else values.reshape(len(values), -1)
        if found := self._modelled(rows, solutions, readings):
            means, deviations = (part.reshape(len(rows), *values.shape[1:]) for part in found[:2])
            if is_objective:
                means = -self.problem.reward_sign * means
        else:
            means = np.repeat(np.nanmedian(values, axis=0)[None], len(rows), axis=0)
            deviations = np.full_like(means, np.inf)
        return (_first(means), _first(deviations)) if single else (means, deviations)

    def chance_feasible(self, tasks: Any, *, solutions: Any = None) -> Any:
        """The chance that one evaluation of the policy keeps every limit, and does not fail.

        Args:
            tasks: One task, or a batch.
            solutions: As for ``forecast``.

        Returns:
            A number for one task, and an array for a batch. With over 50 solution and task values,
            it is the share of the evaluations so far that were feasible.
        """
        rows, solutions, single = self._rows(tasks, solutions)
        found = self._modelled(rows, solutions, None)
        chances = found[2] if found else np.full(len(rows), self.evaluations.feasible.mean())
        return _first(chances) if single else chances

    @property
    def _models(self) -> PTBOSearch | None:
        return self._search if isinstance(self._search, PTBOSearch) else None

    def _warn_of_policy(self) -> None:
        super()._warn_of_policy()
        suspects = self._models.suspects if self._models else []
        # Only a result that was told has a plate, and can have been mistyped.
        for row in (row for row in suspects if self._record.plates[row]):
            one = self._record.only([row])
            task = self.problem.task_bounds.describe(one.tasks[0])
            solution = self.problem.solution_bounds.describe(one.solutions[0])
            warnings.warn(
                f"The result {one.fitness[0]:.6g} (id {one.ids[0]}; {task}; {solution}) is far "
                "better than the others lead one to expect, so the models leave it out. If it is "
                "mistyped, correct it. If it is right, repeat it.",
                stacklevel=4,
            )

    def _recorded(self, output: str | None) -> Array:
        outputs = self.evaluations.outputs
        if output is None:
            return self.evaluations.fitness
        if not isinstance(output, str) or output not in outputs:
            known = listed(list(outputs)) if outputs else "none but the fitness: leave it out"
            raise UsageError(f"There is no output {output!r:.80}. The outputs are {known}.")
        return outputs[output]

    def _rows(self, tasks: Any, solutions: Any) -> tuple[Array, Array | None, bool]:
        """As many checked tasks as solutions, if any, and whether there was just one of each."""
        rows, single = self.problem.task_bounds.rows(tasks)
        if solutions is None:
            return rows, None, single
        require_aligned(tasks=tasks, solutions=solutions)
        solutions, is_one = self.problem.solution_bounds.rows(solutions)
        if len(rows) != len(solutions) and 1 not in (len(rows), len(solutions)):
            raise UsageError(
                f"Got {len(rows)} tasks and {len(solutions)} solutions: give as many of each, or "
                "one of either."
            )
        at = np.broadcast_arrays(np.arange(len(rows)), np.arange(len(solutions)))
        return rows[at[0]], solutions[at[1]], single and is_one

    def _modelled(
        self, rows: Array, solutions: Array | None, readings: Array | None
    ) -> tuple[Array, ...] | None:
        policy, search = self._current_policy(), self._models
        if search is None:
            return None
        tasks = self.problem.task_bounds.to_unit(rows)
        is_own = solutions is None
        unit = (
            policy(tasks) if solutions is None else self.problem.solution_bounds.to_unit(solutions)
        )
        return search.forecast(tasks, search.domain.snap(tasks, unit), readings, is_own)


def _first(values: Array) -> Any:
    return float(values[0]) if values.ndim == 1 else values[0]
