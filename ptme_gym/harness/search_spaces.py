"""The settings of the built-in agents that tuning may change, and between which bounds.

Each space holds the agent's defaults, which are its first trial. A dot in a name stands for an
entry of a dict, and a comma joins settings that change together.
"""

from collections.abc import Mapping
from typing import Any

from ptme_gym.core.errors import UsageError
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.registry import AGENTS
from ptme_gym.spaces.sides import Choice, Levels, Log

Space = Mapping[str, Any]

_SBX = {"sbx_eta": Log(2, 50)}
_PTME = {
    "n_cells": Levels(10, 20, 50, 100, 200, 500, 1_000),
    "regression_sigma": Log(0.1, 5),
    "regression_probability": (0.1, 0.9),
    **_SBX,
}
_MODELS = {"margin": (0.0, 4.0)}
_LEARNING_RATE = {"learning_rate": Log(1e-4, 1e-2)}
_ON_POLICY = {**_LEARNING_RATE, "policy_kwargs.log_std_init": (-2.5, 0.0)}
_OFF_POLICY = {**_LEARNING_RATE, "learning_starts": Levels(50, 100, 200, 500, 1_000)}
# A rollout has five evaluations for each environment, and is one batch.
_ROLLOUT = {"n_envs,batch_size": Choice(*((n, 5 * n) for n in (2, 4, 10, 25, 50)))}
_DISCOUNT = {"gamma": Levels(0.9, 0.95, 0.98, 0.99, 0.995)}

#: By an agent's name, or else by the name of its class.
_SPACES: dict[str, Space] = {
    "Auto": _MODELS,
    "PTBO": _MODELS,
    "PTES": {
        "max_experts": Levels(1, 4, 16, 64, 512),
        "scout_share": (0.0, 0.6),
        "duels": Choice(True, False),
    },
    "PTME": _PTME,
    "MTME": {
        "n_tasks": Levels(20, 100, 300, 1_000, 5_000),
        "n_initial": Levels(30, 100, 300, 1_000),
        **_SBX,
    },
    "CMAES": {"sigma": Log(0.03, 0.8), "max_generations": Choice(None, 3, 10, 30)},
    "ContextualCMAES": {"sigma": Log(0.03, 0.8), "restarts": Choice(True, False)},
    "BoTorch": {"beta": Log(0.1, 10)},
    "Table": {"method": Choice(None, "nelder-mead", "sweep"), "grid": Choice(None, 2, 3, 5, 9)},
    "RandomSearch": {"resolution": Choice(None, 3, 10, 30, 100, 300)},
    "ppo": {**_ON_POLICY, **_ROLLOUT, "n_epochs": Levels(3, 10, 20)},
    "a2c": {**_ON_POLICY, "n_envs": Levels(5, 10, 25, 50, 100)},
    "sac": {**_OFF_POLICY, "ent_coef": Choice("auto_0.1", "auto_0.01", "auto_0.001")},
    "td3": {**_OFF_POLICY, "action_noise": Log(0.02, 0.5)},
    "ppo-steps": {**_ON_POLICY, **_DISCOUNT, "n_steps": Levels(256, 512, 1_024, 2_048, 4_096)},
    "sac-steps": {**_LEARNING_RATE, **_DISCOUNT, "train_freq": Levels(1, 2, 4, 8)},
    "SB3Agent": _LEARNING_RATE,
    "SB3StepAgent": _LEARNING_RATE,
}


def space_of(contender: Contender) -> Space:
    """An agent's own ``search_space``, or ours for it, without the settings that are fixed."""
    source, fixed = contender.source, set(contender.settings)
    if isinstance(source, str):
        entry = AGENTS[source]
        space = _SPACES.get(source) or _SPACES.get(entry.home.rpartition(":")[2], {})
        fixed |= set(entry.settings)  # an ablation stays one
    elif hasattr(source, "search_space"):
        space = source.search_space
    elif hasattr(source, "policy_aliases"):
        space = _LEARNING_RATE
    else:
        bases = (
            one for one in getattr(source, "__mro__", ()) if one.__module__.startswith("ptme_gym.")
        )
        space = next((_SPACES[one.__name__] for one in bases if one.__name__ in _SPACES), {})
    fixed |= {
        f"{name}.{key}"
        for name, one in contender.settings.items()
        if isinstance(one, dict)
        for key in one
    }
    if not isinstance(space, Mapping):
        raise UsageError(f"search_space must be a dict of bounds by name, got {space!r:.80}.")
    return {name: side for name, side in space.items() if fixed.isdisjoint(name.split(","))}
