"""The agent that runs PT-ES."""

import warnings
from typing import Any

from ptme_gym.agents.ptes.search import PTESSearch
from ptme_gym.agents.search import SearchAgent
from ptme_gym.problem.foreign import EnvLike


class PTES(SearchAgent):
    """The parametric-task evolution strategy.

    An expert is an evolution strategy whose mean is a polynomial of the task, with only the terms
    that the evidence supports. One that stalls splits its tasks with a copy. Scouts look for better
    basins, and duels between neighbours spread what they find. The defaults are meant for every
    problem; the settings serve ablations.

    Args:
        env: A problem, an environment, or an id.
        seed: Fixes the result.
        max_experts: Experts stop splitting at this number. By default 512, and fewer above 90
            solution dimensions to bound the memory.
        scout_share: The largest share of the evaluations that scouts get.
        duels: Whether neighbouring experts compete for tasks.
        task_sequence: "sobol" or "random".
        options: Those of ``Agent``.

    Raises:
        UsageError: If a setting is unknown or out of range.

    Example:
        >>> agent = PTES("PTMEArchery-v0", seed=0).learn(1_000)
        >>> agent.solve([20, -3]).shape
        (2,)
    """

    search_class = PTESSearch

    def __init__(
        self,
        env: EnvLike,
        *,
        seed: int | None = None,
        max_experts: int | None = None,
        scout_share: float = 0.3,
        duels: bool = True,
        task_sequence: str = "sobol",
        **options: Any,
    ) -> None:
        options.update(max_experts=max_experts, scout_share=scout_share, duels=duels)
        super().__init__(env, seed=seed, task_sequence=task_sequence, **options)
        if options.get("resolution") is not None:
            warnings.warn(
                "PT-ES fits its policy to its experts and not to an archive, so resolution has no "
                "effect once they have learnt. Leave it out.",
                stacklevel=2,
            )
