"""Train an SB3 model on every step of an episodic problem, and take its actor out."""

import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ptme_gym.baselines.sb3 import rollouts
from ptme_gym.baselines.sb3.episode_env import EpisodeEnv, Step
from ptme_gym.baselines.sb3.network import perceptron
from ptme_gym.baselines.sb3.scaling import Scaling
from ptme_gym.baselines.sb3.trainer import Trainer
from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import global_random_kept, one_torch_thread
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.models import Scaled
from ptme_gym.learning.replacing import keep_unless, sb3_data
from ptme_gym.policy.network import Network
from ptme_gym.policy.portable_zip import write_zip

# The budget ends a run, so SB3 is given more steps than any has.
_ENDLESS = 10**15
_SCHEDULE, _COLLECTION = "_update_current_progress_remaining", "collect_rollouts"
_EXTRACTOR = "features_extractor_class"
_LAST_SEEN = ("_last_obs", "_last_original_obs", "_last_episode_starts")
# So many observations show whether two forms of a policy agree, to within float32's rounding.
_PROBES, _TOLERANCE = 64, 1e-3


class StepTrainer(Trainer):
    """One environment under ``VecNormalize``.

    Episodes side by side would end in steps beyond the budget, and could not be saved half way.
    ``spaces`` are those of a stored state, for an agent that was loaded without its problem.
    """

    def __init__(
        self,
        agent: Agent,
        spaces: dict[str, Any] | None,
        n_envs: int,
        scale_observations: bool,
        scale_reward: bool,
        observe_task: bool = True,
        **settings: Any,
    ) -> None:
        super().__init__(agent, settings)
        self._serialize(n_envs)
        self._spaces = spaces or _stored_spaces(agent.problem, observe_task)
        observations, actions = (_space(self._spaces[key]) for key in ("observation", "action"))
        self._env = EpisodeEnv(agent, observations, actions)
        self._scaling = VecNormalize(
            DummyVecEnv([lambda: self._env]), norm_obs=scale_observations, norm_reward=scale_reward
        )
        self._actor: Any = None
        self._build(self._scaling)
        self._scaling.gamma = getattr(self.model, "gamma", self._scaling.gamma)
        if scale_observations and _EXTRACTOR not in self._policy_parameters:
            self._scaling.norm_obs = False
            warnings.warn(
                f"This policy of {self._algorithm.__name__} takes no features extractor, so its "
                "zip could not hold a scaling of observations. They stay unscaled.",
                stacklevel=1,
            )

    def train(self, loop: Loop) -> None:
        def add(*evaluation: Any) -> None:
            with self._random.swapped():  # callbacks and tests get the program's generators
                loop.add(*evaluation)

        def follow_budget(*steps: int) -> None:
            vars(self.model)["_current_progress_remaining"] = loop.remaining / loop.total

        self._env.loop, self._env.add = loop, add
        stand_ins: dict[str, Any] = {_SCHEDULE: follow_budget}
        if rollouts.suits(self.model):
            stand_ins[_COLLECTION] = partial(rollouts.collect, self.model, self._env)
        vars(self.model).update(stand_ins)
        try:
            self._learn(_ENDLESS)
        finally:
            for name in stand_ins:
                delattr(self.model, name)

    def actor(self) -> Any:
        """The deterministic policy as of the last update, for raw observations."""
        if self._actor is None:
            actor: Any = self.model.policy
            if network := perceptron(actor):  # many times faster, step by step
                copied = _NetworkActor(network, self.model.action_space)
                probes = np.random.default_rng(0).normal(size=(_PROBES, len(network.weights[0])))
                if np.allclose(_actions(copied, probes), _actions(actor, probes), 0, _TOLERANCE):
                    actor = copied
            scaling = self._trained_scaling()
            self._actor = Scaled(actor, scaling) if scaling else actor
        return self._actor

    def export(self, path: Path) -> None:
        """Write SB3's own zip of a model that takes raw observations."""
        arguments = dict(self.model.policy_kwargs)
        if scaling := self._trained_scaling():
            arguments[_EXTRACTOR] = scaling.before(self.model.policy.features_extractor_class)
        path = keep_unless(path if path.suffix else path.with_suffix(".zip"), _is_as_exported)
        stamp = [self.model.num_timesteps, self.model.start_time]
        left_out = [_SCHEDULE, _COLLECTION]
        write_zip(self.model, path, left_out, policy_kwargs=arguments, exported_at=stamp)

    def state(self) -> dict[str, Any]:
        tape = [np.array(column) for column in zip(*self._env.tape, strict=True)]
        return {**super().state(), "spaces": self._spaces, "tape": tape}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        observations, *others = state["tape"] or [()]
        self._env.tape = list(map(Step, observations, *(column.tolist() for column in others)))
        self._actor = None
        moments = self._mark["statistics"].get("obs_rms")
        if moments and moments["count"] < 1 <= self.model.num_timesteps:
            self._scaling.norm_obs = False  # up to format 3, more policies learnt unscaled

    def _place(self) -> dict[str, Any]:
        self._actor, scaling = None, self._scaling
        names = [name for name in ("obs_rms", "ret_rms") if name in vars(scaling)]
        return {
            "episode": self._env.mark(),
            "seen": {name: getattr(self.model, name, None) for name in _LAST_SEEN},
            "statistics": {name: dict(vars(getattr(scaling, name))) for name in names},
            "returns": scaling.returns.copy(),
        }

    def _return_to(self, mark: dict[str, Any]) -> None:
        self._env.rewind(mark["episode"])
        vars(self.model).update(mark["seen"])
        for name, moments in mark["statistics"].items():
            vars(getattr(self._scaling, name)).update(moments)
        self._scaling.returns = mark["returns"].copy()

    def _trained_scaling(self) -> Scaling | None:
        """The one that the weights were last trained on."""
        if not self._scaling.norm_obs:
            return None
        moments = self._mark["statistics"]["obs_rms"]
        deviation = np.sqrt(moments["var"] + self._scaling.epsilon)
        return Scaling(moments["mean"], deviation, self._scaling.clip_obs)


@dataclass(frozen=True)
class _NetworkActor:
    """An SB3 perceptron's ``predict``, in NumPy."""

    network: Network
    space: Any

    def predict(self, observation: Array, **options: Any) -> tuple[Array, None]:
        space = self.space
        if isinstance(space, Discrete):
            return self.network.output(observation).argmax(axis=-1), None
        outputs = (
            self.network(observation) if self.network.squash else self.network.output(observation)
        )
        actions = outputs.reshape(observation.shape[:-1] + space.shape)
        if self.network.squash:
            actions = space.low + actions * (space.high - space.low)
        return np.minimum(np.maximum(actions, space.low), space.high).astype(space.dtype), None


def _is_as_exported(path: Path) -> bool:
    """Whether a file is a step agent's zip that has had no training of its own since."""
    data = sb3_data(path)
    return data.get("exported_at") == [data.get("num_timesteps"), data.get("start_time")]


def _actions(actor: Any, observations: Array) -> Array:
    with global_random_kept(), one_torch_thread():
        return actor.predict(observations, deterministic=True)[0]


def _stored_spaces(problem: Any, observe_task: bool) -> dict[str, Any]:
    """The spaces of ``problem.make_env()``, as arrays and JSON values."""
    shown, network = problem.step_observations, problem.episodes.network
    size = None if observe_task else network.observations.box.shape[0]
    actions = network.action_space
    is_discrete = isinstance(actions, Discrete)
    if actions.start if is_discrete else actions.dtype.kind != "f":
        raise UsageError(
            f"SB3 cannot choose the actions of {actions}. Wrap the environment in "
            "gymnasium.wrappers.TransformAction, with a Box of floats or a Discrete from 0."
        )
    action = int(actions.n) if is_discrete else [actions.low, actions.high]
    return {"observation": [shown.low[:size], shown.high[:size]], "action": action}


def _space(stored: Any) -> Any:
    return Discrete(stored) if isinstance(stored, int) else Box(*stored, dtype=stored[0].dtype)
