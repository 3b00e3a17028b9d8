"""The polynomials of the task that an expert's mean and baseline are made of."""

from functools import cached_property
from itertools import combinations_with_replacement
from math import comb
from typing import Self

import numpy as np

from ptme_gym.core.checks import Array

# Higher degrees swing too far in the corners. Splitting supplies the finer detail.
_MAX_DEGREE = 7
# With more task dimensions than this, the degrees above this one would more than double the terms.
_FEW_DIMS, _MAX_DEGREE_OF_MANY = 2, 5
# An update solves a system of this size. It admits degree 4 in full for 6 task dimensions.
_MAX_TERMS = 210
# A generation must outnumber the baseline's terms. This admits all products up to 6 dimensions.
_MAX_BASELINE_TERMS = 28
# Random points for each term, on which a change of frame is solved without being near singular.
_PROBES_PER_TERM = 8


def powers_up_to(task_dim: int, max_degree: int, max_terms: int) -> Array:
    """Each term's power of each coordinate, (terms, task dimensions), in order of degree.

    Within one degree the powers of a single coordinate come first, and the mixed products are left
    out if they would be too many.
    """
    terms: list[tuple[int, ...]] = [(), *((axis,) for axis in range(task_dim))]
    for degree in range(2, max_degree + 1):
        if comb(task_dim + degree, degree) <= max_terms:
            block = combinations_with_replacement(range(task_dim), degree)
            terms += sorted(block, key=lambda axes: len(set(axes)))
        elif degree == 2 or len(terms) + task_dim <= max_terms:
            terms += [(axis,) * degree for axis in range(task_dim)]
    return np.array([np.bincount(np.array(axes, int), minlength=task_dim) for axes in terms])


class Polynomials:
    """Products of Legendre polynomials, orthonormal over the cube from -1 to 1.

    The baseline uses the first ``baseline_size`` of the terms.
    """

    def __init__(self, powers: Array, baseline_size: int) -> None:
        self.powers, self.baseline_size = powers, baseline_size
        (self.size, self.task_dim), self.degrees = powers.shape, powers.sum(axis=1)
        # Each term's factors, as rows of the table in ``__call__``. Row 0 is the constant.
        axes = np.argsort(powers == 0, axis=1, kind="stable")[:, : (powers > 0).sum(axis=1).max()]
        self._factors = (np.take_along_axis(powers, axes, 1) * self.task_dim + axes).T.copy()

    @classmethod
    def for_tasks(cls, task_dim: int, high_degrees: bool = True) -> Self:
        """The terms of a new search."""
        degree = _MAX_DEGREE if task_dim <= _FEW_DIMS else min(_MAX_DEGREE, _MAX_DEGREE_OF_MANY)
        powers = powers_up_to(task_dim, degree if high_degrees else 2, _MAX_TERMS)
        quadratic = int((powers.sum(axis=1) <= 2).sum())
        return cls(powers, quadratic if quadratic <= _MAX_BASELINE_TERMS else 1 + 2 * task_dim)

    def __call__(self, points: Array, size: int | None = None) -> Array:
        """The first ``size`` terms at each point. Beyond the cube only the linear ones go on."""
        flat = np.ascontiguousarray(points.reshape(-1, self.task_dim).T)
        top = self.degrees[:size][-1]
        table = np.empty((top + 1, *flat.shape))
        table[0], table[1] = 1.0, flat.clip(-1.0, 1.0)
        for n in range(1, top):  # Bonnet's recursion
            table[n + 1] = (2 * n + 1) / (n + 1) * table[1] * table[n] - n / (n + 1) * table[n - 1]
        table *= np.sqrt(2 * np.arange(top + 1) + 1)[:, None, None]
        table = table.reshape((top + 1) * self.task_dim, -1)
        terms = table.take(self._factors[0, :size], 0)
        for rows in self._factors[1:, :size]:
            terms *= table.take(rows, 0)
        terms[1 : 1 + self.task_dim] = np.sqrt(3) * flat
        return terms.T.reshape(*points.shape[:-1], len(terms))

    @cached_property
    def probes(self) -> Array:
        """Fixed points of the cube, whose values determine a polynomial."""
        shape = (_PROBES_PER_TERM * self.size, self.task_dim)
        return np.random.default_rng(0).uniform(-1.0, 1.0, shape)

    @cached_property
    def fit(self) -> Array:
        """The matrix that turns values at the probes into coefficients."""
        return np.linalg.pinv(self(self.probes))
