"""The *stretch*: a linear map of the points that the kernels of all outputs and patches share.

With many values, some combinations of them hardly matter, and the optimum may lie far along those.
One output on one patch cannot show which they are. So with each batch, the map takes a step up the
likelihood of the leading outputs on all patches together.
"""

import numpy as np

from ptme_gym.core.checks import Array

# The curvature that a step assumes for the loss: for each output the first over the dimension, and
# the second more. With half as much, the steps overshoot.
_CURVATURE_EACH, _CURVATURE = 250.0, 50.0
# A step changes the logarithm of a length by at most this.
_LONGEST_STEP = 0.2
# The prior's precision for those logarithms.
_PRIOR = 4.0


def improved(stretch: Array, slopes: list[Array], share: float) -> Array:
    """This share of a step, from each output's ``Process.stretch_slope``. Volumes are kept."""
    _, lengths, axes = np.linalg.svd(stretch)
    slope = sum(slopes, _PRIOR * (axes.T * np.log(lengths)) @ axes)
    rises, axes = np.linalg.eigh((slope + slope.T) / 2)
    steps = (rises.mean() - rises) / (_CURVATURE + _CURVATURE_EACH * len(slopes) / len(slope))
    steps = share * steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
    return stretch @ (axes * np.exp(steps - steps.mean())) @ axes.T
