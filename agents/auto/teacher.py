"""From the models to a network that keeps within the limits."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ptme_gym.agents.auto.model import Model
from ptme_gym.agents.auto.solver import Solver
from ptme_gym.agents.search import Domain
from ptme_gym.core.checks import Array
from ptme_gym.policy.fitting import fit_policy
from ptme_gym.policy.jumps import fit_jumping_policy, refit
from ptme_gym.policy.kinds import Policy

# Effort grows from the first of each pair to the second, as the evaluations do between these.
_EVALUATIONS = (200, 4_000)
# So many tasks are solved from scratch, and so many are corrected in each later round.
_SOLVED, _CORRECTED = (160, 1_024), (384, 3_072)
# The last fit's steps, and the share of them that the two before it take.
_STEPS, _EARLIER_SHARES = (600, 4_000), (0.4, 0.7)
# A task is solved from so many basins, and one more if there is a Choice, in so many steps.
_BASINS, _DESCENT_STEPS = 2, 8
# The policy minimises the cost's mean plus so many deviations.
_COST_CAUTION = 1.0
# Tasks reach this share beyond the box before they are clipped, so that some lie on its edges.
_OVERHANG = 0.03
# The network's errors count most across a limit that lies within about this distance.
_NEAR_LIMIT, _ISOTROPY = 0.01, 0.02
# Its margin is this share of the models', in its own errors on this share of the nearest tasks.
_NETWORK_SHARE, _NEIGHBOUR_SHARE, _LARGEST_ERROR = 0.6, 0.03, 0.03
# The next fit errs in other places, so everywhere this share of the mean square counts.
# So does the rounding in an export.
_LEAST_SHARE, _LEAST_ERROR = 0.5, 1e-5


class Teacher:
    """Makes examples from the models, and fits the policy to them.

    Args:
        margin: How many deviations to keep from each limit.
        held: Columns in which a solution may not leave the evaluations.
    """

    def __init__(self, domain: Domain, model: Model, margin: float, held: Sequence[int]) -> None:
        self._domain, self._model, self._margin = domain, model, margin
        self._held, self._rng = np.array(held, int), np.random.default_rng(domain.seed)

    def policy(self) -> Policy:
        """Three fits: to find the branches, to meet the limits, and to allow for its own errors."""
        domain, parts, seed = self._domain, self._model.parts, self._domain.seed
        tasks, steps = self._tasks(self._effort(_SOLVED)), self._effort(_STEPS)
        solutions, first_steps = self.best_solutions(tasks), int(_EARLIER_SHARES[0] * steps)
        wholes = np.flatnonzero(domain.steps).tolist()
        fit = partial(fit_jumping_policy, choices=domain.choices, wholes=wholes)
        policy = (fit if parts.jumps else fit_policy)(
            tasks, solutions, seed=seed, steps=first_steps
        )
        for is_last in (False, True):
            tasks = self._tasks(self._effort(_CORRECTED))
            guesses = domain.snap(tasks, policy(tasks))
            solutions, errors, whitening = self._corrected(tasks, guesses, np.zeros(len(tasks)))
            if is_last and parts.network_margin:
                margins = _NETWORK_SHARE * self._margin * _local_size(tasks, errors)
                solutions = self._corrected(tasks, guesses, margins)[0]
            policy = refit(
                policy,
                tasks,
                solutions,
                seed=seed,
                steps=steps if is_last else int(_EARLIER_SHARES[1] * steps),
                whitening=whitening,
                groups=np.arange(len(tasks)),
            )
        return policy

    def best_solutions(self, tasks: Array) -> Array:
        """Each task's lowest cautious cost, with the margin from each limit."""
        solutions = np.empty((len(tasks), self._domain.solution_dim))
        basins = _BASINS + bool(self._domain.choices)
        for solver, rows in self._solvers(tasks):
            starts = solver.candidates(tasks[rows], self._rng)
            solutions[rows] = solver.best(tasks[rows], starts, basins, _DESCENT_STEPS)
        return solutions

    def _corrected(
        self, tasks: Array, guesses: Array, margins: Array
    ) -> tuple[Array, Array, Array]:
        """Better solutions, each guess's error across the near limits, and a whitening."""
        solutions, errors = np.empty_like(guesses), np.empty(len(tasks))
        metrics = np.tile(_ISOTROPY * np.eye(guesses.shape[1]), (len(tasks), 1, 1))
        for solver, rows in self._solvers(tasks):
            solutions[rows] = solver.correct(tasks[rows], guesses[rows], margins[rows])
            clearances, normals = solver.clearances(tasks[rows], solutions[rows])
            normals /= np.hypot(1, clearances / _NEAR_LIMIT)[..., None]
            across = np.einsum("ijk,ik->ij", normals, (solutions - guesses)[rows])
            errors[rows] = np.abs(across).max(axis=1, initial=0.0)
            metrics[rows] += normals.swapaxes(1, 2) @ normals
        return solutions, errors, np.linalg.cholesky(metrics)

    def _solvers(self, tasks: Array) -> Iterator[tuple[Solver, Array]]:
        for patch, rows in self._model.patches(tasks, final=True):
            caution = patch.caution(_COST_CAUTION, self._margin)
            yield Solver(self._domain, patch, caution, self._held), rows

    def _tasks(self, count: int) -> Array:
        """New tasks, evenly spread, without repeats."""
        source = self._domain.tasks
        tasks = source.even(0, count, int(self._rng.integers(2**31)))
        if source.table is None:
            tasks = self._domain.snap_tasks((tasks + _OVERHANG * (2 * tasks - 1)).clip(0.0, 1.0))
        return np.unique(tasks, axis=0)

    def _effort(self, ends: tuple[int, int]) -> int:
        return int(np.interp(len(self._model.data), _EVALUATIONS, ends))


def _local_size(tasks: Array, errors: Array) -> Array:
    """The root mean square of the errors around each task."""
    from scipy.spatial import KDTree

    near = KDTree(tasks).query(tasks, range(1, 2 + int(_NEIGHBOUR_SHARE * len(tasks))))[1]
    squares = np.minimum(errors, _LARGEST_ERROR) ** 2
    least = max(_LEAST_SHARE * squares.mean(), _LEAST_ERROR**2)
    return np.sqrt(np.maximum(squares[near].mean(axis=1), least))
