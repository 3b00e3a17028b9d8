"""Export a policy as a Stable-Baselines3 PPO model that can go on training."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from ptme_gym.core.checks import Array
from ptme_gym.core.files import write_bytes
from ptme_gym.core.isolation import OwnGlobalRandom, one_torch_thread
from ptme_gym.policy.fitting import HIDDEN, fit_policy
from ptme_gym.policy.network import Policy
from ptme_gym.policy.precision import warn_if_too_fine
from ptme_gym.spaces.cells import centroids, elite_rows, nearest
from ptme_gym.spaces.gym_spaces import Spaces

# SB3's defaults suit a new policy. They would shake a finished one apart in a few updates.
_FINE_TUNING: dict[str, Any] = {"learning_rate": 1e-5, "target_kl": 0.02, "batch_size": 256}
_NOISE_RANGE = (0.002, 0.05)  # as a share of the action's range


class _NewAdam:
    """Stands in for Adam before its first step; ``PPO.load`` builds the real one from this state.

    Making any torch optimiser imports torch's compiler, which takes as long as torch itself.
    """

    def __init__(self, parameters: Iterable[torch.Tensor], lr: float) -> None:
        places = list(range(len(list(parameters))))
        self._group = {
            "params": places,
            "lr": lr,
            "betas": (0.9, 0.999),
            "eps": 1e-5,
            "weight_decay": 0,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"state": {}, "param_groups": [self._group]}


class _Call:
    """Pickles as a call, and so unpickles as what that returns."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return self._call


def export_sb3(
    policy: Policy, spaces: Spaces, history: tuple[Array, Array, Array], seed: int, path: Path
) -> None:
    """Write a policy, with the action noise and value head that suit a run's unit evaluations."""
    noise, critic = _noise_and_critic(policy, *history, seed)
    warn_if_too_fine(spaces.observation, spaces.action)
    noise = spaces.solution.unit_to_codes(noise).clip(*_NOISE_RANGE)
    actor = policy.with_fixed(spaces.task, spaces.solution).reading(spaces.observation)
    critic = critic.with_fixed(spaces.task)
    if not policy.squash:  # SB3 itself maps a squashed output onto the action space
        actor = actor.then(spaces.action.width, spaces.action.low)
    log_std = np.log(noise * (2.0 if policy.squash else spaces.action.extent))

    stand_in: gym.Env[Any, Any] = gym.Env()
    stand_in.observation_space = spaces.observation.box()
    stand_in.action_space = spaces.action.box()
    widths = [len(bias) for bias in actor.biases[:-1]]
    network = {
        "net_arch": {"pi": widths, "vf": list(HIDDEN)},
        "activation_fn": torch.nn.Tanh if policy.activation == "tanh" else torch.nn.ReLU,
        "squash_output": policy.squash,
    }
    with OwnGlobalRandom(seed).swapped(), one_torch_thread(), torch.no_grad():
        # PPO can squash its output only together with state-dependent exploration.
        model = PPO(
            "MlpPolicy",
            stand_in,
            policy_kwargs={**network, "optimizer_class": _NewAdam},
            use_sde=policy.squash,
            device="cpu",
            **_FINE_TUNING,
        )
        model.policy_kwargs = network
        parts = model.policy
        _load([*parts.mlp_extractor.policy_net, parts.action_net], actor)
        _load([*parts.mlp_extractor.value_net, parts.value_net], critic.reading(spaces.observation))
        if policy.squash:  # there the noise is summed over the last hidden layer
            log_std -= np.log(np.sqrt(widths[-1] if widths else 1))
        parts.log_std.copy_(torch.as_tensor(log_std).expand_as(parts.log_std))
        content = _portable_zip(model)
    write_bytes(path if path.suffix else path.with_suffix(".zip"), content)


def _portable_zip(model: Any) -> bytes:
    """Save a model so that older NumPy and SB3 open it too. This spoils the model.

    Pickled arrays name modules that NumPy 1 lacks, and schedules name classes that SB3 2.6 lacks.
    So the spaces are stored as calls on plain lists, and ``PPO.load`` makes its own schedules.
    """
    for name in ("observation_space", "action_space"):
        box = getattr(model, name)
        sides = (_Call(np.array, side.tolist(), box.dtype.name) for side in (box.low, box.high))
        setattr(model, name, _Call(gym.spaces.Box, *sides, box.shape, box.dtype.name))
    model.clip_range = float(model.clip_range(1.0))
    content = io.BytesIO()
    model.save(content, exclude=["lr_schedule"])
    return content.getvalue()


def _noise_and_critic(
    policy: Policy, tasks: Array, solutions: Array, fitness: Array, seed: int
) -> tuple[Array, Policy]:
    """The elites' scatter around the policy, and a network that predicts their fitness."""
    n_cells = int(np.clip(len(tasks) // 30, 1, 200))
    rows = elite_rows(nearest(centroids(n_cells, tasks.shape[1]), tasks), fitness, n_cells)
    scatter = np.median(np.abs(solutions[rows] - policy(tasks[rows])), axis=0)
    critic = fit_policy(
        tasks[rows], fitness[rows, None], seed=seed, steps=400, activation=policy.activation
    )
    return scatter, critic


def _load(modules: list[torch.nn.Module], network: Policy) -> None:
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    for layer, weight, bias in zip(layers, network.weights, network.biases, strict=True):
        layer.weight.copy_(torch.as_tensor(weight.T))
        layer.bias.copy_(torch.as_tensor(bias))
