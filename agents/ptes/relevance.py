"""Which parts of a mean's dependence on the task stand out from the noise of its estimate.

Each coefficient that moves costs evaluations, so only these parts may. That keeps a linear problem
linear, and lets a thousand solution values that move along four directions be learnt as four.
"""

import numpy as np

from ptme_gym.core.checks import Array

# The noise, as a multiple of its estimate. Among many singular values a false one is costly; among
# a few degrees it is worse to hold a true one back.
_DIRECTION_NOISE, _DEGREE_NOISE = 1.1, 0.8
# However many terms a degree has, pure noise must not pass.
_LEAST_NOISE = 1.0
# With more solution dimensions than this, or than terms, they are likely to move together.
_MANY_DIMS = 32


def relevance(evidence: Array, degrees: Array) -> Array:
    """Wiener filters over the terms, (k, terms, terms), from coefficients in units of their noise.

    A filter's trace is the number of terms that it lets through. The constant always passes.
    """
    k, n_terms, dim = evidence.shape
    varying, degrees = evidence[:, 1:], degrees[1:]
    filters = np.zeros((k, n_terms, n_terms))
    filters[:, 0, 0] = 1.0
    if dim > min(n_terms, _MANY_DIMS):
        directions, energy, rank = _directions(varying)
        filters[:, 1:, 1:] = _degree_gains(energy, rank, degrees)[:, :, None] * directions
    else:
        gains = _degree_gains((varying**2).mean(axis=2), np.full((k, 1), dim), degrees)
        np.einsum("kii->ki", filters)[:, 1:] = np.where(degrees == 1, 1.0, gains)
    return filters


def _directions(varying: Array) -> tuple[Array, Array, Array]:
    """The filter that keeps the singular values that noise does not reach (Marchenko-Pastur).

    Also each term's mean square along the directions that are kept, and how many these are.
    """
    _, n_terms, dim = varying.shape
    values, vectors = np.linalg.eigh(varying @ varying.swapaxes(1, 2))
    gains = _wiener(values, _DIRECTION_NOISE * (np.sqrt(n_terms) + np.sqrt(dim)) ** 2)
    rank = np.maximum(1, (gains > 0).sum(axis=1, keepdims=True))
    energy = (vectors**2 * (values * (gains > 0))[:, None]).sum(axis=2) / rank
    return (vectors * gains[:, None]) @ vectors.swapaxes(1, 2), energy, rank


def _degree_gains(energy: Array, rank: Array, degrees: Array) -> Array:
    """One gain for all terms of a degree. Noise is taken to be one standard error above 1."""
    alike = degrees[:, None] == degrees
    count = alike.sum(axis=1)
    noise = _DEGREE_NOISE * (1 + np.sqrt(2 / (count * rank)))
    return _wiener(energy @ alike / count, np.maximum(noise, _LEAST_NOISE))


def _wiener(power: Array, noise: Array | float) -> Array:
    return 1 - noise / np.maximum(power, noise)
