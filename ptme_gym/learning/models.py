"""Someone else's model as a policy, which sees and acts as it did when it learnt."""

import copy
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.problem.foreign import EnvProblem, as_problem, layers, own_problem
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.inference import PolicyTest, run_stepwise_test, run_test
from ptme_gym.spaces.bounds import Bounds

# Layers that change no observation, action or reward. SB3's go by name, so that it stays unloaded.
_WATCHERS = {
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "RecordVideo", "Monitor"),
    *("SyncVectorEnv", "DummyVecEnv", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    "VecNormalize",  # a test applies its statistics itself
}
# These change what a model learns, but not how it acts.
_FOR_TRAINING = gym.RewardWrapper, gym.wrappers.NormalizeReward, gym.wrappers.TimeLimit
_MEND = "Pass the environment with the wrappers that it learnt under: evaluate(model, wrapped_env)."
_LEARNT_ON_OTHERS = (
    "The model last saw observations outside this environment's, so it learnt on changed ones. "
    f"For VecNormalize, pass evaluate(model, VecNormalize.load(path, venv)). {_MEND}"
)


def tested_problem(env: Any, *, of_model: bool) -> Problem:
    """The problem that a test on ``env`` scores.

    The wrappers of one of our environments are a part of a model. To an agent they are a part of
    the problem, unless they only watch.
    """
    inner = env.env if isinstance(env, EnvProblem) else env
    for layer in layers(inner):
        if problem := own_problem(layer):
            return problem
        if type(layer).__name__ not in _WATCHERS and not (of_model and _is_wrapper(layer)):
            break
    while hasattr(env, "venv") and type(env).__name__ in _WATCHERS:
        env = env.venv
    return as_problem(env)


def model_test(model: Any, env: Any, problem: Any) -> Callable[..., PolicyTest]:
    """How to test anything with SB3's ``predict``, given an evaluator, a count and a scale."""
    trained_on = getattr(model, "env", None)
    every_layer = [*layers(env), *layers(trained_on)]
    normalizer = next((one for one in every_layer if hasattr(one, "normalize_obs")), None)
    shown = Scaled(model, normalizer.normalize_obs) if normalizer else model
    wrappers = _wrappers(env, trained_on, problem)
    inner = wrappers[-1].env if wrappers else model
    if player := _step_player(shown, wrappers, inner, problem):
        if not normalizer and _learnt_on_scaled(model):
            raise UsageError(_LEARNT_ON_OTHERS)
        return lambda evaluator, *rest: run_stepwise_test(evaluator, player, *rest)

    spaces = problem.gym_spaces
    for box in (spaces.observation, spaces.action):
        if not _has_space(inner, box):
            raise UsageError(
                f"The model's {box.kind} space is {getattr(inner, f'{box.kind}_space')}, but the "
                f"environment's is {box.box()}. {_MEND} For an agent of ptme-gym, pass the agent "
                "and not its model."
            )
    if not (normalizer or wrappers) and _saw_outside(model, spaces.observation):
        raise UsageError(_LEARNT_ON_OTHERS)

    def solve(tasks: Array) -> Array:
        if wrappers:
            actions = _Stage(problem).actions(Wrapped(shown, wrappers), tasks)
        else:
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


def without_task(model: Any, size: int) -> Scaled:
    """A model that is shown only the environment's own ``size`` values of each observation."""
    return Scaled(model, lambda observations: observations[..., :size])


class Remembering:
    """A model's deterministic actions in one episode, through which a recurrent one has a state."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self._memory: dict[str, Any] = {}

    def __call__(self, observation: Any) -> Array:
        action, state = self._model.predict(observation, deterministic=True, **self._memory)
        if state is not None:
            self._memory["state"] = state
        return action


@dataclass(frozen=True)
class Wrapped:
    """A model, and the wrappers through which it sees and acts, from the outermost in."""

    model: Any
    wrappers: list[Any]
    #: Whether the wrappers are those of a ``make_env()`` that shows the task.
    observes_task: bool = False

    def around(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """``env`` in copies of the wrappers, whose statistics stand still."""
        for wrapper in reversed(self.wrappers):
            replaced = {id(layer): env for layer in layers(wrapper.env)}
            env = copy.deepcopy(wrapper, replaced | {id(wrapper.unwrapped): env.unwrapped})
            if hasattr(env, "update_running_mean"):
                env.update_running_mean = False
        return env


class _Acted(BaseException):
    """Ends a step at the action. No wrapper takes it for an error."""


class _Stage(gym.Env[Array, Array]):
    """Stands in for a one-step environment, to learn what actions reach it. It evaluates none."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.observation_space = problem.gym_spaces.observation.box()
        self.action_space = problem.gym_spaces.action.box()

    def actions(self, player: Wrapped, tasks: Array) -> Array:
        env = player.around(self)
        self._actions: list[Array] = []
        for row, self._task in enumerate(tasks):
            observation, _ = env.reset(seed=row)
            with suppress(_Acted):
                env.step(player.model.predict(observation, deterministic=True)[0])
                raise UsageError("A wrapper takes several steps for one action, which no test can.")
        return np.array(self._actions)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        super().reset(seed=seed)
        return self.problem.gym_spaces.observations(self._task)[0], {"task": self._task.copy()}

    def step(self, action: Array) -> NoReturn:
        self._actions.append(action)
        raise _Acted


def _is_wrapper(layer: Any) -> bool:
    return isinstance(layer, gym.Wrapper)


def _changing(env: Any) -> list[Any]:
    """The wrappers that may change how a model acts, down to any environment of ours."""
    outer = takewhile(lambda layer: own_problem(layer) is None, layers(env))
    return [
        layer
        for layer in outer
        if _is_wrapper(layer) or "venv" in getattr(layer, "__dict__", {})
        if type(layer).__name__ not in _WATCHERS and not isinstance(layer, _FOR_TRAINING)
    ]


def _wrappers(env: Any, trained_on: Any, problem: Any) -> list[Any]:
    """Those to put around the problem: the model's own that ``env`` lacks, and then ``env``'s."""
    given, within = _changing(env), []
    if isinstance(problem, EnvProblem):
        given, within = [], _changing(problem.env)
    elif hasattr(problem, "episodes") and not any(map(own_problem, layers(trained_on))):
        within = _changing(problem.episodes.simulator.session.env)
    present = Counter(map(type, given + within))
    for wrapper in reversed(_changing(trained_on)):
        present[type(wrapper)] -= 1
        if present[type(wrapper)] < 0:
            given.insert(0, wrapper)
    if names := [type(wrapper).__name__ for wrapper in given if not _is_wrapper(wrapper)]:
        raise UsageError(
            f"The model learnt under {', '.join(names)}, which a test cannot apply. Use a "
            "Gymnasium wrapper in its place, such as FrameStackObservation for VecFrameStack."
        )
    return given


def _step_player(model: Any, wrappers: list[Any], inner: Any, problem: Any) -> Any:
    """What plays an episodic problem's episodes, if ``inner`` has the spaces of their steps."""
    if not hasattr(problem, "episodes"):
        return None
    own, spaces = problem.episodes.network.observations, problem.gym_spaces
    seen = getattr(inner, "observation_space", None)
    if seen == problem.step_observations:
        return Wrapped(model, wrappers, observes_task=True) if wrappers else model
    if _has_space(inner, spaces.observation) and _has_space(inner, spaces.action):
        return None
    if seen == own.box and not wrappers:
        return without_task(model, own.box.shape[0])
    return Wrapped(model, wrappers) if seen == own.space else None


def _learnt_on_scaled(model: Any) -> bool:
    """Whether a step-by-step model's last observations were not the environment's own."""
    last, raw = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if not (isinstance(last, np.ndarray) and isinstance(raw, np.ndarray)):
        return False
    if hasattr(model, "replay_buffer"):  # without scaling, its ``raw`` is from the step before
        space = model.observation_space
        is_unit = (space.low == 0) & (space.high == 1)  # as the task is
        return bool((np.abs(last[:, is_unit] - 0.5) > 0.5).any())
    return not np.array_equal(last, raw)


def _saw_outside(model: Any, box: Bounds) -> bool:
    last = getattr(model, "_last_obs", None)
    return isinstance(last, np.ndarray) and bool(box.outside(last.reshape(-1, len(box))).any())


def _has_space(owner: Any, box: Bounds) -> bool:
    """Whether a model or an environment has that observation or action space, or states none."""
    space, ours = getattr(owner, f"{box.kind}_space", None), box.box()
    if not isinstance(space, gym.spaces.Box) or space.shape != ours.shape:
        return not isinstance(space, gym.Space)
    return np.allclose([space.low, space.high], [ours.low, ours.high], atol=0)
