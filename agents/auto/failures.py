"""Where evaluations fail: a limit of which only the side is seen.

It is modelled as the zero of a smooth hidden output, whose posterior comes from expectation
propagation (Rasmussen and Williams, section 3.6). Failures that strike at random show as its noise.
"""

import numpy as np

from ptme_gym.agents.auto.kernel import held_out
from ptme_gym.core.checks import Array

# Expectation propagation takes so many rounds, each of which goes this share of the way.
_ROUNDS, _DAMPING = 16, 0.6
# A row is left out if it would take less than this share off its own variance.
_LEAST_WEIGHT = 1e-3


def stand_ins(covariance: Array, noise: float, failed: Array) -> tuple[Array, Array, Array]:
    """Measurements of the hidden output that say as much as the sides do.

    Returns:
        The rows that matter, their values, and the variance that each adds to ``noise``.
    """
    from scipy.special import log_ndtr

    sides, (precisions, pulls) = np.where(failed, 1.0, -1.0), np.zeros((2, len(failed)))
    means, variances = np.zeros(len(sides)), covariance.diagonal()
    for count in range(_ROUNDS + 1):
        spreads = np.sqrt(variances + noise)
        z = sides * means / spreads
        hazard = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        weights = (hazard * (hazard + z)).clip(np.finfo(float).eps, 1 - _LEAST_WEIGHT)
        new = weights / (1 - weights) / spreads**2
        precisions += _DAMPING * (new - precisions)
        pulls += _DAMPING * (new * (means + sides * spreads / (hazard + z)) - pulls)
        used, values = precisions * spreads**2 > _LEAST_WEIGHT, pulls / precisions
        if count < _ROUNDS:
            means, variances = held_out(covariance, values, noise + 1 / precisions, used)
    return used, values[used], 1 / precisions[used]
