"""Which spaces an environment may have, and the wrapper that mends each of the others."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds

ADAPTER_HINT = (
    "For an ordinary multi-step environment, build a problem with ptme_gym.episodic_problem()."
)
# Gymnasium's environments write "unknown" as the largest float. Nothing real is this large.
_UNBOUNDED = 1e30
# Tasks that fill less of a side than this are nearly all alike to a policy.
_LEAST_FILLED = 0.05

_WRAP = "Wrap it in gymnasium.wrappers."
_NARROW = {
    "observation": "TransformObservation(env, lambda obs: obs, Box(low, high)), with the range "
    "that its tasks really have.",
    "action": "TransformAction(env, lambda action: action, Box(low, high)), with the range to "
    "search.",
}
_FLATTEN = {
    "observation": "FlattenObservation(env).",
    "action": "TransformAction(env, lambda action: unflatten(env.action_space, action), "
    "flatten_space(env.action_space)), with those two functions from gymnasium.spaces.",
}
_WHOLE = {
    "observation": "TransformObservation(env, lambda obs: np.float32(obs).ravel(), "
    "Box(low, high)).",
    "action": "TransformAction with a function that rounds a Box action, or write a Problem with "
    "Integer bounds.",
}


def usable_bounds(name: str, kind: str, env: gym.Env[Any, Any]) -> Bounds:
    """The bounds of the "observation" or "action" space, which must be a bounded Box of floats."""
    space = getattr(env, f"{kind}_space")
    if isinstance(space, spaces.Dict | spaces.Tuple):
        mend = _FLATTEN[kind]
    elif not (isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        mend = _WHOLE[kind]
    elif max(float(np.abs(end).max()) for end in (space.low, space.high)) >= _UNBOUNDED:
        mend = _NARROW[kind]
    else:
        return Bounds.of_box(kind, space)
    hint = f"{_WRAP}{mend}"
    if may_take_steps(env):
        hint = f"{ADAPTER_HINT} If one step does end it: {hint}"
    raise UsageError(
        f"{name} needs bounded Box spaces of floats, but its {kind} space is {space}. {hint}"
    )


def may_take_steps(env: gym.Env[Any, Any]) -> bool:
    """Whether it is registered with a time limit, as multi-step environments are."""
    return ((env.spec and env.spec.max_episode_steps) or 1) > 1


def warn_if_loose(name: str, box: Bounds, observations: Array) -> None:
    """Warn of a box that is far wider than the tasks that an environment draws."""
    low, high = observations.min(axis=0), observations.max(axis=0)
    loose = (high > low) & (high - low < _LEAST_FILLED * box.width)
    if loose.any():
        side = loose.argmax()
        warnings.warn(
            f"{name} draws observation {side} from about {low[side]:.3g}..{high[side]:.3g}, but "
            f"its space says {box.low[side]:.3g}..{box.high[side]:.3g}, so agents can hardly tell "
            f"its tasks apart. {_WRAP}{_NARROW['observation']}",
            stacklevel=2,
        )
