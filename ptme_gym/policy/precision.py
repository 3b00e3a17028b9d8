"""Which boxes float32 is too coarse for."""

import warnings

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.codes import LevelsSide

#: The share of a side that float32 may blur before users would see it in their solutions.
BLUR = 1e-3

_SINGLE = np.finfo(np.float32)
_EPSILON, _SMALLEST, _LARGEST = float(_SINGLE.eps), float(_SINGLE.tiny), float(_SINGLE.max)


def too_fine(*boxes: Bounds) -> list[str]:
    """The sides whose values float32 cannot hold, or cannot tell apart."""
    return [box.names[side] for box in boxes for side in np.flatnonzero(_is_too_fine(box))]


def has_blurred_logarithms(box: Bounds) -> bool:
    """Whether float32 is too coarse for the logarithms of a Log side, as it is for a narrow one."""
    size = np.maximum(abs(box.origin), abs(box.origin + box.extent))
    return bool((box.log & (size * _EPSILON > BLUR * box.extent)).any())


def warn_if_too_fine(*boxes: Bounds) -> None:
    """For an export that has no float64: name the sides along which it differs from ``solve``."""
    if names := too_fine(*boxes):
        warnings.warn(
            f"The export computes in float32, which is too coarse for {', '.join(names)}, so it "
            "will differ from solve(). Use export_onnx or export_c, or give that value an origin "
            "and a unit that bring it near 1.",
            stacklevel=4,
        )


def _is_too_fine(box: Bounds) -> Array:
    size = np.maximum(abs(box.low), abs(box.high))
    least = np.where(box.log, box.low, size)
    found = (box.width > 0) & (size * _EPSILON > BLUR * box.width)
    found |= (np.maximum(size, box.width) > _LARGEST) | ((least > 0) & (least < _SMALLEST))
    for at, side in enumerate(box.sides):
        if isinstance(side, LevelsSide):
            # The border between two levels has to lie between them too.
            sizes = np.maximum(abs(side.values[1:]), abs(side.values[:-1]))
            found[at] |= (np.diff(side.values) < np.maximum(2 * _EPSILON * sizes, _SMALLEST)).any()
    return found
