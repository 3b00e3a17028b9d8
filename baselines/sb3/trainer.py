"""Build, train, store and restore an SB3 model, with its global side effects contained."""

import copy
import inspect
from abc import abstractmethod
from contextlib import suppress
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.vec_env import VecEnv

from ptme_gym.core.checks import Array
from ptme_gym.core.errors import UsageError, unknown_name
from ptme_gym.core.isolation import OwnGlobalRandom, global_random_state, one_torch_thread
from ptme_gym.core.naming import is_description
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.loop import Loop

# A stored setting may name a class of these packages. Nothing else is imported on a file's word.
_TRUSTED = ("stable_baselines3.", "sb3_contrib.", "torch.nn.", "torch.optim.")
_FOR_LEARNING = ("learning_rate", "clip_range", "clip_range_vf", "action_noise")
# Arguments of an algorithm or a policy that are ours to give.
_GIVEN = ("self", "env", "observation_space", "action_space", "lr_schedule")
_COUNTERS = {
    *("num_timesteps", "_n_updates", "_episode_num", "_current_progress_remaining"),
    *("_n_calls", "exploration_rate"),  # DQN's
}


class BudgetSpent(Exception):
    """The budget ended inside a step. SB3 would otherwise round it up to a whole rollout."""


class Trainer(BaseCallback):
    """Owns the model, and marks the start of each rollout as the point to go on from.

    The weights do not change within a rollout. So the current weights, the last mark and what the
    environment has given since together reproduce any moment of training. A subclass supplies the
    environment, and its part of the mark.
    """

    def __init__(self, agent: Agent, settings: dict[str, Any]) -> None:
        super().__init__()
        self._agent = agent
        # What only steers learning may have been lost in a file, and the policy still acts.
        lost = [n for n in _FOR_LEARNING if n in settings and is_description(settings[n])]
        self._lost = {name: settings.pop(name) for name in lost}
        self._arguments = arguments = {"device": "cpu", **_resolve("", settings)}
        self._algorithm = algorithm = arguments.pop("algorithm")
        if not hasattr(algorithm, "policy_aliases"):
            raise UsageError(f"algorithm must be an SB3 class such as PPO, got {algorithm!r:.80}.")
        policy = arguments.setdefault("policy", next(iter(algorithm.policy_aliases), "MlpPolicy"))
        self._known = inspect.signature(algorithm).parameters
        policy = algorithm.policy_aliases.get(policy, policy)
        self._policy_parameters = _parameters(policy) if isinstance(policy, type) else []
        self._sort_arguments()
        self._is_off_policy = issubclass(algorithm, OffPolicyAlgorithm)
        self._random = OwnGlobalRandom(agent.seed)
        self._mark: dict[str, Any]

    def _sort_arguments(self) -> None:
        """Move the policy's own into ``policy_kwargs``, and refuse those that nothing takes."""
        arguments, own = self._arguments, _parameters(self._algorithm)
        takes_any = any(one.kind is one.VAR_KEYWORD for one in self._known.values())
        for name in [name for name in arguments if name not in self._known]:
            if name in self._policy_parameters and name not in own:
                given = arguments.get("policy_kwargs") or {}
                arguments["policy_kwargs"] = {**given, name: arguments.pop(name)}
            elif not takes_any:
                names = dict.fromkeys([*own, *self._policy_parameters, "n_envs"])
                raise unknown_name(f"setting of {self._algorithm.__name__}", name, [*names])
        if isinstance(arguments.get("train_freq"), list):  # JSON has no tuples
            arguments["train_freq"] = tuple(arguments["train_freq"])

    def _serialize(self, n_envs: int) -> None:
        """Gather in one environment the rollouts that the settings ask of so many."""
        # An off-policy algorithm's n_steps is the length of its returns, not of its rollouts.
        name = "train_freq" if self._is_off_policy else "n_steps"
        if name in self._known:
            steps = self._arguments.get(name, self._known[name].default)
            self._arguments[name] = steps * n_envs if isinstance(steps, int) else steps

    def _build(self, env: VecEnv) -> None:
        algorithm, arguments = self._algorithm, dict(self._arguments)
        if isinstance(noise := arguments.get("action_noise"), Real):
            zeros = np.zeros(env.action_space.shape or ())
            arguments["action_noise"] = NormalActionNoise(zeros, zeros + float(noise))
        with self._random.swapped(), one_torch_thread():
            try:
                self.model = algorithm(env=env, seed=self._agent.seed, **arguments)
            except (AssertionError, TypeError, ValueError) as error:
                raise UsageError(f"{algorithm.__name__} refuses its settings: {error}") from error
            _fuse_adam(self.model)
            self.model.set_logger(Logger(None, []))
            self._on_rollout_start()

    def _learn(self, n_steps: int) -> None:
        """Go back to the last mark, and learn for so many steps or until the budget is spent."""
        _resolve("", self._lost)  # it asks for them
        self._rewind()
        with self._random.swapped(), one_torch_thread(), suppress(BudgetSpent):
            self.model.learn(n_steps, self, log_interval=10**18, reset_num_timesteps=False)
            self._on_rollout_start()

    @abstractmethod
    def train(self, loop: Loop) -> None:
        """Train until the budget is spent."""

    @abstractmethod
    def _place(self) -> dict[str, Any]:
        """Where the environment stands, for a new mark."""

    @abstractmethod
    def _return_to(self, mark: dict[str, Any]) -> None:
        """The inverse of ``_place``."""

    def losses(self) -> dict[str, float]:
        """What SB3 recorded at its last update."""
        recorded = self.model.logger.name_to_value.items()
        return {tag: float(value) for tag, value in recorded if tag.startswith("train/")}

    def state(self) -> dict[str, Any]:
        """The model as arrays and JSON values."""
        tensors = {k: v for k, v in vars(self.model).items() if isinstance(v, torch.Tensor)}
        position, full = self._mark["buffer"]
        return {
            "mark": self._mark,
            "parameters": _encode(self.model.get_parameters()),
            "tensors": _encode(tensors),
            "buffer": {k: v if full else v[:position] for k, v in self._buffer_arrays().items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        """The inverse of ``state``."""
        self._mark = state["mark"]
        vars(self.model).update(self._mark["counters"])
        if "warm_up" not in self._mark:  # format 1: make the draws so far again
            space = self.model.action_space
            for _ in range(min(self._mark["cursor"], getattr(self.model, "learning_starts", 0))):
                space.sample()
            self._mark["warm_up"] = space.np_random.bit_generator.state
        self.model.set_parameters(_decode(state["parameters"]), device=self.model.device)
        for name, tensor in _decode(state["tensors"]).items():
            getattr(self.model, name).data.copy_(tensor)
        for name, array in self._buffer_arrays().items():
            array[: len(state["buffer"][name])] = state["buffer"][name]

    def _buffer_arrays(self) -> dict[str, Array]:
        buffer = getattr(self.model, "replay_buffer", None)
        members = {} if buffer is None else vars(buffer)
        return {name: value for name, value in members.items() if isinstance(value, np.ndarray)}

    def _on_rollout_start(self) -> None:
        buffer = getattr(self.model, "replay_buffer", None)
        self._mark = {
            "counters": {k: v for k, v in vars(self.model).items() if k in _COUNTERS},
            "buffer": (0, False) if buffer is None else (buffer.pos, buffer.full),
            **self._place(),
            "random": global_random_state(),
            # The warm-up of an off-policy algorithm draws from the action space's own generator.
            "warm_up": self.model.action_space.np_random.bit_generator.state,
        }
        self._agent._forget_policy()

    def _on_step(self) -> bool:
        return True

    def _rewind(self) -> None:
        vars(self.model).update(self._mark["counters"], _last_obs=None)
        if (buffer := getattr(self.model, "replay_buffer", None)) is not None:
            buffer.pos, buffer.full = self._mark["buffer"]
        self._return_to(self._mark)
        self._random.state = self._mark["random"]
        self.model.action_space.np_random.bit_generator.state = self._mark["warm_up"]


def _parameters(cls: type) -> list[str]:
    """The settings that a class takes, and those of the bases to which it passes any others."""
    names: list[str] = []
    for base in cls.__mro__:
        parameters = inspect.signature(base.__init__).parameters.values()  # type: ignore[misc]
        names += [one.name for one in parameters if one.kind is one.POSITIONAL_OR_KEYWORD]
        if all(one.kind is not one.VAR_KEYWORD for one in parameters):
            break
    return [name for name in names if name not in _GIVEN and not name.startswith("_")]


def _fuse_adam(model: Any) -> None:
    """Use torch's fused Adam: the same update, with less overhead on a small network."""
    for module in model.policy.modules():
        if type(optimizer := getattr(module, "optimizer", None)) is torch.optim.Adam:
            for group in optimizer.param_groups:
                if group["fused"] is None and group["foreach"] is None:
                    group["fused"] = True


def _resolve(name: str, value: Any) -> Any:
    """A copy of a setting, with ``<module.Class>`` descriptions turned back into classes."""
    if isinstance(value, dict):
        return {key: _resolve(name or key, entry) for key, entry in value.items()}
    if not (isinstance(value, str) and is_description(value)):
        return copy.deepcopy(value)
    module, _, attribute = value.strip("<>").rpartition(".")
    if f"{module}.".startswith(_TRUSTED):
        with suppress(ImportError):
            if isinstance(found := getattr(import_module(module), attribute, None), type):
                return found
    raise UsageError(
        f"The setting {name} holds {value}, which cannot be rebuilt from its name. "
        f"Pass it again: load_agent(path, env, {name}=...)."
    )


def _encode(value: Any) -> Any:
    """Tensors as arrays, and dicts as lists of pairs, since optimisers have integer keys."""
    if isinstance(value, torch.Tensor):
        return value.detach().cpu().numpy()
    if isinstance(value, dict):
        return {"items": [[key, _encode(entry)] for key, entry in value.items()]}
    return [_encode(entry) for entry in value] if isinstance(value, list | tuple) else value


def _decode(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, dict):
        return {key: _decode(entry) for key, entry in value["items"]}
    return [_decode(entry) for entry in value] if isinstance(value, list) else value
