"""Pictures of one agent's policy, in the problem's own units. Importing this loads matplotlib."""

from ptme_gym.plots.policy import plot_policy

__all__ = ["plot_policy"]
