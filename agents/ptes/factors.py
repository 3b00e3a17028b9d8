"""Stacks of the matrices that turn standard normal draws into steps: ``step = draw @ factor``.

With many solution dimensions a factor is diagonal, and is stored as a single row.
"""

import numpy as np

from ptme_gym.agents.ptes.items import multiply
from ptme_gym.core.checks import Array

# Above this, learning all correlations would take more evaluations than a run has.
_MAX_FULL_DIM = 128
# An inverse with larger entries is mostly rounding error.
_SINGULAR = 1e10


def independent(deviations: Array, like: Array | None = None) -> Array:
    """A factor without correlations for each row of deviations, in the form that ``like`` has."""
    dim = deviations.shape[1]
    diagonal = dim > _MAX_FULL_DIM if like is None else is_diagonal(like)
    return deviations[:, None] * (1.0 if diagonal else np.eye(dim))


def is_diagonal(factors: Array) -> bool:
    """Whether these are stored as single rows."""
    return factors.shape[1] == 1


def deviations(factors: Array) -> Array:
    """Each coordinate's standard deviation, (k, 1, solution dimensions)."""
    return np.sqrt((factors**2).sum(axis=1, keepdims=True))


def times(matrices: Array, factors: Array) -> Array:
    """``matrices[i] @ factors[i]`` for every i."""
    return matrices * factors if is_diagonal(factors) else matrices @ factors


def times_transposed(matrices: Array, factors: Array) -> Array:
    """``matrices[i] @ factors[i].T`` for every i."""
    return matrices * factors if is_diagonal(factors) else matrices @ factors.swapaxes(1, 2)


def apply(vectors: Array, factors: Array, rows: Array) -> Array:
    """``vectors[i] @ factors[rows[i]]`` for every i."""
    return vectors * factors[rows, 0] if is_diagonal(factors) else multiply(vectors, factors, rows)


def with_inverses(factors: Array) -> tuple[Array, Array]:
    """The factors and their inverses. One that is becoming singular loses its correlations."""
    if is_diagonal(factors):
        return factors, 1 / factors
    inverses = np.linalg.inv(factors)
    singular = np.abs(inverses).max(axis=(1, 2), keepdims=True) > _SINGULAR
    if not singular.any():
        return factors, inverses
    plain = deviations(factors)[:, 0]
    return (
        np.where(singular, independent(plain, factors), factors),
        np.where(singular, independent(1 / plain, factors), inverses),
    )
