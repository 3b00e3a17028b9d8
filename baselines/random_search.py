"""Random search: how hard is the problem?"""

from typing import Any

import numpy as np

from ptme_gym.agents.search import SearchAgent
from ptme_gym.core.checks import Array


class RandomSearch(SearchAgent):
    """Uniformly random solutions on uniformly random tasks."""

    def _batch_size(self) -> int:
        return 256

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        if tasks is None:
            tasks = self._rng.random((n, self._task_dim))
        return tasks, self._rng.random((n, self._solution_dim)), np.zeros(n, np.int64)

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        """Results change nothing."""

    def _state(self) -> dict[str, Any]:
        return {}

    def _restore(self, state: dict[str, Any]) -> None:
        """The generator is the only state."""
