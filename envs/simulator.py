"""A user's environment: how it is made, and how each episode comes to run on its task."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.naming import parameters_of
from ptme_gym.problem.foreign import layers, make_env
from ptme_gym.spaces.bounds import Bounds

#: Where an episode is cut off if neither the problem nor the environment states a limit. It is
#: above the minutes of a day and the hours of a year, after which many end by themselves.
LAST_RESORT_STEPS = 10_000

SetTask = Callable[..., None]
ResetOptions = Mapping[str, Any] | Callable[[dict[str, Any]], Mapping[str, Any]]
EnvSource = str | Callable[..., gym.Env[Any, Any]]


@dataclass
class Simulator:
    """All that it takes to run a user's environment. Each process has its own ``session``."""

    source: Any
    tasks: Bounds
    set_task: SetTask | None
    reset_options: ResetOptions | None
    #: None if nothing states a limit.
    max_steps: int | None
    env_kwargs: Mapping[str, Any] = field(default_factory=dict)
    reuse_env: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.env_kwargs, Mapping):
            raise UsageError(f"env_kwargs must be a dict of arguments, got {self.env_kwargs!r}.")
        if self.set_task is not None and not callable(self.set_task):
            raise UsageError(f"set_task must be a function of (env, task), got {self.set_task!r}.")
        self._gives_wrapped = "wrapped" in parameters_of(self.set_task)
        options = self.reset_options
        if not (options is None or isinstance(options, Mapping) or _takes(options, {})):
            raise UsageError(
                f"reset_options must be a dict, or a function from a task to one, got {options!r}."
            )
        if not (isinstance(self.source, str | EnvSpec) or callable(self.source)):
            raise UsageError("env must be an id, or a function that makes the environment.")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "session"}

    @cached_property
    def session(self) -> "Session":
        """Where this process evaluates."""
        return Session(self, self.make)

    @property
    def renews(self) -> bool:
        """Whether each episode gets a new environment, since ``set_task`` may build on the last."""
        return self.set_task is not None and not self.reuse_env

    @property
    def step_limit(self) -> int:
        """The most steps that an episode can have."""
        return self.max_steps or LAST_RESORT_STEPS

    def make(self, **arguments: Any) -> gym.Env[Any, Any]:
        """A new environment, whose wrappers keep their statistics as they are."""
        given = {**self.env_kwargs, **arguments}
        if isinstance(self.source, str | EnvSpec):
            env = self._make_registered(given)
            if not arguments and isinstance(self.source, str):
                self.source = env.spec or self.source  # a worker may not have the id registered
        elif given and not _takes(self.source, **given):
            raise UsageError(
                f"The function that makes the environment does not take {', '.join(given)}: "
                "give it **arguments, and pass those on."
            )
        elif not isinstance(env := self.source(**given), gym.Env):
            raise UsageError(f"env must make one Gymnasium environment, but it made {env!r:.80}.")
        for layer in layers(env):
            if hasattr(layer, "update_running_mean"):
                layer.update_running_mean = False
        return env

    def _make_registered(self, arguments: dict[str, Any]) -> gym.Env[Any, Any]:
        make: Any = make_env if isinstance(self.source, str) else gym.make
        try:
            return make(self.source, **arguments)
        except TypeError as error:
            if not arguments:
                raise
            cause = str(error).partition(" was raised")[0]
            raise UsageError(f"The environment refuses its arguments: {cause}.") from None

    @contextmanager
    def vector_session(self, count: int) -> Iterator["Session"]:
        """In a vector environment of the id's own kind, whose task is a batch."""
        session = Session(
            self, lambda: gym.make_vec(self.source, count, "vector_entry_point", **self.env_kwargs)
        )
        try:
            yield session
        finally:
            session.env.close()

    def own_limit(self) -> int | None:
        """The environment's time limit, if it states one."""
        parts = [*layers(self.session.env)]
        limits = [getattr(part, "_max_episode_steps", None) for part in parts]
        limits.append(getattr(parts[0].spec, "max_episode_steps", None))
        return next((int(limit) for limit in limits if limit), None)

    def require_attributes(self) -> None:
        """Refuse a task name that has to be an attribute, but is none."""
        env = self.session.env
        for name in () if self.set_task or callable(self.reset_options) else self.tasks.names:
            if _owner(env, name) is None:
                known = [key for layer in layers(env) for key in vars(layer) if key[0] != "_"]
                raise unknown_name("attribute of the environment or its wrappers", name, known)

    def options(self, task: Array) -> dict[str, Any]:
        """What ``reset`` is given on a task."""
        options = self.reset_options or {}
        if callable(options) and not isinstance(
            options := options(self.tasks.named(task)), Mapping
        ):
            raise UsageError(f"reset_options must return a dict, got {options!r:.80}.")
        return dict(options)

    def apply(self, env: Any, task: Array) -> list[tuple[Any, str]]:
        """Set a task. Return the attributes that now hold it, each with its owner."""
        values = self.tasks.named(task)
        if self.set_task is None:
            owners = ((_owner(env, name), name) for name in values)
            places = [(owner, name) for owner, name in owners if owner is not None]
            for owner, name in places:
                setattr(owner, name, values[name])
            return places
        before = [(layer, dict(vars(layer))) for layer in layers(env)]
        self.set_task(env.unwrapped, values, **{"wrapped": env} if self._gives_wrapped else {})
        return [
            (layer, name)
            for layer, old in before
            for name, value in vars(layer).items()
            if name not in old or old[name] is not value
        ]


class Session:
    """Runs episodes one after another, each on its own task and within the limit on steps."""

    def __init__(self, simulator: Simulator, make: Callable[[], Any], env: Any = None) -> None:
        self._simulator, self._make = simulator, make
        self.env = make() if env is None else env
        self._task: Array | None = None
        self._places: list[tuple[Any, str]] = []
        self._n_steps = 0

    def begin(self, task: Array, seed: int) -> tuple[Any, dict[str, Any]]:
        """Begin an episode on a task."""
        self.set_task(task, seed)
        return self.reset(seed)

    def set_task(self, task: Array, seed: int | None = None) -> None:
        """Prepare the environment for a task. ``seed`` is that of the episode to come."""
        if self._task is None:
            self._warm_up(task, seed)
        elif self._simulator.renews:
            generator = self.env.np_random
            self._renew()
            self._warm_up(task, seed)
            self.env.np_random = generator
        self._task = task
        self._places = self._simulator.apply(self.env, task)

    def reset(
        self, seed: int | None, options: Mapping[str, Any] = {}
    ) -> tuple[Any, dict[str, Any]]:
        """Reset on the task that was set last, with more options than the problem's."""
        assert self._task is not None
        self._n_steps = 0
        options = {**self._simulator.options(self._task), **options}
        with _kept_from_wrappers(self.env.unwrapped, self._places):
            return self.env.reset(seed=seed, options=options or None)

    def step(self, action: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """The environment's, and truncated at the limit."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self._n_steps += 1
        if self._n_steps >= self._simulator.step_limit:
            if self._simulator.max_steps is None and not np.all(terminated | truncated):
                warnings.warn(
                    f"The environment states no time limit, and an episode was cut off after "
                    f"{LAST_RESORT_STEPS:,} steps. Give episodic_problem a max_steps.",
                    stacklevel=1,
                )
            truncated = truncated | True
        return observation, reward, terminated, truncated, info

    def _warm_up(self, task: Array, seed: int | None) -> None:
        """Get the first reset over with, in which some environments set their own defaults."""
        options = self._simulator.options(task)
        try:
            self.env.reset(seed=seed, options=options or None)
        except Exception:  # it needs its task first. Any other fault shows at the episode's reset.
            self._renew()

    def _renew(self) -> None:
        old, self.env = self.env, self._make()
        if old.unwrapped is not self.env.unwrapped:  # the user's function may have only the one
            old.close()


@contextmanager
def _kept_from_wrappers(inner: Any, places: list[tuple[Any, str]]) -> Iterator[None]:
    """Undo what wrappers write to these attributes during a reset, before and after ``inner``'s.

    What ``inner`` writes there stays, since that may be its start state.
    """
    values = [getattr(*place) for place in places]
    own_reset, was_own = inner.reset, "reset" in vars(inner)

    def restore() -> None:
        for (owner, name), value in zip(places, values, strict=True):
            if getattr(owner, name, None) is not value:
                setattr(owner, name, value)

    @wraps(own_reset)
    def reset(*arguments: Any, **keywords: Any) -> Any:
        restore()
        result = own_reset(*arguments, **keywords)
        values[:] = [getattr(*place, None) for place in places]
        return result

    inner.reset = reset
    try:
        yield
    finally:
        del inner.reset
        if was_own:
            inner.reset = own_reset
    restore()


def _owner(env: Any, name: str) -> Any:
    """The innermost of an environment and its wrappers that has an attribute, or None."""
    inside_out = (env.unwrapped, *[*layers(env)][::-1])
    return next((layer for layer in inside_out if hasattr(layer, name)), None)


def _takes(function: Any, /, *arguments: Any, **keywords: Any) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **keywords)
    except TypeError:
        return False
    except ValueError:  # a built-in such as dict has no signature
        pass
    return True
