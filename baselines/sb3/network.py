"""Take the deterministic policy out of an SB3 model."""

from typing import Any

import numpy as np
from torch import nn

from ptme_gym.baselines.sb3.actions import Actions
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Network


def extract_policy(model: Any, meaning: Actions) -> Network:
    """The model's policy over unit cubes.

    A plain perceptron is copied. Any other network is imitated, which costs no evaluations.
    """
    dim, low, width = model.observation_space.shape[0], meaning.low, 1 - meaning.low
    tasks = np.random.default_rng(0).random((4_096, dim))
    actions, _ = model.predict((low + width * tasks).astype(np.float32), deterministic=True)
    solutions = meaning.solutions(actions, tasks)

    if (line := meaning.line) and (copied := perceptron(model.policy)):
        copied = copied.after(np.full(dim, width), np.full(dim, low))
        if not copied.squash:
            copied = copied.then(np.array(line[0]), line[1])
        if np.abs(copied(tasks) - solutions).max() < 1e-3:
            return copied
    return fit_policy(tasks, solutions, steps=2_000)


def perceptron(policy: Any) -> Network | None:
    """A copy of what seems to be the policy's network. Check it against the policy's actions."""
    actor = getattr(policy, "actor", policy)
    hidden = getattr(getattr(actor, "mlp_extractor", None), "policy_net", None)
    parts = [
        hidden,
        *(getattr(actor, name, None) for name in ("latent_pi", "mu", "action_net", "q_net")),
    ]
    modules = [
        module
        for part in parts
        if isinstance(part, nn.Module)
        for module in part.modules()
        if not isinstance(module, nn.Sequential)
    ]
    layers = [module for module in modules if isinstance(module, nn.Linear)]
    sizes = [policy.observation_space.shape[0], *(layer.out_features for layer in layers)]
    if not layers or [layer.in_features for layer in layers] != sizes[:-1]:
        return None
    weights = [layer.weight.detach().cpu().double().numpy().T.copy() for layer in layers]
    biases = [
        np.zeros(layer.out_features)
        if layer.bias is None
        else layer.bias.detach().cpu().double().numpy()
        for layer in layers
    ]
    relu = any(isinstance(module, nn.ReLU) for module in modules)
    return Network(weights, biases, "relu" if relu else "tanh", bool(policy.squash_output))
