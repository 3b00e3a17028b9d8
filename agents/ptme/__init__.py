"""Parametric-Task MAP-Elites and its parts."""

from ptme_gym.agents.ptme.agent import PTME

__all__ = ["PTME"]
