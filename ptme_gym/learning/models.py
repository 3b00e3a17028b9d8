"""Someone else's model as a policy, shown the observations that it learnt on."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.scores.inference import PolicyTest, run_stepwise_test, run_test
from ptme_gym.spaces.bounds import Bounds

_HARMLESS_VEC_WRAPPERS = ("VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder")
_MEND = "Pass the environment with the wrappers that it learnt under: evaluate(model, wrapped_env)."
_LEARNT_ON_OTHERS = (
    "The model last saw observations outside this environment's, so it learnt on changed ones. "
    f"For VecNormalize, pass evaluate(model, VecNormalize.load(path, venv)). {_MEND}"
)


def model_test(model: Any, env: Any, problem: Any) -> Callable[..., PolicyTest]:
    """How to test anything with SB3's ``predict``, given an evaluator, a count and a scale."""
    trained_on, observations = (
        getattr(model, "env", None),
        getattr(model, "observation_space", None),
    )
    normalizers = [one for one in (*layers(env), *layers(trained_on)) if hasattr(one, "obs_rms")]
    normalizers = [one for one in normalizers if hasattr(one, "normalize_obs")]
    spaces = problem.gym_spaces
    shown = Scaled(model, normalizers[0].normalize_obs) if normalizers else model
    if hasattr(problem, "played_by") and observations == problem.step_observations:
        if not normalizers and _learnt_on_scaled(model, len(spaces.observation)):
            raise UsageError(_LEARNT_ON_OTHERS)
        _warn_of_wrappers(trained_on, env)
        return lambda evaluator, *rest: run_stepwise_test(evaluator, shown, *rest)
    for box in (spaces.observation, spaces.action):
        _require_same_space(getattr(model, f"{box.kind}_space", None), box)
    last = getattr(model, "_last_obs", None)
    if not normalizers and isinstance(last, np.ndarray):
        box = spaces.observation
        if box.outside(last.reshape(-1, len(box))).any():
            raise UsageError(_LEARNT_ON_OTHERS)
    _warn_of_wrappers(trained_on, env)

    def solve(tasks: Array) -> Array:
        actions, _ = shown.predict(spaces.observations(tasks), deterministic=True)
        return spaces.solutions(spaces.action.rows(actions, clip=True)[0], tasks)

    return lambda evaluator, *rest: run_test(evaluator, solve, *rest)


@dataclass(frozen=True)
class Scaled:
    """A model that is shown its observations through a function."""

    model: Any
    scale: Callable[[Array], Array]

    def predict(self, observation: Array, **options: Any) -> Any:
        return self.model.predict(self.scale(observation), **options)


def _learnt_on_scaled(model: Any, n_codes: int) -> bool:
    """Whether a step-by-step model's last observations were not the environment's own."""
    last, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if last is None or raw is None:
        return False
    if hasattr(model, "replay_buffer"):  # without scaling, its ``raw`` is from the step before
        return bool((np.abs(last[:, -n_codes:] - 0.5) > 0.5).any())
    return not np.array_equal(last, raw)


def layers(env: Any) -> Iterator[Any]:
    """An environment and all that it wraps; of a vector environment, the first copy."""
    while env is not None:
        yield env
        inside = getattr(env, "__dict__", {})
        env = inside["envs"][0] if "envs" in inside else inside.get("venv", inside.get("env"))


def without_normalizer(env: Any) -> Any:
    """What is inside SB3's wrappers: a vector environment, an episodic problem, or ``env``."""
    while type(env).__name__ in _HARMLESS_VEC_WRAPPERS:
        env = env.venv
    own = (one for one in layers(env) if type(one).__name__ not in ("DummyVecEnv", "Monitor"))
    return getattr(next(own, None), "__dict__", {}).get("episodic_problem", env)


def _warn_of_wrappers(trained_on: Any, env: Any) -> None:
    if missing := sorted(_changing_wrappers(trained_on) - _changing_wrappers(env)):
        warnings.warn(
            f"The model learnt under {', '.join(missing)}, which this test leaves out, so its "
            f"scores may be wrong. {_MEND}",
            stacklevel=4,
        )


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
