"""An ordinary multi-step Gymnasium environment as a parametric-task problem."""

import copy
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box

from ptme_gym.core.checks import MAX_SOLUTION_DIM, Array, check_bool, check_float, check_int
from ptme_gym.core.errors import UsageError
from ptme_gym.core.naming import plain
from ptme_gym.envs.controller import Architecture, Controller
from ptme_gym.envs.episodes import Episodes, ModelEpisodes, WrappedEpisodes
from ptme_gym.envs.episodic_trials import Trials
from ptme_gym.envs.simulator import EnvSource, ResetOptions, SetTask, Simulator
from ptme_gym.envs.task_wrapper import TaskWrapper
from ptme_gym.learning.models import Wrapped
from ptme_gym.problem.problem import Problem
from ptme_gym.problem.start import DEFAULT_SPREAD, MIN_SPREAD
from ptme_gym.spaces.bounds import Bounds, BoundsLike

# The smallest factors that still leave a box, and a return, something other than zero.
_MIN_WEIGHT_BOUND = 1e-12
_MIN_REWARD_SCALE = 1e-300
# Statistics that are measured again on another machine differ in their last digits.
_STORED_DIGITS = 3
_SAME_SCALE = 10.0**-_STORED_DIGITS
# How far the first steps from a silent controller move an output of -1..1. Steps that ignore the
# number of inputs saturate the actions: Ant, with 105, then ends far below standing still.
_FIRST_OUTPUT_STEP = 0.4
# Files of formats 1 to 3 do not say how their episodes ran. These were the defaults then.
_EARLIER_MAX_STEPS, _EARLIER_VARY = 1_000, False


class EpisodicProblem(Problem):
    """What ``episodic_problem`` returns.

    Attributes:
        observation_statistics: The ``(mean, deviation)`` that standardise observations, or None.
        setup_steps: How many steps of the environment it took to define the problem.
    """

    def __init__(
        self,
        episodes: Episodes,
        earlier_settings: dict[str, Any],
        weight_bound: float,
        setup_steps: int,
        **options: Any,
    ) -> None:
        """``earlier_settings`` are the ``_settings`` that the same arguments gave up to 0.3."""
        super().__init__(
            episodes.batch_return if options["vectorized"] else episodes.mean_return,
            dict.fromkeys(episodes.network.names, (-weight_bound, weight_bound)),
            episodes.simulator.tasks,
            **options,
        )
        self.setup_steps = setup_steps
        self._earlier_settings = earlier_settings
        self._use(episodes)

    def _use(self, episodes: Episodes) -> None:
        network = episodes.network
        self.episodes = episodes
        self.fitness_function = episodes.batch_return if self.vectorized else episodes.mean_return
        self.observation_statistics = network.statistics
        #: What a folder of results records, so that it never mixes two meanings of the weights.
        self.instance = _instance(episodes, self._earlier_settings)
        self.meaning = {
            "actions": network.action_ends,
            "standardize": network.statistics and np.array(network.statistics),
            "action_kind": network.action_kind,
            "legend": network.legend,
            "observations": network.observations.layout,
            "episodes": _settings(episodes),
        }

    def with_meaning(self, stored: Mapping[str, Any]) -> Self:
        """This problem, or a copy with the scaling and the episodes that a stored agent had."""
        twin, settings = self.with_controllers(stored), stored.get("episodes")
        settings = settings or self._earlier_settings
        if settings == self.meaning["episodes"]:
            return twin
        warnings.warn(
            f"The agent learnt with max_steps={settings['max_steps']} and vary_start_states="
            f"{settings['vary_start_states']}, unlike {self.name}, and keeps those. To test it on "
            "this problem's episodes, use evaluate(agent, problem).",
            stacklevel=3,
        )
        simulator = replace(self.episodes.simulator, max_steps=settings["max_steps"])
        varies = settings["vary_start_states"]
        return twin._with(replace(twin.episodes, simulator=simulator, vary_start_states=varies))  # noqa: SLF001

    def with_controllers(self, stored: Mapping[str, Any]) -> Self:
        """This problem, or a copy that scales observations as an agent's problem does."""
        if not stored:  # an earlier release wrote the file
            return self
        if stored.get("observations", self.meaning["observations"]) != self.meaning["observations"]:
            raise UsageError(
                f"The agent's controllers observe {stored['observations']}, but {self.name} shows "
                f"{self.meaning['observations']}. Pass the problem that it learnt on."
            )
        if not np.array_equal(stored.get("actions", ()), self.meaning["actions"]):
            raise UsageError(
                f"The agent's controllers were not made for the actions of {self.name}, "
                f"{self.episodes.network.action_space}. Pass the problem that it learnt on."
            )
        theirs, ours = stored["standardize"], self.meaning["standardize"]
        if np.array_equal(theirs, ours):
            return self
        if theirs is None or ours is None or (abs(theirs - ours) > _SAME_SCALE * ours[1]).any():
            warnings.warn(
                f"{self.name} scales observations differently from the problem that the agent "
                "learnt on, and the agent keeps its own scaling. Take its controllers from "
                "agent.problem.controller(...).",
                stacklevel=3,
            )
        network = copy.copy(self.episodes.network)
        network.statistics = None
        if theirs is not None:
            network.standardize(theirs)
        return self._with(replace(self.episodes, network=network))

    def _with(self, episodes: Episodes) -> Self:
        twin = copy.copy(self)
        twin.vectorized &= not isinstance(episodes, WrappedEpisodes)
        twin._use(episodes)  # noqa: SLF001
        return twin

    @property
    def step_observations(self) -> Box:
        """The observation space of ``make_env()``: the environment's, flat, and then the task."""
        own, task = self.episodes.network.observations.box, self.gym_spaces.observation
        dtype: Any = np.result_type(own.dtype, np.float32)
        low, high = np.append(own.low, task.low), np.append(own.high, task.high)
        return Box(low.astype(dtype), high.astype(dtype), dtype=dtype)

    def played_by(self, model: Any) -> Self:
        """A copy whose fitness ignores the solution, and lets a model of ``make_env()`` act."""
        parts = vars(self.episodes)
        if isinstance(model, Wrapped):
            return self._with(WrappedEpisodes(**parts, player=model, make_env=self.make_env))
        return self._with(ModelEpisodes(**parts, model=model, spaces=self.gym_spaces))

    def controller(self, solution: Any) -> Controller:
        """The controller with a solution's weights: ``problem.controller(agent.solve(task))``."""
        if hasattr(solution, "solve"):
            raise UsageError("controller() takes a solution: pass agent.solve(task).")
        return Controller(self.episodes.network, self.solution_bounds.one(solution, clip=True))

    def make_env(
        self, task: Any = None, *, observe_task: bool | None = None, **arguments: Any
    ) -> gym.Env[Any, Any]:
        """A new copy of the original environment, with a task set and this problem's step limit.

        Without a task, each reset draws one, unless ``options={"task": ...}`` names it. The
        observation is then flat and ends with the task, scaled to 0..1. With a task, or with
        ``observe_task=False``, it is the environment's own.

        ``arguments``, such as ``render_mode``, go to ``gym.make`` or to the function that makes it.
        """
        task = None if task is None else self.task_bounds.one(task)
        observe_task = task is None if observe_task is None else observe_task
        check_bool("observe_task", observe_task)
        env = self.episodes.simulator.make(**arguments)
        mode, modes = arguments.get("render_mode"), env.metadata.get("render_modes", [])
        if mode is not None and mode not in modes:
            env.close()
            raise UsageError(
                f"{self.name} cannot render as {mode!r}. Its environment's "
                f"render_modes are {modes}."
            )
        return TaskWrapper(env, self, task, observe_task, arguments)


def episodic_problem(
    env: EnvSource,
    task_bounds: BoundsLike,
    set_task: SetTask | None = None,
    *,
    weight_bound: float = 1.0,
    n_episodes: int = 1,
    max_steps: int | None = None,
    reward_scale: float = 1.0,
    reset_options: ResetOptions | None = None,
    vectorized: bool = False,
    standardize: bool | tuple[Array, Array] = False,
    hidden_units: int = 0,
    vary_start_states: bool | None = None,
    check_env: bool = True,
    env_kwargs: Mapping[str, Any] | None = None,
    reuse_env: bool = False,
    **options: Any,
) -> EpisodicProblem:
    """A problem whose task sets an environment's physics and whose solution is a controller.

    The fitness is the mean return.

    Args:
        env: An id, or a function that makes the environment. Observations are a Box or Discrete,
            or a Dict or Tuple of those. Actions are a bounded Box or Discrete.
        task_bounds: ``{name: (low, high)}`` of the physical parameters.
        set_task: ``set_task(env.unwrapped, {name: value})``, called before each episode, on
            a new environment. If it has an argument named ``wrapped``, that is the environment
            with its wrappers. By default the attributes of those names are set, in the environment
            or a wrapper.
        weight_bound: Each weight and bias of the controller lies within plus or minus this.
        n_episodes: How many episodes one evaluation averages.
        max_steps: Where an episode is cut off if the environment has not ended it. By default at
            the environment's own time limit, and after 10,000 steps if it states none.
        reward_scale: A factor on the return.
        reset_options: Passed to ``reset``: a dict, or a function from ``{name: value}`` to one.
        vectorized: Run a batch at once in the id's own vector environment. ``set_task`` then gets
            arrays, and ``reset_options`` should give every row the same start.
        standardize: The ``(mean, deviation)`` of the observed values, by which the controller
            standardises them. True measures those now, in 20 episodes of random actions.
        hidden_units: The width of a tanh layer in the controller. With 0 it is linear.
        vary_start_states: Give each episode a seed of its own, which follows from the run's.
            That is the default. With False, episode k of every evaluation has seed k.
        check_env: Try the environment now, and warn of a task without effect and of noise that
            misleads. That takes two steps for each task dimension and up to six more, and up to
            three episodes for a dimension that shows no effect in its two steps.
        env_kwargs: Arguments for ``gym.make``, or for the function that makes the environment.
        reuse_env: Call ``set_task`` on the same environment again and again. That is faster, and
            right if it sets every value from constants.
        options: Passed to ``Problem``, such as ``fitness_bounds`` and ``name``. ``start="zero"``
            starts every agent at a controller whose outputs are all zero. Its ``start_spread``
            is by default smaller, the more inputs a unit has.

    Returns:
        A ``Problem`` that also has ``controller(solution)`` and ``make_env(task)``.

    Raises:
        UsageError: The environment's spaces do not suit a controller, a task names no attribute,
            or an argument cannot be used.

    Example:
        >>> problem = episodic_problem("Pendulum-v1", {"g": (5.0, 15.0)}, max_steps=20)
        >>> problem.solution_bounds.names
        ('weight_0_0', 'weight_0_1', 'weight_0_2', 'bias_0')
        >>> problem.make_env({"g": 9.8}).unwrapped.g
        9.8
    """
    for option in ("named", "objective", "constraints"):
        if options.get(option):
            raise UsageError(f"An episodic problem's fitness is its return: leave out {option}.")
    bound = check_float("weight_bound", weight_bound, _MIN_WEIGHT_BOUND)
    n_episodes = check_int("n_episodes", n_episodes)
    max_steps = None if max_steps is None else check_int("max_steps", max_steps)
    reward_scale = check_float("reward_scale", reward_scale, _MIN_REWARD_SCALE)
    hidden_units = check_int("hidden_units", hidden_units, 0)
    varies = vary_start_states is None or check_bool("vary_start_states", vary_start_states)
    reuse_env = check_bool("reuse_env", reuse_env)
    check_env = check_bool("check_env", check_env)
    if check_bool("vectorized", vectorized) and not isinstance(env, str):
        raise UsageError(
            "vectorized=True needs the id of an environment with a vector entry point."
        )
    if isinstance(start := options.get("start"), str) and start != "zero":
        raise UsageError(f'start must be "zero", weights or a function, got {start!r}.')

    tasks, arguments = Bounds("task", task_bounds), {} if env_kwargs is None else env_kwargs
    simulator = Simulator(env, tasks, set_task, reset_options, max_steps, arguments, reuse_env)
    network = _network(simulator.session.env, hidden_units)
    own_limit = simulator.own_limit()
    simulator.max_steps = min(filter(None, (max_steps, own_limit)), default=None)
    earlier = {
        "max_steps": min(max_steps or _EARLIER_MAX_STEPS, own_limit or math.inf),
        "vary_start_states": _EARLIER_VARY if vary_start_states is None else varies,
    }
    simulator.require_attributes()
    if isinstance(start, str):
        options["start"] = network.silent_weights().clip(-bound, bound)
        if options.get("start_spread") is None:
            spread = network.weight_step(_FIRST_OUTPUT_STEP) / (2 * bound)
            options["start_spread"] = float(np.clip(spread, MIN_SPREAD, DEFAULT_SPREAD))
    name = options.setdefault("name", env if isinstance(env, str) else "episodic")
    trials = Trials(simulator, vectorized)
    if not isinstance(standardize, bool | np.bool_):
        network.standardize(standardize)
    for fault in trials.faults(varies) if check_env else ():
        warnings.warn(f"{name}: {fault} (check_env=False skips this check.)", stacklevel=2)
    if network.statistics is None and standardize:
        network.standardize(trials.statistics())
    episodes = Episodes(simulator, network, n_episodes, reward_scale, varies)
    return EpisodicProblem(episodes, earlier, bound, trials.steps, vectorized=vectorized, **options)


def _network(env: gym.Env[Any, Any], hidden_units: int) -> Architecture:
    network = Architecture(env.observation_space, env.action_space, hidden_units)
    if len(network) > MAX_SOLUTION_DIM:
        raise UsageError(
            f"The controller would have {len(network):,} weights, above the limit of "
            f"{MAX_SOLUTION_DIM:,}. Use fewer hidden_units, or observe fewer values."
        )
    return network


def _settings(episodes: Episodes) -> dict[str, Any]:
    """How the episodes start and end, as an agent file keeps it."""
    return {
        "max_steps": episodes.simulator.max_steps,
        "vary_start_states": episodes.vary_start_states,
    }


def _instance(episodes: Episodes, earlier: dict[str, Any]) -> dict[str, Any]:
    """The settings that differ from a linear controller on raw observations from fixed starts.

    Folders of format 3 have no ``max_steps``, so it is only here where its default has changed.
    """
    statistics, limit = episodes.network.statistics, episodes.simulator.step_limit
    settings = {
        "max_steps": limit != earlier["max_steps"] and limit,
        "vary_start_states": episodes.vary_start_states,
        "env_kwargs": plain(episodes.simulator.env_kwargs),
        "standardize": statistics
        and [[float(f"{value:.{_STORED_DIGITS}g}") for value in part] for part in statistics],
    }
    return {name: value for name, value in settings.items() if value}
