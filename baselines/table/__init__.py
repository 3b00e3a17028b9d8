"""What engineers do by hand: SciPy on each node of a grid of tasks, and interpolation between."""

from ptme_gym.baselines.table.search import Table

__all__ = ["Table"]
