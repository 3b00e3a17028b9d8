"""Contextual Bayesian optimisation on BoTorch, from the extra ``bo``."""

from ptme_gym.baselines.botorch.agent import BoTorch

__all__ = ["BoTorch"]
