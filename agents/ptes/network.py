"""The policy network for the experts' answers."""

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.network import Network

# Enough to keep the experts' precision.
_STEPS = 2_500


def fit_network(
    tasks: Array, solutions: Array, inverses: Array | None, rows: Array, rng: np.random.Generator
) -> Network:
    """Regress solutions on tasks. ``inverses[rows[i]]`` whitens example i's error."""
    return fit_policy(
        tasks, solutions, seed=rng, steps=_STEPS, robust=True, whitening=inverses, groups=rows
    )
