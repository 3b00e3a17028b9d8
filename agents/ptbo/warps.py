"""Smooth, rising maps of the costs, of which a Gaussian process takes the one that suits it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ptme_gym.core.checks import Array

# So wide a warp is a straight line.
_STRAIGHT = 1e3
#: The quantile of the costs that a warp is centred on, the share of the other costs that lie
#: within its width, and its least width. None is the straight line.
Recipe = Sequence[float] | None
#: Stretching the worst costs without limit would only reward a plateau there.
RECIPES = (None, (0.0, 0.1, 1e-9), (0.0, 0.5, 1e-9), (0.5, 0.5, 1e-9), (1.0, 0.5, 0.03))


@dataclass(frozen=True)
class Warp:
    """Linear within ``width`` of ``centre`` and logarithmic beyond. It keeps 0 and 1 in place."""

    centre: float = 0.0
    width: float = _STRAIGHT

    @classmethod
    def of(cls, recipe: Recipe, costs: Array) -> "Warp":
        """The warp that a recipe gives for these costs."""
        if recipe is None:
            return cls()
        quantile, share, least = recipe
        centre = float(np.quantile(costs, quantile))
        distances = np.abs(costs[costs != centre] - centre)
        width = float(np.quantile(distances, share)) if len(distances) else _STRAIGHT
        return cls(centre, max(width, least))

    def __call__(self, costs: Array) -> Array:
        low, span = self._ends()
        return (np.arcsinh((costs - self.centre) / self.width) - low) / span

    def slope(self, costs: Array) -> Array:
        """The derivative."""
        return 1 / np.hypot(self.width, costs - self.centre) / self._ends()[1]

    def undo(self, values: Array) -> Array:
        """The inverse."""
        low, span = self._ends()
        return self.centre + self.width * np.sinh(values * span + low)

    def _ends(self) -> tuple[float, float]:
        low = np.arcsinh(-self.centre / self.width)
        return low, np.arcsinh((1 - self.centre) / self.width) - low
