"""Agents in the style of releases 0.1 and 0.2, which are their own search, keep working."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ptme_gym.agents.search.base import Search
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.learning.history import Batch
from ptme_gym.policy.kinds import Policy


class Hooks:
    """The methods that such an agent overrides or calls. Each passes on to the class's search."""

    def _adopt(self, search: Search) -> None:
        self._search, self._rng, self._resolution = search, search.rng, search.resolution
        self._task_dim, self._solution_dim = search.domain.task_dim, search.domain.solution_dim
        self._steps, self._start = search.domain.steps, search.domain.start

    def _history(self) -> tuple[Array, Array, Array]:
        known = self._search.history()
        return known.tasks, known.solutions, known.fitness

    def _first_solutions(self, tasks: Array) -> Array:
        return self._search.domain.first_solutions(tasks, self._search.rng)

    def _batch_size(self) -> int:
        return self._search.batch_size()

    def _ask(self, n: int, tasks: Array | None) -> tuple[Array, Array, Array]:
        asked = self._search.ask(n, tasks)
        return asked.tasks, asked.solutions, asked.tags if len(asked.tags) else np.zeros(n, int)

    def _tell(self, tasks: Array, solutions: Array, fitness: Array, tags: Array) -> None:
        limits = np.empty((len(tasks), 0))
        self._search.tell(Batch(tasks, solutions, tags, fitness, fitness, limits))

    def _follow(self, task: Array, solution: Array) -> None:
        self._search.follow(task, solution)

    def _state(self) -> dict[str, Any]:
        return self._search.state()

    def _restore(self, state: dict[str, Any]) -> None:
        self._search.restore(state)

    def _make_policy(self) -> Policy:
        return self._search.policy()

    def _diagnostics(self) -> dict[str, float]:
        return self._search.diagnostics()

    def _check_total(self, total: int) -> None:
        self._search.check_total(total)


_PLAIN_HOOKS = {
    "batch_size": "_batch_size",
    "follow": "_follow",
    "state": "_state",
    "restore": "_restore",
    "policy": "_make_policy",
    "diagnostics": "_diagnostics",
    "check_total": "_check_total",
}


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


def with_overrides(agent: Hooks, search: Search) -> Search:
    """The search itself, or if the agent's class overrides hooks, one that goes through them."""

    def overridden(hook: str) -> Callable[..., Any] | None:
        return None if getattr(type(agent), hook) is getattr(Hooks, hook) else getattr(agent, hook)

    methods = {name: own for name, hook in _PLAIN_HOOKS.items() if (own := overridden(hook))}
    if ask := overridden("_ask"):
        methods["ask"] = lambda n, tasks: Batch(*map(np.asarray, ask(n, tasks)))
    if tell := overridden("_tell"):
        methods["tell"] = lambda told: tell(told.tasks, told.solutions, told.fitness, told.tags)
    return _Overridden(search, methods) if methods else search  # type: ignore[return-value]


class _Overridden:
    def __init__(self, search: Search, methods: dict[str, Callable[..., Any]]) -> None:
        vars(self).update(methods, _search=search)

    def __getattr__(self, name: str) -> Any:
        if name == "_search":  # while it is being unpickled
            raise AttributeError(name)
        return getattr(self._search, name)
