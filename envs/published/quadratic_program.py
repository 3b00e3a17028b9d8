"""A convex quadratic program whose constraints move with the task.

Donti et al., *DC3: A Learning Method for Optimization with Hard Constraints*, ICLR 2021;
github.com/locuslab/DC3. It is their program with 100 variables, 10 equalities and 50 inequalities:
minimise ``y'Qy / 2 + p'y`` subject to ``Ay = task`` and ``Gy <= h``.
"""

from typing import Any

import numpy as np

from ptme_gym.core.checks import Array, check_bool
from ptme_gym.core.isolation import one_thread
from ptme_gym.envs.published.base import SolvedProblem, apply

_VARIABLES, _EQUALITIES, _INEQUALITIES = 100, 10, 50
_SOURCE_SEED, _SOURCE_TASKS = 17, 10_000
# Our choice: the source has no box.
_REACH = 10.0
# Our choice: the price of violating the inequalities. It is above the length of the optimum's
# Lagrange multipliers, so the best cost is that of the constrained program.
_PENALTY = 5.0
# Our choice: nearly all of the box violates the inequalities by far, and its centre hardly does.
_START_SPREAD = 0.01


class QuadraticProgram(SolvedProblem):
    """A constrained quadratic program in 90 dimensions (Donti et al., 2021).

    Task:
        The right-hand sides of the 10 equalities, each -1..1.

    Solution:
        90 of the 100 variables, each -10..10 (our box). The equalities give the other ten.

    Fitness:
        The objective, plus 5 times the length of the inequalities' violation (our penalty),
        minimised. Searches start at the centre of the box with a spread of 0.01 (our start).

    Arguments:
        ``constraints=True`` states the inequalities, and has no penalty. The outputs are then
        ``cost``, the objective, and ``excess``: 50 numbers that must be at most 0.
    """

    def __init__(self, constraints: bool = False) -> None:
        n_free = _VARIABLES - _EQUALITIES
        self._is_stated = check_bool("constraints", constraints)
        stated = {"objective": "cost", "constraints": {"excess": (None, 0.0)}}
        super().__init__(
            [(-_REACH, _REACH)] * n_free,
            [(-1.0, 1.0)] * _EQUALITIES,
            start=[0.0] * n_free,
            start_spread=_START_SPREAD,
            **(stated if constraints else {}),
        )
        source = np.random.RandomState(_SOURCE_SEED)  # the order of the draws is the source's
        curvatures, slopes = source.random_sample((2, _VARIABLES))
        equalities = source.standard_normal((_EQUALITIES, _VARIABLES))
        source.random_sample((_SOURCE_TASKS, _EQUALITIES))
        inequalities = source.standard_normal((_INEQUALITIES, _VARIABLES))
        free = source.choice(_VARIABLES, n_free, replace=False)

        # From here on the free variables come first.
        order = np.concatenate([free, np.setdiff1d(np.arange(_VARIABLES), free)])
        self._curvatures, self._slopes = curvatures[order], slopes[order]
        self._inequalities = inequalities[:, order].copy()
        of_free, of_rest = np.hsplit(equalities[:, order], [n_free])
        with one_thread():
            self._limits = np.abs(inequalities @ np.linalg.pinv(equalities)).sum(axis=1)
            self._rest_by_task = np.linalg.inv(of_rest)
            self._rest_by_solution = -self._rest_by_task @ of_free

    def _cost(self, solutions: Array, tasks: Array) -> Any:
        rest = apply(self._rest_by_solution, solutions) + apply(self._rest_by_task, tasks)
        y = np.hstack([solutions, rest])
        excess = apply(self._inequalities, y) - self._limits
        objective = ((self._curvatures / 2 * y + self._slopes) * y).sum(axis=1)
        if self._is_stated:
            return {"cost": objective, "excess": excess}
        return objective + _PENALTY * np.linalg.norm(np.maximum(excess, 0.0), axis=1)

    def _best(self, tasks: Array) -> Array:
        """Solve each task's program through its dual, which is non-negative least squares."""
        from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
        from scipy.optimize import nnls

        # The variables are y = by_solution @ solution + at_centre.
        n_free = len(self.solution_bounds)
        by_solution = np.vstack([np.eye(n_free), self._rest_by_solution])
        at_centre = np.hstack([np.zeros((len(tasks), n_free)), tasks @ self._rest_by_task.T])
        hessian = cho_factor(by_solution.T * self._curvatures @ by_solution)
        gradients = (self._curvatures * at_centre + self._slopes) @ by_solution
        unconstrained = -cho_solve(hessian, gradients.T).T
        normals = self._inequalities @ by_solution
        excess = unconstrained @ normals.T + at_centre @ self._inequalities.T - self._limits

        pushes = cho_solve(hessian, normals.T)
        root = cholesky(normals @ pushes)
        targets = solve_triangular(root, excess.T, trans="T").T
        multipliers = np.reshape([nnls(root, target)[0] for target in targets], excess.shape)
        return unconstrained - multipliers @ pushes.T
