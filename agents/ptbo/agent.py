"""PT-BO as an agent: its search, with a forecast and warnings in the user's own terms."""

from typing import Any

from ptme_gym.agents.ptbo.search import PTBOSearch
from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.errors import UsageError
from ptme_gym.problem.foreign import EnvLike


class PTBO(SearchAgent):
    """Parametric-task Bayesian optimisation, for budgets of about 50 to 2,000 evaluations.

    It models the fitness with a Gaussian process, guided by a bowl whose floor moves with the task
    wherever that explains the evaluations better. It has no settings of its own.

    Args:
        env: A ``Problem``, a one-step Gymnasium environment, or the id of one.
        seed: Fixes the result. By default one is drawn.
        options: Those of ``Agent``.

    Raises:
        UsageError: If more than 30 solution values or 10 task values vary.

    Example:
        >>> expected, deviation = PTBO("PTMEBranin-v0", seed=0).learn(50).forecast([3.14])
        >>> round(expected, 1)
        0.4
    """

    search_class = PTBOSearch
    _search: PTBOSearch

    def __init__(self, env: EnvLike, *, seed: int | None = None, **options: Any) -> None:
        if "resolution" in options:
            raise UsageError("ptbo makes its policy from a model, not from cells: drop resolution.")
        super().__init__(env, seed=seed, **options)

    def forecast(self, tasks: Any) -> tuple[Any, Any]:
        """The fitness that the policy is expected to get on each task, and a deviation.

        Both are in own units, and cost no evaluation. With ``constraints`` they are those of the
        objective. About 95% of evaluations of the policy should lie within two deviations, their
        noise included. Where the policy is likely to fail, the forecast tends to the worst fitness
        seen. While too few evaluations differ to fit a model, the deviation is infinite.

        Args:
            tasks: One task, or a batch.

        Returns:
            Two numbers for one task, and two arrays for a batch.
        """
        bounds = self.problem.task_bounds
        rows, single = bounds.rows(tasks)
        means, deviations = self._search.forecast(self._current_policy(), bounds.to_unit(rows))
        means = self.problem.reward_sign * means
        return (float(means[0]), float(deviations[0])) if single else (means, deviations)

    def _warn_of_policy(self) -> None:
        super()._warn_of_policy()
        self._search.findings.warn(self.problem, self.evaluations)
