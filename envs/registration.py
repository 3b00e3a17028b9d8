"""Put problems into Gymnasium's registry."""

import copy
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import parse_env_id

from ptme_gym.core.errors import UsageError
from ptme_gym.problem.problem import Problem

_ENTRY_POINTS = {
    "entry_point": "ptme_gym.envs.problem_env:ProblemEnv",
    "vector_entry_point": "ptme_gym.envs.vector_env:ProblemVectorEnv",
}


def register_problem(env_id: str, problem: Problem) -> None:
    """Make ``gym.make(env_id)`` and ``gym.make_vec(env_id)`` give environments of a problem.

    Registering one of your own ids again replaces it, as happens when a notebook cell is re-run.

    Args:
        env_id: A Gymnasium id, such as "Mine-v0".
        problem: The problem.

    Raises:
        UsageError: The id is malformed, or belongs to another environment.

    Example:
        >>> register_problem("Mine-v0", Problem(lambda x, t: x[0], [(0, 1)], [(0, 1)]))
        >>> gym.make("Mine-v0").action_space
        Box(-1.0, 1.0, (1,), float32)
    """
    if not isinstance(problem, Problem):
        raise UsageError(f"register_problem takes a Problem, got {type(problem).__name__}.")
    try:
        parse_env_id(env_id)
    except (gym.error.Error, TypeError):
        raise UsageError(f"{env_id!r} is not a Gymnasium id: use one like 'Mine-v0'.") from None
    if env_id in gym.registry:
        if not callable(gym.registry[env_id].kwargs.get("problem")):
            raise UsageError(f"The id {env_id} is taken: choose another.")
        del gym.registry[env_id]
    named = copy.copy(problem)
    named.name = env_id
    register(env_id, lambda: named)  # Gymnasium deep-copies arguments, but not functions


def register(env_id: str, builder: Any) -> None:
    """Register what builds a problem. By ``module:name``, nothing loads before it is made."""
    gym.register(env_id, kwargs={"problem": builder}, **_ENTRY_POINTS)  # type: ignore[arg-type]
