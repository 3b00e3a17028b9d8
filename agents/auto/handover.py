"""Which search runs when. All of them share one record."""

from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.agents.auto.challenge import FIRST_TAG, Challenge
from ptme_gym.agents.auto.search import MARGIN, MOST_ROWS, OutputSearch
from ptme_gym.agents.auto.shared import SharedSearch
from ptme_gym.agents.ptbo import limits
from ptme_gym.agents.ptes.search import PTESSearch
from ptme_gym.agents.search import UNASKED, Batch, Domain, History, Search
from ptme_gym.core.checks import Array, check_float
from ptme_gym.policy.kinds import Policy

# The models of outputs take so many solution and task values together. Their time grows with the
# square of that.
_MOST_MODELLED = 50
# With more evaluations, those at a cliff crowd so closely that the models may confuse its sides.
_CLIFF_BUDGET = 1_000
# The output models challenge the policy each time the evaluations have grown by this factor.
_CHALLENGE_GROWTH = 2
_WIDEST_MARGIN = 10.0


class Handover(Search):
    """Begins with a search that fits models, if one suits the problem, and goes on with PT-ES.

    Without limits that is PT-BO, which gives way to the output models if they find a cliff. If
    those worked beside it, they go on learning from PT-ES's evaluations, and challenge the policy.
    """

    def __init__(
        self, domain: Domain, history: History, rng: np.random.Generator, *, margin: float = MARGIN
    ) -> None:
        super().__init__(domain, history, rng)
        self.settings["margin"] = margin = check_float("margin", margin, 0.0, _WIDEST_MARGIN)
        #: The search that models every output, whether or not it proposes; None if none can.
        self.outputs: OutputSearch | None = None
        self._ptbo: SharedSearch | None = None
        self._ptes: PTESSearch | None = None
        self._challenge: Challenge | None = None
        # The count at which the next challenge is due, or 0 if there will be none.
        self._challenge_at = 0
        if domain.task_dim + domain.solution_dim <= _MOST_MODELLED:
            self.outputs = OutputSearch(domain, history, rng, margin=margin)
            if not history.has_limits and limits.suits(0, domain.task_dim, domain.solution_dim):
                self._ptbo = SharedSearch(domain, history, rng, self.outputs)
                self.outputs.is_beside = True
        if not self._ptbo and not (history.has_limits and self.outputs):
            self._ptes = PTESSearch(domain, history, rng)

    @property
    def name(self) -> str:
        """Whose policy is the agent's. A log too long for PT-BO goes to the other models."""
        if self._ptes:
            return "ptes"
        return "ptbo" if self._ptbo and len(self.history) <= limits.MAX_BUDGET else "outputs"

    @property
    def current(self) -> Search:
        return self._searches[self.name]

    @property
    def _searches(self) -> dict[str, Search]:
        """Those that it has, by their names in the stored state."""
        named = {"outputs": self.outputs, "ptbo": self._ptbo, "ptes": self._ptes}
        return {name: search for name, search in named.items() if search}

    def batch_size(self) -> int:
        self._hand_over_if_due(0)
        if challenge := self._challenge_to_ask():
            return challenge.n_left
        left = np.inf if self._ptes else self._due() - len(self.history)
        return int(min(self.current.batch_size(), left))

    def ask(self, n: int, tasks: Array | None) -> Batch:
        self._hand_over_if_due(n)
        if not self._ptes:
            return self.current.ask(n, tasks)
        parts = []
        if tasks is None and (challenge := self._challenge_to_ask()):
            parts.append(challenge.ask(n))
        if left := n - sum(map(len, parts)):
            asked = self.current.ask(left, tasks)
            # The tag 0 is kept for the models' proposals, which may come back after the handover.
            parts.append(replace(asked, tags=asked.tags + 1))
        return Batch.joined(parts)

    def tell(self, batch: Batch) -> None:
        if self._ptes:
            if len(own := batch[batch.tags < FIRST_TAG]):
                self.current.tell(replace(own, tags=np.maximum(own.tags - 1, UNASKED)))
            self._settle_challenge(batch)
        elif isinstance(self.current, SharedSearch) and self.current.leaves_for_cliff():
            self._drop_ptbo()

    def follow(self, task: Array, solution: Array) -> None:
        self.current.follow(task, solution)

    def policy(self) -> Policy:
        return self.current.policy()

    def diagnostics(self) -> dict[str, float]:
        return self.current.diagnostics()

    def state(self) -> dict[str, Any]:
        state = {name: search.state() for name, search in self._searches.items()}
        challenge = self._challenge and self._challenge.state()
        return {**state, "challenge": challenge, "challenge_at": self._challenge_at}

    def restore(self, state: dict[str, Any]) -> None:
        if self._ptbo and "ptbo" not in state:
            self._drop_ptbo()
        if "ptes" in state:
            self._ptes = PTESSearch(self.domain, self.history, self.rng)
        for name, search in self._searches.items():
            search.restore(state[name])
        self._challenge = state.get("challenge") and Challenge.restored(state["challenge"])
        self._challenge_at = state.get("challenge_at", 0)

    def _drop_ptbo(self) -> None:
        self._ptbo = None
        if self.outputs:
            self.outputs.is_beside = False

    def _due(self) -> int:
        if self._ptbo:
            return limits.BEST_BUDGET
        return MOST_ROWS if self.history.has_limits else _CLIFF_BUDGET

    def _hand_over_if_due(self, n: int) -> None:
        """PT-ES keeps the models' policy until it has a better one. With limits it starts there."""
        count = len(self.history)
        if self._ptes or (count < self._due() and n <= self._due()):
            return
        known, successor = self.history(), PTESSearch(self.domain, self.history, self.rng)
        if len(np.unique(known.fitness[np.isfinite(known.fitness)])) > 1:
            successor.take_over(self.policy(), afresh=not self.history.has_limits)
        elif count:
            successor.tell(replace(known, tags=np.full(count, UNASKED)))
        if self.outputs and isinstance(self.current, SharedSearch) and self.current.is_sharing:
            self._challenge_at = _CHALLENGE_GROWTH * count * self.outputs.parts.challenges
        self._ptes = successor

    def _challenge_to_ask(self) -> Challenge | None:
        """The challenge that has proposals left. A new one begins if it is due."""
        count = len(self.history)
        if self._ptes and self.outputs and 0 < self._challenge_at <= count:
            # If PT-ES has won from scratch, the models do not suit the problem.
            if count > MOST_ROWS or self._ptes.has_won:
                self._challenge_at = 0
            else:
                policies = self.policy(), self.outputs.policy()
                self._challenge = Challenge.of(*policies, self.domain, count)
                self._challenge_at = _CHALLENGE_GROWTH * count
        return self._challenge if self._challenge and self._challenge.n_left else None

    def _settle_challenge(self, batch: Batch) -> None:
        if self._ptes and (challenge := self._challenge):
            challenge.tell(batch)
            if (is_won := challenge.is_won()) is not None:
                self._challenge = None
            if is_won:
                self._ptes.take_over(challenge.challenger, afresh=True)
