"""Where ``require_aligned`` used to be."""

from ptme_gym.tables.labelled import require_aligned

__all__ = ["require_aligned"]
