"""Any Stable-Baselines3 algorithm as an agent. SB3 and torch load when a model is first built."""

from ptme_gym.baselines.sb3.agent import SB3Agent

__all__ = ["SB3Agent"]
