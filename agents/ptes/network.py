"""The policy network for the experts' answers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.jumps import fit_jumping_policy
from ptme_gym.policy.kinds import Policy

# Enough to keep the experts' precision.
_STEPS = 2_500


def fit_network(
    tasks: Array,
    solutions: Array,
    inverses: Array | None,
    rows: Array,
    rng: np.random.Generator,
    choices: Sequence[Array] = (),
    may_jump: bool = False,
) -> Policy:
    """Regress solutions on tasks. ``inverses[rows[i]]`` whitens example i's error."""
    options: dict[str, Any] = {"seed": rng, "steps": _STEPS, "whitening": inverses, "groups": rows}
    if may_jump or choices:
        return fit_jumping_policy(tasks, solutions, choices=choices, **options)
    return fit_policy(tasks, solutions, robust=True, **options)
