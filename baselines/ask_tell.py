"""A user's own ask/tell optimiser as an agent."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np

from ptme_gym.agents.search import Batch, Domain, Search, SearchAgent
from ptme_gym.baselines.own_method import OwnPolicyAgent, diagnostics_of, made_by
from ptme_gym.core.checks import Array, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import OwnGlobalRandom
from ptme_gym.core.naming import is_description, parameters_of, split_settings
from ptme_gym.learning.agent import Agent
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.own import OwnPolicy
from ptme_gym.problem.foreign import EnvLike
from ptme_gym.problem.problem import Problem
from ptme_gym.spaces.bounds import Bounds

_PROTOCOL = "ask(n) -> (tasks, solutions) and tell(tasks, solutions, fitness)"
_BATCH_SIZE = 64


class AskTellAgent(SearchAgent, OwnPolicyAgent):
    """Drives an object with ``ask(n)`` and ``tell(tasks, solutions, fitness)``, in own units.

    It is told the fitness as the problem returns it, and no failed evaluations. Where a limit is
    broken, it is told a fitness worse than all feasible ones. To resume, a new object is taken
    through the same calls again, so nothing of it is pickled. For given tasks, and for draws
    from a problem's ``tasks``, it is called as ``ask(n, tasks=tasks)``, if it takes that. Otherwise
    it is made with ``task_bounds`` that just hold those ``tasks``. If it has ``solve(tasks)``, that
    is its policy, and its ``diagnostics()`` are logged.

    Args:
        optimizer: Such an object, which is copied, or a function or class that makes one when
            called as ``optimizer(problem, seed, **settings)``.
        batch_size: The ``n`` that ``learn`` asks for. The object may return another number. A
            class with a setting of this name is given it, and its default is then ours.
    """

    def __init__(
        self,
        env: EnvLike,
        *,
        optimizer: Any,
        seed: int | None = None,
        batch_size: int | None = None,
        **settings: Any,
    ) -> None:
        taken = parameters_of(optimizer) if _is_maker(optimizer) else {}
        is_ours = "resolution" not in taken
        options, own = split_settings(SearchAgent if is_ours else Agent, settings)
        size = getattr(taken.get("batch_size"), "default", None)
        if batch_size is not None:
            size = check_int("batch_size", batch_size)
            if "batch_size" in taken or any(one.kind is one.VAR_KEYWORD for one in taken.values()):
                own["batch_size"] = size
        self._given = optimizer, size if isinstance(size, int) else _BATCH_SIZE, own
        super().__init__(env, seed=seed, **options)

    def _new_search(self, domain: Domain, **settings: Any) -> Search:
        return _Replayed(domain, self, *self._given)


def _is_maker(source: Any) -> bool:
    return isinstance(source, type) or (callable(source) and not hasattr(source, "ask"))


def _takes_tasks(optimizer: Any) -> bool:
    return "tasks" in parameters_of(optimizer.ask)


def _within_its_tasks(problem: Problem) -> Problem:
    """A problem whose ranges of tasks end where the tasks to learn on do."""
    tasks: Any = problem.task_source.searched
    bounds, sides = problem.task_bounds, problem.task_bounds.as_dict()
    for name, low, high in zip(bounds.names, tasks.min(axis=0), tasks.max(axis=0), strict=True):
        if low < high and not isinstance(sides[name], dict):  # labels and levels are no range
            sides[name] = (low, high, *sides[name][2:])
    twin = copy.copy(problem)
    twin.task_bounds = Bounds("task", sides, bounds.units, bounds.shape)
    return twin


class _Replayed(Search):
    """The user's object as a search. It alone among searches needs the problem's own units."""

    def __init__(
        self, domain: Domain, agent: Agent, optimizer: Any, size: int, settings: dict[str, Any]
    ) -> None:
        super().__init__(domain, agent._history, agent._rng)
        self.problem, self._agent = agent.problem, agent
        self._source, self._size, self._own_settings = optimizer, size, settings
        named = optimizer if callable(optimizer) or is_description(optimizer) else type(optimizer)
        self.settings.update({"optimizer": named, "batch_size": size, **settings})
        #: Each call so far: (n, 0) for ask(n), and (start, stop) for a tell of those evaluations.
        self._calls: list[tuple[int, int]] = []
        self._passes_size = "batch_size" in settings
        #: Whether the object is kept to the problem's ``tasks``. Those of 0.3 were not.
        self._is_kept = domain.tasks.table is not None
        self._optimizer: Any = None if is_description(optimizer) else self._new_optimizer()
        self._replayed = 0
        #: The tasks given to an ask, by its place among the calls.
        self._given: dict[int, Array] = {}
        if self.problem.deals_tasks and self._optimizer is not None:
            self._require_taking_tasks()

    def _new_optimizer(self) -> Any:
        made = self._made_for(self.problem)
        if self._is_kept and not _takes_tasks(made):
            made = self._made_for(_within_its_tasks(self.problem))
        return made

    def _made_for(self, problem: Problem) -> Any:
        source, self._shown = self._source, problem
        self._random = OwnGlobalRandom(self.domain.seed)
        with self._random.swapped():
            if _is_maker(source):
                form = "(problem, seed, **settings)"
                made = made_by(source, form, problem, self.domain.seed, **self._own_settings)
            elif self._own_settings:
                raise UsageError(f"A ready object takes no settings: {list(self._own_settings)}.")
            else:
                made = copy.deepcopy(source)
        if not (hasattr(made, "ask") and hasattr(made, "tell")):
            raise UsageError(
                f"{made!r} is no agent: give a name, an object with {_PROTOCOL}, or a class (and "
                "not an object of it) with learn(total_timesteps) and predict(observation)."
            )
        if hasattr(made, "solve"):
            self.policy = self._own_policy  # type: ignore[method-assign]
        return made

    def _own_policy(self) -> Policy:
        """Its ``solve``, on a copy: that may draw or fit, and must not move the search."""
        self._catch_up()
        solver, spaces = self._optimizer, self.problem.gym_spaces
        with suppress(Exception):  # such as one that holds a file or a graph of gradients
            solver = copy.deepcopy(solver, {id(self._shown): self._shown})

        def solve(tasks: Array) -> Array:
            with OwnGlobalRandom(self.domain.seed).swapped():
                answer = solver.solve(spaces.task.from_unit(tasks))
            if len(spaces.solution) == 1 and np.shape(answer) == (len(tasks),):
                answer = np.asarray(answer)[:, None]
            try:
                return spaces.solution.to_unit(spaces.solution.rows(answer, clip=True)[0])
            except UsageError as error:
                raise UsageError(f"solve() must give a solution for each task. {error}") from None

        return OwnPolicy(solve, spaces)

    def diagnostics(self) -> dict[str, float]:
        if hasattr(self._optimizer, "diagnostics"):
            self._catch_up()
        return diagnostics_of(self._optimizer)

    def _require_taking_tasks(self) -> None:
        if not _takes_tasks(self._optimizer):
            raise UsageError(
                f"The tasks of {self.problem.name} are given, but your optimiser's ask() chooses "
                "them. Define it as ask(self, n, tasks=None)."
            )

    def _catch_up(self) -> None:
        """Make the calls that a resumed object has not seen yet."""
        if self._optimizer is None:
            raise UsageError("To go on, pass the optimiser: load_agent(path, env, optimizer=...).")
        for place, call in enumerate(self._calls[self._replayed :], self._replayed):
            with self._random.swapped():
                self._make(*call, self._given.get(place))
            self._replayed += 1

    def _call(self, first: int, stop: int, tasks: Array | None = None) -> Any:
        """Make a new call."""
        self._catch_up()
        if tasks is not None:
            self._require_taking_tasks()
        with self._random.swapped():
            result = self._make(first, stop, tasks)
        if tasks is not None:
            self._given[len(self._calls)] = tasks
        self._calls.append((first, stop))
        self._replayed += 1
        return result

    def _make(self, first: int, stop: int, tasks: Array | None) -> Any:
        if not stop:
            if tasks is None and self._is_kept and _takes_tasks(self._optimizer):
                tasks = self._drawn(first)
            return self._optimizer.ask(first, **{} if tasks is None else {"tasks": tasks.copy()})
        known, ranked = self._agent._record, self.history.fitness(first, stop)
        if len(rows := first + np.flatnonzero(ranked > -np.inf)):
            fitness = self.problem.reward_sign * ranked[rows - first]
            self._optimizer.tell(known.tasks[rows], known.solutions[rows], fitness)

    def _drawn(self, n: int) -> Array:
        """Tasks for the next call. They follow from the calls before it, so no file holds them."""
        place, source = self._replayed, self.domain.tasks
        before = self._calls[place - 1] if place else ()
        rng = np.random.default_rng([self.domain.seed, place, *before])
        return source.in_own_units(source.draw(rng, n))

    def batch_size(self) -> int:
        return self._size

    def ask(self, n: int, tasks: Array | None) -> Batch:
        given = None if tasks is None else self.problem.task_bounds.from_unit(tasks)
        proposal, name = self._call(n, 0, given), self._agent.name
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
        calls, given = np.array(self._calls, np.int64), list(self._given.items())
        made_with = {"passes_size": self._passes_size, "is_kept": self._is_kept}
        return {"calls": calls, "given": given, **made_with}

    def restore(self, state: dict[str, Any]) -> None:
        self._calls = [tuple(call) for call in state["calls"].tolist()]
        self._given = dict(state.get("given", ()))
        self._passes_size = state.get("passes_size", False)
        had_size = not self._passes_size and self._own_settings.pop("batch_size", None)
        was_free = self._is_kept and not state.get("is_kept")
        self._is_kept &= not was_free
        if (had_size or was_free) and self._optimizer is not None:
            self._optimizer = self._new_optimizer()  # as it was made when the run began
