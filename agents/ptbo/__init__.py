"""PT-BO, parametric-task Bayesian optimisation."""

from ptme_gym.agents.ptbo.agent import PTBO

__all__ = ["PTBO"]
