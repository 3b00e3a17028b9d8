"""A start as an agent file keeps it. A function cannot be stored, so a network imitates it."""

import copy
import warnings
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Policy
from ptme_gym.problem.problem import Problem
from ptme_gym.problem.start import Start
from ptme_gym.spaces.gym_spaces import Spaces

_EXAMPLES = 4_096


def store_start(problem: Problem) -> dict[str, Any] | None:
    """The start as arrays and JSON values."""
    if (start := problem.head_start) is None:
        return None
    stored = {"spread": start.spread, "signature": start.signature}
    if start.constant:
        return {**stored, "solution": start.given}
    tasks = np.random.default_rng(0).random((_EXAMPLES, problem.task_bounds.dim))
    return {**stored, "network": asdict(fit_policy(tasks, start.solutions(tasks)))}


def with_stored_start(problem: Problem, stored: dict[str, Any] | None, *, warn: bool) -> Problem:
    """The problem if it has that start, and else a copy that does. A search builds on its start."""
    if _is_same(problem.head_start, stored):
        return problem
    if warn:
        warnings.warn(
            f"{problem.name} has another start than the agent was made with, and the agent keeps "
            "its own. To search from the new one, make a new agent and tell it the old "
            "evaluations.",
            stacklevel=3,
        )
    twin = copy.copy(problem)
    twin.head_start = None
    if stored:
        given = stored.get("solution")
        if given is None:
            given = partial(_imitate, Policy(**stored["network"]), problem.gym_spaces)
        twin.head_start = Start(given, stored["spread"], twin.task_bounds, twin.solution_bounds)
    return twin


def _is_same(start: Start | None, stored: dict[str, Any] | None) -> bool:
    if start is None or stored is None:
        return start is stored
    alike = start.spread == stored["spread"] and start.signature.shape == stored["signature"].shape
    return alike and np.allclose(start.signature, stored["signature"])


def _imitate(network: Policy, spaces: Spaces, tasks: Array) -> Array:
    return spaces.solution.from_unit(network(spaces.task.to_unit(tasks)))
