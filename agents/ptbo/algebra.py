"""Cholesky factors through LAPACK. scipy loads on first use, which a loaded policy never needs."""

from typing import Any

import numpy as np

from ptme_gym.core.checks import Array

# Shares of the diagonal that are added in turn until rounding no longer stops the factorisation.
_JITTERS = (0.0, 1e-10, 1e-7, 1e-4, 1.0)


def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric positive definite matrix."""
    for jitter in _JITTERS:
        padded = np.array(matrix.T, order="F")
        np.fill_diagonal(padded, matrix.diagonal() * (1 + jitter))
        factor, failed = _lapack().dpotrf(padded, lower=True, overwrite_a=True)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def solve(factor: Array, right: Array) -> Array:
    """``inverse(matrix) @ right``, from the matrix's factor."""
    return _lapack().dpotrs(factor, right, lower=True)[0]


def inverse(factor: Array) -> Array:
    """The inverse of a matrix, from its factor."""
    lower = _lapack().dpotri(factor, lower=True)[0]
    return lower + lower.T - np.diag(lower.diagonal())


def inverse_factor(factor: Array) -> Array:
    """``R`` such that ``R.T @ R`` is the inverse of the matrix."""
    return np.ascontiguousarray(_lapack().dtrtri(factor, lower=True)[0])
