"""Auto as an agent."""

import warnings

from ptme_gym.agents.auto.handover import Handover
from ptme_gym.agents.ptbo import PTBO
from ptme_gym.agents.ptbo.search import MARGIN, PTBOSearch


class Auto(PTBO):
    """The agent to use unless you have a reason for another. It needs no budget in advance.

    It is ``PTBO`` for as long as that fits in time. It then hands over to PT-ES, which also takes
    problems with over 50 solution and task values from the beginning.
    ``Agent`` lists the options that all agents take.

    Args:
        env: The problem, an environment or a registered id.
        seed: Fixes the result.
        margin: How many deviations of its models the policy keeps from each limit, from 0 to 10.
            Less gives a better fitness, and breaks a limit on more tasks.
        safe: From the problem's ``start``, propose only what the models expect to keep the limits.

    Raises:
        UsageError: If ``margin`` is out of range, or an option is unknown.

    Example:
        >>> agent = Auto("PTMEMotor-v0", seed=0).learn(40)
        >>> agent.chance_feasible([2000.0, 50.0]) > 0.9
        True
    """

    search_class = Handover
    _search: Handover

    @property
    def _models(self) -> PTBOSearch | None:
        return self._search.models

    def _warn_of_policy(self) -> None:
        super()._warn_of_policy()
        if self._search.settings["margin"] != MARGIN and not self._search.is_modelled:
            warnings.warn(
                "margin has no effect here: PT-ES has taken over, which sets its own margin. To "
                "keep further from a limit, tighten the limit.",
                stacklevel=4,
            )
