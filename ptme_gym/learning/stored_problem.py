"""A problem as an agent file keeps it: all but its fitness."""

import copy
import warnings
from functools import partial
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.kinds import Policy, restore_policy, store_policy
from ptme_gym.problem.problem import Problem
from ptme_gym.problem.start import Start
from ptme_gym.problem.task_sources import restored_source
from ptme_gym.spaces.gym_spaces import ANOTHER_PROBLEM, Spaces

# A start function cannot be stored, so a network imitates it on so many tasks.
_EXAMPLES = 4_096


def store_problem(problem: Problem, earlier: dict[str, Any] | None = None) -> dict[str, Any]:
    """The problem as arrays and JSON values. A run keeps the start of its ``earlier`` file."""
    return {
        "name": problem.name,
        "minimize": problem.minimize,
        "fitness_bounds": None if callable(problem.fitness_bounds) else problem.fitness_bounds,
        "spaces": problem.gym_spaces.to_json(),
        "outputs": problem.output_spec.to_json(),
        "output_units": problem.output_spec.units,
        "design_rules": problem.design_rules,
        "tasks": problem.task_source.state(),
        "meaning": dict(problem.meaning),
        "start": (earlier or {}).get("start") or _store_start(problem),
    }


def without_fitness(stored: dict[str, Any]) -> Problem:
    """The stored problem, to solve, export, ask and tell with."""
    tasks = stored.get("tasks")
    spaces = Spaces.from_json(stored["spaces"])
    options = {"minimize": stored["minimize"], "name": stored["name"], **stored.get("outputs", {})}
    options |= stored.get("design_rules", {})
    options["fitness_bounds"] = stored.get("fitness_bounds")  # the reward follows from them
    problem = Problem(
        None, spaces.solution, spaces.task, units=stored.get("output_units"), **options
    )
    problem.gym_spaces, problem.meaning = spaces, stored.get("meaning", {})
    if tasks:
        problem.task_source = restored_source(spaces.task, **tasks)
    return _with_start(problem, stored.get("start"))


def as_stored(problem: Problem, stored: dict[str, Any], owner: str) -> Problem:
    """The user's problem if it is the stored one, with the start that the search builds on."""
    Spaces.from_json(stored["spaces"]).require_same(problem.gym_spaces, owner)
    if problem.minimize != stored["minimize"]:
        raise UsageError(f"{owner} learnt with minimize={stored['minimize']}. {ANOTHER_PROBLEM}")
    if (outputs := stored.get("outputs", {})) != problem.output_spec.to_json():
        raise UsageError(
            f"{owner} has {outputs or 'no objective and constraints'}, but this problem has "
            f"{problem.output_spec.to_json() or 'none'}. {ANOTHER_PROBLEM}"
        )
    if (rules := stored.get("design_rules", {})) != problem.design_rules:
        raise UsageError(
            f"{owner} has {rules or 'no shared values and tolerances'}, but this problem has "
            f"{problem.design_rules or 'none'}. {ANOTHER_PROBLEM}"
        )
    # Formats 1 and 2 have no meaning, and their episodes ran with the defaults of then.
    if "meaning" in stored or hasattr(problem, "controller"):
        problem = problem.with_meaning(stored.get("meaning", {}))
    if _is_same(problem.head_start, stored.get("start")):
        return problem
    warnings.warn(
        f"{problem.name} has another start than the agent was made with, and the agent keeps "
        "its own. To search from the new one, make a new agent and tell it the old evaluations.",
        stacklevel=3,
    )
    return _with_start(copy.copy(problem), stored.get("start"))


def _store_start(problem: Problem) -> dict[str, Any] | None:
    if (start := problem.head_start) is None:
        return None
    stored = {"spread": start.spread, "signature": start.signature}
    if start.constant:
        return {**stored, "solution": start.given}
    tasks = problem.task_source.draw(np.random.default_rng(0), _EXAMPLES)
    return {**stored, "network": store_policy(fit_policy(tasks, start.solutions(tasks)))}


def _with_start(problem: Problem, stored: dict[str, Any] | None) -> Problem:
    problem.head_start, spaces = None, problem.gym_spaces
    if stored:
        given = stored.get("solution")
        if given is None:
            given = partial(_imitate, restore_policy(stored["network"]), spaces)
        problem.head_start = Start(given, stored["spread"], spaces.task, spaces.solution)
    return problem


def _is_same(start: Start | None, stored: dict[str, Any] | None) -> bool:
    if start is None or stored is None:
        return start is stored
    alike = start.spread == stored["spread"] and start.signature.shape == stored["signature"].shape
    return alike and np.allclose(start.signature, stored["signature"])


def _imitate(network: Policy, spaces: Spaces, tasks: Array) -> Array:
    return spaces.solution.from_unit(network(spaces.task.to_unit(tasks)))
