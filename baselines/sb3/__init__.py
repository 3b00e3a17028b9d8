"""Any Stable-Baselines3 algorithm as an agent. SB3 and torch load when a model is first built."""

from ptme_gym.baselines.sb3.agent import SB3Agent
from ptme_gym.baselines.sb3.step_agent import SB3StepAgent

__all__ = ["SB3Agent", "SB3StepAgent"]
