"""``VecNormalize``'s scaling of observations, for a policy that has left its environment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.portable_zip import Call

# SB3 has no layer that clips, and a zip must open without ptme-gym. A pickled function would hold
# the bytecode of one version of Python, so the zip holds this source.
_EXTRACTOR = """
def scaled(observation_space, **arguments):
    import torch

    def scale(module, inputs):
        values = (inputs[0] - module.observation_mean) / module.observation_deviation
        return values.clamp(-limit, limit)

    extractor = inner(observation_space, **arguments)
    extractor.register_buffer("observation_mean", torch.tensor(mean), persistent=False)
    extractor.register_buffer("observation_deviation", torch.tensor(deviation), persistent=False)
    extractor.register_forward_pre_hook(scale)
    return extractor
"""


@dataclass(frozen=True)
class Scaling:
    """Standardises observations, and clips them at ``limit`` deviations."""

    mean: Array
    deviation: Array
    limit: float

    def __call__(self, observations: Array) -> Array:
        scaled = (observations - self.mean) / self.deviation
        return np.minimum(np.maximum(scaled, -self.limit), self.limit)

    def before(self, extractor_class: Any) -> Call:
        """Unpickles as a ``features_extractor_class`` that scales first, with no weights."""
        names = {
            "__name__": "__main__",
            "source": _EXTRACTOR,
            "inner": extractor_class,
            "mean": self.mean.tolist(),
            "deviation": self.deviation.tolist(),
            "limit": float(self.limit),
        }
        return Call(eval, "exec(source) or scaled", names)
