"""The exports take and give float32, which some boxes are too fine for."""

import warnings

import numpy as np

from ptme_gym.spaces.bounds import Bounds

#: The share of a side that float32 may blur before users would see it in their solutions.
BLUR = 1e-3


def warn_if_too_fine(*boxes: Bounds) -> None:
    """Name the sides along which an export will not agree with ``solve``."""
    single = np.finfo(np.float32)
    for box in boxes:
        size = np.maximum(np.abs(box.low), np.abs(box.high))
        blurred = (size * float(single.eps) > BLUR * box.width) | (size > float(single.max))
        blurred |= np.less(np.where(box.log, box.low, size), float(single.tiny))
        if names := [box.names[side] for side in box.free if blurred[side]]:
            warnings.warn(
                f"The export computes in float32, which is too coarse for {', '.join(names)}, so "
                "it will differ from solve(). Use solve(), or give that value an origin and a "
                "unit that bring it near 1.",
                stacklevel=4,
            )
