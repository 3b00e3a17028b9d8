"""The one rule for a huge penalty, such as the 1e9 that a fitness returns for a crash."""

import numpy as np

from ptme_gym.core.checks import Array

# A reward is a penalty if it falls this many times further short of the best than the next better
# one, or than the median. So many distinct rewards must lie above it, since two may nearly tie.
_CLIFF = 100
_FEWEST = 4


def usual_range(rewards: Array) -> tuple[float, float]:
    """The lowest and the highest of some rewards, without penalties that dwarf all the rest."""
    values = np.unique(rewards[np.isfinite(rewards)])[::-1]
    if not len(values):
        return 0.0, 0.0
    shortfalls = values[0] - values
    cliffs = np.flatnonzero(shortfalls[_FEWEST:] / _CLIFF > shortfalls[_FEWEST - 1 : -1])
    if len(cliffs):
        shortfalls = shortfalls[: _FEWEST + cliffs[0]]
    usual = shortfalls / _CLIFF <= np.median(shortfalls)
    return float(values[usual.sum() - 1]), float(values[0])
