"""The models for as long as they fit in time, and then PT-ES. Both share one record."""

from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.search import MARGIN, MOST_VALUES, WIDEST_MARGIN, PTBOSearch
from ptme_gym.agents.ptes.search import PTESSearch
from ptme_gym.agents.search import UNASKED, Batch, Domain, History, Search
from ptme_gym.core.checks import Array, check_bool, check_float
from ptme_gym.policy.kinds import Policy

# The models make so many proposals. Each costs them some milliseconds, and PT-ES far less. Beyond
# so many values their time grows with the square, and they make that many times fewer.
_MOST_MODELLED, _QUICK_VALUES = 12_000, 20
# They are waited for at most so often, since a single proposal costs nearly as much as a batch.
_MOST_WAITS = 2_000
# Rows from elsewhere teach PT-ES little. If they are this share of the record since the handover,
# the models make the policy again.
_TOLD_SHARE = 0.02


class Handover(Search):
    """PT-BO, if it can take the problem, and PT-ES from its policy on.

    PT-ES keeps that policy until it has beaten it in real evaluations on the same tasks.
    """

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        margin: float = MARGIN,
        safe: bool = False,
    ) -> None:
        super().__init__(domain, history, rng)
        self.settings["margin"] = check_float("margin", margin, 0.0, WIDEST_MARGIN)
        # PT-ES can honour none of these.
        self._needs_models = check_bool("safe", safe) or domain.shared.any() or domain.tolerances
        is_narrow = bool(self._needs_models) or Space(domain).n_values <= MOST_VALUES
        self.models = None
        if is_narrow:
            self.models = PTBOSearch(domain, history, rng, margin=margin, safe=safe)
            self.settings.update(self.models.settings)
        self._ptes = None if is_narrow else PTESSearch(domain, history, rng)
        self.uses_partial_rows = is_narrow
        # How many rows have come from elsewhere since the handover.
        self._n_told = 0
        # How often it has been asked while nothing was running.
        self._n_waits = 0

    @property
    def is_asynchronous(self) -> bool:  # type: ignore[override]
        return self._current.is_asynchronous

    @property
    def is_modelled(self) -> bool:
        """Whether the models make the policy."""
        if self.models is None or self._ptes is None:
            return self._ptes is None
        is_listed = self.models.space.listed_tasks is not None
        return is_listed or self._n_told > _TOLD_SHARE * len(self.history)

    def batch_size(self) -> int:
        self._hand_over_if_due(1)
        return self._current.batch_size()

    def ask(self, n: int, tasks: Array | None) -> Batch:
        self._hand_over_if_due(n)
        if not self._ptes and not len(self.history.running()):
            self._n_waits += 1
        self._current.n_drawn = self.n_drawn
        asked = self._current.ask(n, tasks)
        self.n_drawn = self._current.n_drawn
        # The tag 0 is kept for the models' proposals, which may come back after the handover.
        return replace(asked, tags=asked.tags + 1) if self._ptes else asked

    def tell(self, batch: Batch) -> None:
        if self._ptes:
            self._n_told += int((batch.tags == UNASKED).sum())
            self._ptes.tell(replace(batch, tags=np.maximum(batch.tags - 1, UNASKED)))

    def follow(self, task: Array, solution: Array) -> None:
        self._current.follow(task, solution)

    def policy(self) -> Policy:
        if self.models and self.is_modelled:
            return self.models.policy()
        if self.models:
            self.models.suspects = []
        return self._current.policy()

    def diagnostics(self) -> dict[str, float]:
        return self._current.diagnostics()

    def state(self) -> dict[str, Any]:
        states = {"models": self.models, "ptes": self._ptes}
        counts = {"drawn": self.n_drawn, "told": self._n_told, "waits": self._n_waits}
        return counts | {name: search.state() for name, search in states.items() if search}

    def restore(self, state: dict[str, Any]) -> None:
        is_earlier = "drawn" not in state
        if is_earlier:  # format 3 had other models, and went to PT-ES sooner
            drawn = state.get("ptbo", state.get("outputs", {})).get("drawn", 0)
            drawn = len(self.history) if "ptes" in state else drawn
            state = state | {"drawn": drawn, "told": 0, "models": {"drawn": drawn}}
        self.n_drawn, self._n_told = state["drawn"], state["told"]
        self._n_waits = state.get("waits", 0)
        if self.models:
            self.models.restore(state["models"])
        if "ptes" in state and not (is_earlier and self.models and not self._is_due(1)):
            self._ptes = PTESSearch(self.domain, self.history, self.rng)
            self._ptes.restore(state["ptes"])

    @property
    def _current(self) -> Search:
        search: Any = self._ptes or self.models
        return search

    def _is_due(self, n: int) -> bool:
        """A grid is never handed over, since PT-ES would repeat its rows."""
        if self.models is None or self.models.space.is_grid or self._needs_models:
            return False
        most = _MOST_MODELLED * min(_QUICK_VALUES / self.models.space.n_values, 1) ** 2
        is_slow = max(self.history.asked().sum(), n) >= most or self._n_waits >= _MOST_WAITS
        return is_slow or self.models.is_rough

    def _hand_over_if_due(self, n: int) -> None:
        if self._ptes or not self._is_due(n):
            return
        known, successor = self.history(), PTESSearch(self.domain, self.history, self.rng)
        if len(np.unique(known.fitness[np.isfinite(known.fitness)])) > 1:
            successor.take_over(self.policy(), afresh=bool(self.models and self.models.is_rough))
        elif len(known):
            successor.tell(replace(known, tags=np.full(len(known), UNASKED)))
        self._ptes = successor
