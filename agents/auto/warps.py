"""Logarithmic scales for outputs with a long tail, such as a stress that grows as 1 / width^3.

A warp is ``log(1 + bend * y) / bend``. It keeps the order of values, and keeps a limit at 0.
"""

import numpy as np

from ptme_gym.core.checks import Array

# A logarithm's pole lies beyond the last value, by these shares of its distance from the median.
_POLES = (0.05, 0.5)


def bends(values: Array) -> Array:
    """The bends to try for each column, a row for each try. The first leaves values as they are."""
    middle, tries = np.median(values, axis=0), [np.zeros(values.shape[1])]
    for end in (values.min(axis=0, initial=0.0), values.max(axis=0, initial=0.0)):
        for share in _POLES:
            pole = end + share * (end - middle)
            tries.append(np.divide(-1.0, pole, out=np.zeros_like(pole), where=pole != end))
    return np.array(tries)


def warp(values: Array, bend: Array) -> Array:
    return np.where(bend == 0, values, np.log1p(bend * values) / np.where(bend == 0, 1.0, bend))


def unwarp(warped: Array, bend: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.where(bend == 0, warped, np.expm1(bend * warped) / np.where(bend == 0, 1.0, bend))


def log_jacobian(values: Array, bend: Array) -> Array:
    """What a warp adds to each column's negative log likelihood."""
    return np.log1p(bend * values).mean(axis=0)
