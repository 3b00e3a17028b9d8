"""Export a policy as a Stable-Baselines3 PPO model that can go on training."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import OwnGlobalRandom, one_torch_thread
from ptme_gym.policy.controller_data import controller_data
from ptme_gym.policy.fitting import HIDDEN, fit_policy
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.network import Network
from ptme_gym.policy.portable_zip import write_zip
from ptme_gym.policy.precision import warn_if_too_fine
from ptme_gym.spaces.cells import centroids, elite_rows, nearest
from ptme_gym.spaces.gym_spaces import Spaces

# SB3's defaults suit a new policy. They would shake a finished one apart in a few updates.
_FINE_TUNING: dict[str, Any] = {"learning_rate": 1e-5, "target_kl": 0.02, "batch_size": 256}
# The perceptron of a switch, a grid or a list is large, and a step moves it some 100 times as far.
_WIRED_RATE = 1e-7
# A perceptron differs from its policy if, on more than this share of so many tasks, it misses by
# more than this share of a side. Rounding decides the few tasks on a border.
_BORDERS, _PROBES, _TOLERANCE = 0.01, 500, 1e-3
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


def export_sb3(
    policy: Policy,
    spaces: Spaces,
    history: tuple[Array, Array, Array],
    seed: int,
    path: Path,
    meaning: Mapping[str, Any] = {},
) -> None:
    """Write a policy, with the action noise and value head that suit a run's evaluations.

    ``history`` has their unit tasks, unit solutions and rewards, as the environment pays them.
    """
    perceptron, settings = policy.network(), _FINE_TUNING
    if perceptron is not policy and _agrees(perceptron, policy, spaces, history[0]):
        settings = {**settings, "learning_rate": _WIRED_RATE}
    noise, critic = _noise_and_critic(policy, *history, seed, perceptron.activation)
    warn_if_too_fine(spaces.observation, spaces.action)
    noise = spaces.solution.unit_to_codes(noise).clip(*_NOISE_RANGE)
    actor = perceptron.with_fixed(spaces.task, spaces.solution).reading(spaces.observation)
    critic = critic.with_fixed(spaces.task)
    if not actor.squash:  # SB3 itself maps a squashed output onto the action space
        actor = actor.then(spaces.action.width, spaces.action.low)
    log_std = np.log(noise * (2.0 if actor.squash else spaces.action.extent))

    stand_in: gym.Env[Any, Any] = gym.Env()
    stand_in.observation_space = spaces.observation.box()
    stand_in.action_space = spaces.action.box()
    widths = [len(bias) for bias in actor.biases[:-1]]
    network = {
        "net_arch": {"pi": widths, "vf": list(HIDDEN)},
        "activation_fn": torch.nn.Tanh if actor.activation == "tanh" else torch.nn.ReLU,
        "squash_output": actor.squash,
        "ortho_init": False,  # slow for wide layers, whose weights are replaced anyway
    }
    with OwnGlobalRandom(seed).swapped(), one_torch_thread(), torch.no_grad():
        # PPO can squash its output only together with state-dependent exploration.
        model = PPO(
            "MlpPolicy",
            stand_in,
            policy_kwargs={**network, "optimizer_class": _NewAdam},
            use_sde=actor.squash,
            device="cpu",
            **settings,
        )
        parts = model.policy
        _load([*parts.mlp_extractor.policy_net, parts.action_net], actor)
        _load([*parts.mlp_extractor.value_net, parts.value_net], critic.reading(spaces.observation))
        if actor.squash:  # there the noise is summed over the last hidden layer
            log_std -= np.log(np.sqrt(widths[-1] if widths else 1))
        parts.log_std.copy_(torch.as_tensor(log_std).expand_as(parts.log_std))
    data = controller_data(meaning, spaces.solution)
    write_zip(model, path, policy_kwargs=network, **{"controller": data} if data else {})


def _agrees(perceptron: Network, policy: Policy, spaces: Spaces, known: Array) -> bool:
    """Compare the two on tasks between the known ones, and warn if they differ."""
    rng, box = np.random.default_rng(0), spaces.solution
    first, second = rng.choice(known, (2, _PROBES))
    tasks = spaces.task.snap(first + rng.random((_PROBES, 1)) / 2 * (second - first))
    errors = abs(box.snap(perceptron(tasks)) - box.snap(policy(tasks))).max(axis=1)
    if np.mean(errors > _TOLERANCE) <= _BORDERS:
        return True
    warnings.warn(
        "SB3 cannot hold this policy exactly, so the zip has a network that was fitted to it. Its "
        f"solutions differ from solve() by {errors.mean():.2%} of a side on average, and by up to "
        f"{errors.max():.0%}. export_onnx and export_c hold the policy itself.",
        stacklevel=4,
    )
    return False


def _noise_and_critic(
    policy: Policy, tasks: Array, solutions: Array, rewards: Array, seed: int, activation: str
) -> tuple[Array, Network]:
    """The elites' scatter around the policy, and a network that predicts their rewards."""
    n_cells = int(np.clip(len(tasks) // 30, 1, 200))
    rows = elite_rows(nearest(centroids(n_cells, tasks.shape[1]), tasks), rewards, n_cells)
    scatter = np.median(np.abs(solutions[rows] - policy(tasks[rows])), axis=0)
    critic = fit_policy(
        tasks[rows], rewards[rows, None], seed=seed, steps=200, activation=activation
    )
    return scatter, critic


def _load(modules: list[torch.nn.Module], network: Network) -> None:
    layers = [module for module in modules if isinstance(module, torch.nn.Linear)]
    for layer, weight, bias in zip(layers, network.weights, network.biases, strict=True):
        layer.weight.copy_(torch.as_tensor(weight.T))
        layer.bias.copy_(torch.as_tensor(bias))
