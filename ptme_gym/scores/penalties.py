"""Tell a huge penalty, such as the 1e9 that a fitness returns for a crash, from a poor result.

There are two signs of one: a *cliff* between it and all better rewards, and a place far below the
median. ``usual_range`` takes either, but only at a hundredfold, since a steep cost such as
Rosenbrock's spans decades too. PT-ES goes by the median of one generation, whose evaluations lie
close together. It only raises the outliers, since both results of a pair must stay.
"""

import numpy as np

from ptme_gym.core.checks import Array

# A reward is a penalty if it falls this many times further short of the best than the next better
# one, or than the median. So many distinct rewards must lie above it, since two may nearly tie.
_TIMES = 100
_FEWEST = 4
# ``winsorised`` clips this many times further below the median than the best is above it. At the
# hundredfold, Gate's crashes would swamp PT-ES's baseline.
_OUTLIER = 30.0


def usual_range(rewards: Array) -> tuple[float, float]:
    """The lowest and the highest of some rewards, without penalties that dwarf all the rest."""
    values = np.unique(rewards[np.isfinite(rewards)])
    if not len(values):
        return 0.0, 0.0
    with np.errstate(over="ignore"):
        cliffs = np.flatnonzero(np.diff(values) > (_TIMES - 1) * (values[-1] - values[1:]))
    values = values[cliffs[cliffs < len(values) - _FEWEST].max(initial=-1) + 1 :]
    shortfalls = values[-1] - values
    return float(values[shortfalls / _TIMES <= np.median(shortfalls)][0]), float(values[-1])


def winsorised(rewards: Array) -> Array:
    """Each row with its low outliers raised, for a robust regression."""
    ordered = np.sort(rewards, axis=1)
    median = ordered[:, rewards.shape[1] // 2, None]
    headroom = ordered[:, -1:] - median
    return np.maximum(rewards, np.where(headroom > 0, median - _OUTLIER * headroom, -np.inf))
