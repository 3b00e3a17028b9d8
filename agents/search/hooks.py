"""Agents in the style of releases 0.1 and 0.2, which are their own search, keep working."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ptme_gym.agents.search.base import Search
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.history import Batch

# Each hook that is a search's method under another name.
_RENAMED = {
    "_batch_size": "batch_size",
    "_follow": "follow",
    "_state": "state",
    "_restore": "restore",
    "_make_policy": "policy",
    "_diagnostics": "diagnostics",
    "_check_total": "check_total",
}


class Hooks:
    """The methods that such an agent overrides or calls. Each passes on to its search's class."""

    def _adopt(self, search: Search) -> None:
        """Take a search, and put each hook that the agent overrides in the place of its method."""
        self._search, self._rng, self._resolution = search, search.rng, search.resolution
        self._task_dim, self._solution_dim = search.domain.task_dim, search.domain.solution_dim
        self._steps, self._start = search.domain.steps, search.domain.start
        methods = {hook: (name, getattr(self, hook)) for hook, name in _RENAMED.items()}
        methods["_ask"] = "ask", lambda n, tasks: Batch(*map(np.asarray, self._ask(n, tasks)))
        methods["_tell"] = "tell", lambda b: self._tell(b.tasks, b.solutions, b.fitness, b.tags)
        for hook, (name, method) in methods.items():
            if getattr(type(self), hook) is not getattr(Hooks, hook):
                setattr(search, name, method)

    def _history(self) -> tuple[Array, Array, Array]:
        known = self._search.history()
        return known.tasks, known.solutions, known.fitness

    def _first_solutions(self, tasks: Array) -> Array:
        return self._search.domain.first_solutions(tasks, self._search.rng)

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        asked = _passed_on("ask")(self, n, tasks)
        return asked.tasks, asked.solutions, asked.tags if len(asked.tags) else np.zeros(n, int)

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        limits = np.empty((len(tasks), 0))
        _passed_on("tell")(self, Batch(tasks, solutions, tags, fitness, fitness, limits))


def _passed_on(name: str) -> Callable[..., Any]:
    def hook(self: Any, *arguments: Any, **named: Any) -> Any:
        return getattr(type(self._search), name)(self._search, *arguments, **named)

    return hook


for _hook, _name in _RENAMED.items():
    setattr(Hooks, _hook, _passed_on(_name))


class NoSearch(Search):
    """What such an agent inherits."""

    def batch_size(self) -> int:
        return 64  # the manuals of those releases left _batch_size out of their recipe

    def ask(self, n: int, tasks: Array | None) -> Batch:
        raise UsageError(
            "This agent's search is not defined here. To go on with a saved agent of your own, "
            "define or import its class before load_agent. To write one, see docs/contributing.md."
        )


class AbsentSearch(NoSearch):
    """A stored search that cannot go on. It keeps its state, so that saving loses nothing."""

    def check_total(self, total: int) -> None:
        self.ask(0, None)

    def tell(self, batch: Batch) -> None:
        self.ask(0, None)

    def state(self) -> dict[str, Any]:
        return self._stored

    def restore(self, state: dict[str, Any]) -> None:
        self._stored = state
