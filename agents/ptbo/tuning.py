"""What all patches share: a kernel for each output that has its own, and the stretch.

The *stretch* is a linear map of the ordered values that comes before every kernel's own axes. Some
combinations of values hardly matter, and the optimum may lie far along those. One output on one
patch cannot show which they are, so the stretch is fitted to the leading outputs on all patches.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ptme_gym.agents.ptbo.frame import Layout
from ptme_gym.agents.ptbo.kernel import Kernel
from ptme_gym.core.checks import Array

# The curvature that a step of the stretch assumes for the loss: for each output the first over the
# dimension, and the second more. With half as much, the steps overshoot.
_CURVATURE_EACH, _CURVATURE = 250.0, 50.0
# A step changes the logarithm of a length by at most this. Their prior has this precision.
_LONGEST_STEP, _PRIOR = 0.2, 4.0


@dataclass(frozen=True)
class Tuning:
    """Kernels go by the names of their outputs."""

    layout: Layout
    kernels: dict[str, Kernel]
    stretch: Array

    @classmethod
    def first(cls, layout: Layout) -> Self:
        return cls(layout, {}, np.eye(layout.n_ordered))

    def kernel(self, name: str, stretched: bool = True) -> Kernel:
        """An output's kernel, or the prior's."""
        kernel = self.kernels.get(name) or Kernel.first(self.layout)
        return replace(kernel, stretch=self.stretch) if stretched else kernel

    def stretched(self, slopes: list[Array], share: float) -> Self:
        """After this share of a step, given each ``Process.stretch_slope``. Volumes are kept."""
        _, lengths, axes = np.linalg.svd(self.stretch)
        slope = sum(slopes, _PRIOR * (axes.T * np.log(lengths)) @ axes)
        rises, axes = np.linalg.eigh((slope + slope.T) / 2)
        steps = (rises.mean() - rises) / (_CURVATURE + _CURVATURE_EACH * len(slopes) / len(slope))
        steps = share * steps.clip(-_LONGEST_STEP, _LONGEST_STEP)
        return replace(self, stretch=self.stretch @ (axes * np.exp(steps - steps.mean())) @ axes.T)

    def state(self) -> dict[str, Any]:
        kernels = {name: [one.parameters, list(one.terms)] for name, one in self.kernels.items()}
        return {"kernels": kernels, "stretch": self.stretch}

    @classmethod
    def restored(cls, layout: Layout, state: dict[str, Any]) -> Self:
        """Parameters that a stored kernel lacks, which come last, take the prior's mean."""
        first, kernels = Kernel.first(layout), {}
        for name, (stored, terms) in state["kernels"].items():
            parameters = np.r_[stored, first.parameters[len(stored) :]]
            kernels[name] = replace(first, parameters=parameters, terms=tuple(terms))
        return cls(layout, kernels, state["stretch"])
