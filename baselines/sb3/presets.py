"""The settings behind the SB3 agents' names. ``benchmarks/sb3_sweep.py`` chose the tuned ones."""

from typing import Any

_SMALL = {"net_arch": [64, 64]}

PRESETS: dict[str, dict[str, Any]] = {
    "ppo": {
        "algorithm": "<stable_baselines3.PPO>",
        "n_envs": 50,
        "n_steps": 5,
        "batch_size": 250,
        "learning_rate": 3e-3,
        "policy_kwargs": {"log_std_init": -1.0},
    },
    "ppo-paper": {
        "algorithm": "<stable_baselines3.PPO>",
        "n_envs": 50,
        "n_steps": 1,
        "batch_size": 50,
        "symmetric": False,
        "scale_reward": False,
    },
    "a2c": {
        "algorithm": "<stable_baselines3.A2C>",
        "n_envs": 50,
        "n_steps": 1,
        "learning_rate": 2e-3,
        "normalize_advantage": True,
        "policy_kwargs": {"log_std_init": -1.0},
    },
    "sac": {
        "algorithm": "<stable_baselines3.SAC>",
        "n_envs": 10,
        "learning_rate": 3e-3,
        "learning_starts": 500,
        "ent_coef": "auto_0.01",
        "policy_kwargs": _SMALL,
    },
    "td3": {
        "algorithm": "<stable_baselines3.TD3>",
        "n_envs": 10,
        "learning_starts": 500,
        "learning_rate": 3e-3,
        "action_noise": 0.1,
        "policy_kwargs": _SMALL,
    },
}

#: For step-by-step agents. The short horizon and the large batches suit runs of some hundred
#: thousand steps, where SB3's defaults are made for millions.
STEP_PRESETS: dict[str, dict[str, Any]] = {
    "ppo": {
        "algorithm": "<stable_baselines3.PPO>",
        "n_steps": 2_048,
        "batch_size": 256,
        "gamma": 0.98,
        "gae_lambda": 0.92,
        "learning_rate": 5e-4,
        "policy_kwargs": {"log_std_init": -1.0},
    },
    "sac": {
        "algorithm": "<stable_baselines3.SAC>",
        "train_freq": 4,
        "batch_size": 128,
        "gamma": 0.98,
        "learning_rate": 1e-3,
        "learning_starts": 1_000,
        "scale_reward": False,
        "policy_kwargs": {"net_arch": [128, 128]},
    },
}
