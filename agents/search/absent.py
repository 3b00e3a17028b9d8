"""What stands in for a user's search whose class is not at hand."""

from typing import Any

import numpy as np

from ptme_gym.agents.search.base import Search
from ptme_gym.agents.search.domain import Domain
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.history import Batch, History

_ABSENT = (
    "This agent's search is not defined here. To go on with a saved agent of your own, define or "
    "import its Search class before load_agent. To write one, see docs/contributing.md."
)


class AbsentSearch(Search):
    """A search that cannot go on. It keeps any stored state, so that saving loses nothing."""

    def __init__(self, domain: Domain, history: History, rng: np.random.Generator) -> None:
        super().__init__(domain, history, rng)
        self._stored: dict[str, Any] = {}

    def check_total(self, total: int) -> None:
        raise UsageError(_ABSENT)

    def batch_size(self) -> int:
        raise UsageError(_ABSENT)

    def ask(self, n: int, tasks: Array | None) -> Batch:
        raise UsageError(_ABSENT)

    def tell(self, batch: Batch) -> None:
        raise UsageError(_ABSENT)

    def state(self) -> dict[str, Any]:
        return self._stored

    def restore(self, state: dict[str, Any]) -> None:
        self._stored = state
