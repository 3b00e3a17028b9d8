"""What a search is."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ptme_gym.agents.distillation import distill
from ptme_gym.agents.search.domain import Domain
from ptme_gym.core.checks import Array
from ptme_gym.learning.history import Batch, History
from ptme_gym.policy.kinds import Policy

#: The first steps around a warm start, as a share of each side: small enough for a narrow peak.
WARM_START_SPREAD = 0.03
#: The least deviation along a side with steps, in steps. It keeps trying the neighbouring values.
LEAST_STEPS = 0.25


class Search(ABC):
    """Proposes evaluations and learns from their results, all in unit cubes.

    A search knows nothing of files, logs, workers or exports. Its own settings are keyword-only
    arguments of its constructor, which it checks and puts in ``settings``. So that a loaded agent
    can ``solve`` with NumPy alone, its module, constructor and ``restore`` import no other library.

    Args:
        domain: The problem.
        history: Every evaluation so far. It is stored for the search, and holds a batch before
            ``tell`` gets it.
        rng: The only generator that ``ask`` and ``tell`` may draw from. It is stored too.
    """

    #: How many cells the distilled archive has, if the user has said so.
    resolution: int | None = None
    #: Where ``next_in_sequence`` stands. A search that calls it keeps this in its ``state``.
    n_drawn = 0
    #: Whether it can make a policy from evaluations that each gave only some of their outputs.
    uses_partial_rows = False
    #: Whether, with several workers, it is asked as they come free and told results as they end.
    #: It must then allow for ``history.running()``, and the seed no longer fixes its result.
    is_asynchronous = False

    def __init__(self, domain: Domain, history: History, rng: np.random.Generator) -> None:
        self.domain, self.history, self.rng = domain, history, rng
        self.settings: dict[str, Any] = {}

    def next_in_sequence(self, n: int) -> int:
        """Take ``n`` places in a fixed sequence, such as Sobol's, and return the first.

        Told rows count as drawn, or an agent that is made anew from its log would repeat itself.
        """
        first = max(self.n_drawn, len(self.history))
        self.n_drawn = first + n
        return first

    @abstractmethod
    def batch_size(self) -> int:
        """How many evaluations ``learn`` should ask for next."""

    @abstractmethod
    def ask(self, n: int, tasks: Array | None) -> Batch:
        """``n`` proposals. If their tasks are given, it returns those as they are and in order.

        Before its evaluation, a task is moved to the nearest that occurs, and a solution is
        clipped, rounded and projected.
        """

    def tell(self, batch: Batch) -> None:  # noqa: B027
        """Take in results: any of its proposals in any order, or evaluations from elsewhere."""

    def follow(self, task: Array, solution: Array) -> None:  # noqa: B027
        """After ``tell``, a warm start: this came from elsewhere, and beats all others."""

    def state(self) -> dict[str, Any]:
        """What it needs to go on, as nested arrays and JSON values. Arrays keep their own shapes,
        so that a file still opens after a constant is tuned.
        """
        return {}

    def restore(self, state: dict[str, Any]) -> None:  # noqa: B027
        """The inverse of ``state``, on a new search whose history is already in place."""

    def policy(self) -> Policy:
        """The policy as of now. This must not move the search, nor draw from ``rng``.

        By default it is distilled from the best evaluations.
        """
        known = self.history()
        return distill(
            known.tasks,
            known.solutions,
            known.fitness,
            seed=self.domain.seed,
            n_cells=self.resolution,
        )

    def diagnostics(self) -> dict[str, float]:
        """Its own TensorBoard tags. This must have no side effects."""
        return {}

    def check_total(self, total: int) -> None:  # noqa: B027
        """A search with a limit of its own refuses here to take so many evaluations in all."""
