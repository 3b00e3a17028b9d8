"""A user's own ask/tell optimiser as an agent."""

import copy
import inspect
from typing import Any

import numpy as np

from ptme_gym.agents.search import Batch, Domain, Search, SearchAgent
from ptme_gym.core.checks import Array, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import OwnGlobalRandom
from ptme_gym.core.naming import is_description, split_settings
from ptme_gym.learning.agent import Agent
from ptme_gym.problem.foreign import EnvLike

_PROTOCOL = "ask(n) -> (tasks, solutions) and tell(tasks, solutions, fitness)"


class AskTellAgent(SearchAgent):
    """Drives an object with ``ask(n)`` and ``tell(tasks, solutions, fitness)``, in own units.

    It is told the fitness as the problem returns it, and no failed evaluations. Where a limit is
    broken, it is told a fitness worse than all feasible ones. To resume, a new object is taken
    through the same calls again, so nothing of it is pickled. For given tasks it is called
    as ``ask(n, tasks=tasks)``, if it takes that.

    Args:
        optimizer: Such an object, which is copied, or a function or class that makes one when
            called as ``optimizer(problem, seed, **settings)``.
        batch_size: The ``n`` that ``learn`` asks for. The object may return another number.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        optimizer: Any,
        seed: int | None = None,
        batch_size: int = 64,
        **settings: Any,
    ) -> None:
        options, own = split_settings(SearchAgent, settings)
        self._given = optimizer, check_int("batch_size", batch_size), own
        super().__init__(env, seed=seed, **options)

    def _new_search(self, domain: Domain, **settings: Any) -> Search:
        return _Replayed(domain, self, *self._given)


class _Replayed(Search):
    """The user's object as a search. It alone among searches needs the problem's own units."""

    def __init__(
        self, domain: Domain, agent: Agent, optimizer: Any, size: int, settings: dict[str, Any]
    ) -> None:
        super().__init__(domain, agent._history, agent._rng)
        self.problem, self._agent = agent.problem, agent
        self._source, self._size, self._own_settings = optimizer, size, settings
        named = optimizer if callable(optimizer) or is_description(optimizer) else type(optimizer)
        self.settings.update(optimizer=named, batch_size=size, **settings)
        self._random = OwnGlobalRandom(domain.seed)
        #: Each call so far: (n, 0) for ask(n), and (start, stop) for a tell of those evaluations.
        self._calls: list[tuple[int, int]] = []
        self._optimizer: Any = None if is_description(optimizer) else self._new_optimizer()
        self._replayed = 0
        #: The tasks given to an ask, by its place among the calls.
        self._given: dict[int, Array] = {}
        if self.problem.deals_tasks and self._optimizer is not None:
            self._require_taking_tasks()

    def _new_optimizer(self) -> Any:
        source = self._source
        with self._random.swapped():
            if isinstance(source, type) or (callable(source) and not hasattr(source, "ask")):
                try:
                    made = source(self.problem, self.domain.seed, **self._own_settings)
                except TypeError as error:
                    raise UsageError(
                        f"Cannot call {source!r} with (problem, seed, **settings): {error}."
                    ) from error
            elif self._own_settings:
                raise UsageError(f"A ready object takes no settings: {list(self._own_settings)}.")
            else:
                made = copy.deepcopy(source)
        if not (hasattr(made, "ask") and hasattr(made, "tell")):
            raise UsageError(
                f"{made!r} is no agent: give a name, an SB3 class or an object with {_PROTOCOL}."
            )
        return made

    def _require_taking_tasks(self) -> None:
        if "tasks" not in inspect.signature(self._optimizer.ask).parameters:
            raise UsageError(
                f"The tasks of {self.problem.name} are given, but your optimiser's ask() chooses "
                "them. Define it as ask(self, n, tasks=None)."
            )

    def _call(self, first: int, stop: int, tasks: Array | None = None) -> Any:
        """Make a call, after any that a resumed object has not seen yet."""
        if self._optimizer is None:
            raise UsageError("To go on, pass the optimiser: load_agent(path, env, optimizer=...).")
        if tasks is not None:
            self._require_taking_tasks()
        with self._random.swapped():
            for place, call in enumerate(self._calls[self._replayed :], self._replayed):
                self._make(*call, self._given.get(place))
                self._replayed += 1
            result = self._make(first, stop, tasks)
        if tasks is not None:
            self._given[len(self._calls)] = tasks
        self._calls.append((first, stop))
        self._replayed += 1
        return result

    def _make(self, first: int, stop: int, tasks: Array | None) -> Any:
        if not stop:
            return self._optimizer.ask(first, **{} if tasks is None else {"tasks": tasks.copy()})
        known, ranked = self._agent._record, self.history.fitness(first, stop)
        if len(rows := first + np.flatnonzero(ranked > -np.inf)):
            fitness = self.problem.reward_sign * ranked[rows - first]
            self._optimizer.tell(known.tasks[rows], known.solutions[rows], fitness)

    def batch_size(self) -> int:
        return self._size

    def ask(self, n: int, tasks: Array | None) -> Batch:
        given = None if tasks is None else self.problem.task_bounds.from_unit(tasks)
        proposal, name = self._call(n, 0, given), self._agent._identity.name
        if not isinstance(proposal, tuple | list) or len(proposal) != 2:
            raise UsageError(f"{name} must have {_PROTOCOL}; ask gave {proposal!r:.80}.")
        task_bounds, solution_bounds = self.problem.task_bounds, self.problem.solution_bounds
        tasks, _ = task_bounds.read(proposal[0])
        tasks, _ = task_bounds.rows(np.where(task_bounds.integer, tasks.round(), tasks))
        if given is not None and (tasks.shape != given.shape or not np.allclose(tasks, given)):
            raise UsageError(f"{name} must return the tasks that its ask() is given.")
        solutions, _ = solution_bounds.rows(proposal[1], clip=True)
        if not 0 < len(tasks) == len(solutions):
            raise UsageError(f"{name} gave {len(tasks)} tasks and {len(solutions)} solutions.")
        return Batch(task_bounds.to_unit(tasks), solution_bounds.to_unit(solutions))

    def tell(self, batch: Batch) -> None:
        """Tell all that it has not heard: the end of the record, where these rows are."""
        told = next((stop for _, stop in reversed(self._calls) if stop), 0)
        self._call(told, len(self.history))

    def state(self) -> dict[str, Any]:
        return {"calls": np.array(self._calls, np.int64), "given": list(self._given.items())}

    def restore(self, state: dict[str, Any]) -> None:
        self._calls = [tuple(call) for call in state["calls"].tolist()]
        self._given = dict(state.get("given", ()))
