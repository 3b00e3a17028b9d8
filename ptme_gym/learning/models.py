"""Someone else's model as a policy, shown the observations that it learnt on."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

_HARMLESS_VEC_WRAPPERS = ("VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder")
_MEND = "Pass the environment with the wrappers that it learnt under: evaluate(model, wrapped_env)."


def model_solver(model: Any, env: Any, spaces: Spaces) -> Callable[[Array], Array]:
    """The function from tasks to solutions of anything with SB3's ``predict``."""
    trained_on = getattr(model, "env", None)
    for box in (spaces.observation, spaces.action):
        _require_same_space(getattr(model, f"{box.kind}_space", None), box)
    normalizers = [one for one in (*layers(env), *layers(trained_on)) if hasattr(one, "obs_rms")]
    normalizers = [one for one in normalizers if hasattr(one, "normalize_obs")]
    last = getattr(model, "_last_obs", None)
    if not normalizers and isinstance(last, np.ndarray):
        box = spaces.observation
        if box.outside(last.reshape(-1, len(box))).any():
            raise UsageError(
                "The model last saw observations outside this environment's, so it learnt on "
                "changed ones. For VecNormalize, pass evaluate(model, VecNormalize.load(path, "
                f"venv)). {_MEND}"
            )
    if missing := sorted(_changing_wrappers(trained_on) - _changing_wrappers(env)):
        warnings.warn(
            f"The model learnt under {', '.join(missing)}, which this test leaves out, so its "
            f"scores may be wrong. {_MEND}",
            stacklevel=3,
        )

    def solve(tasks: Array) -> Array:
        observations = spaces.observations(tasks)
        if normalizers:
            observations = normalizers[0].normalize_obs(observations)
        actions, _ = model.predict(observations, deterministic=True)
        return spaces.solutions(spaces.action.rows(actions, clip=True)[0])

    return solve


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps; of a vector environment, the first copy."""
    while env is not None:
        yield env
        inside = getattr(env, "__dict__", {})
        env = inside["envs"][0] if "envs" in inside else inside.get("venv", inside.get("env"))


def without_normalizer(env: Any) -> Any:
    """The vector environment inside SB3's wrappers, or ``env`` itself."""
    while type(env).__name__ in _HARMLESS_VEC_WRAPPERS:
        env = env.venv
    return env


def _changing_wrappers(env: Any) -> set[str]:
    return {
        type(layer).__name__
        for layer in layers(env)
        if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper)
        or (
            "venv" in getattr(layer, "__dict__", {})
            and type(layer).__name__ not in _HARMLESS_VEC_WRAPPERS
        )
    }


def _require_same_space(space: Any, box: Bounds) -> None:
    if not isinstance(space, gym.Space):
        return
    ours = box.box()
    same = isinstance(space, gym.spaces.Box) and space.shape == ours.shape
    for end in ("low", "high") if same else ():
        same = same and np.allclose(getattr(space, end), getattr(ours, end), atol=0)
    if not same:
        raise UsageError(
            f"The model's {box.kind} space is {space}, but the environment's is {ours}. {_MEND} "
            "For an agent of ptme-gym, pass the agent and not its model."
        )
