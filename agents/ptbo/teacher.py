"""From the models to a policy that keeps within the limits, and to what it should give."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ptme_gym.agents.ptbo.coverage import Coverage
from ptme_gym.agents.ptbo.evidence import Evidence
from ptme_gym.agents.ptbo.grid import keys
from ptme_gym.agents.ptbo.model import Model
from ptme_gym.agents.ptbo.outputs import Forecast
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.agents.ptbo.sharing import Sharing
from ptme_gym.agents.ptbo.solver import APART, Solver
from ptme_gym.core.checks import Array
from ptme_gym.policy.jumps import fit_jumping_policy, refit
from ptme_gym.policy.kinds import Policy
from ptme_gym.policy.listed import Listed
from ptme_gym.policy.network import Network
from ptme_gym.policy.switching import Switching

# Effort grows from the first of each pair to the second, as the evaluations do between these.
_EVALUATIONS = (200, 4_000)
# So many tasks are solved from scratch, and so many are corrected in each later round.
_SOLVED, _CORRECTED = (160, 640), (384, 3_584)
# The last fit's steps. The two fits before it take one and two thirds as many.
_STEPS = (700, 4_000)
# A task is solved from so many basins, and one more if there is a Choice, in so many steps.
_BASINS, _DESCENT_STEPS = 2, 8
# The policy leaves a solution that was measured on the very task only for one that is better by so
# many deviations.
_PROOF = 2.0
# A kernel is fitted to the rows that test it, so new evaluations err by about this factor more.
_INFLATION = 1.2
# So many of the best solutions that were measured on a task compete for it.
_MEASURED = 8
# Tasks reach this share beyond the box before they are clipped, so that some lie on its edges.
_OVERHANG = 0.03
# The network's errors count most across a limit that lies within about this distance, and this much
# across the cost's valley.
_NEAR_LIMIT, _VALLEY_WEIGHT = 0.01, 0.02
# Its margin is this share of the models', in its own errors on this share of the nearest tasks.
_NETWORK_SHARE, _NEIGHBOUR_SHARE = 0.6, 0.03
# Those errors count as within these bounds. The first allows for the rounding in an export.
_ERRORS = (1e-5, 0.03)
# Shared values are chosen on so many tasks, from so many starts.
_SHARING_TASKS, _SHARING_STARTS = 64, 4


class Teacher:
    """Solves tasks on the final models, and makes the policy from those solutions.

    Args:
        margin: How many deviations to keep from each limit.
        is_log: Whether it must stay within what the evaluations cover, as with a log.
    """

    def __init__(self, model: Model, evidence: Evidence, margin: float, is_log: bool) -> None:
        self.model, self._evidence, self._margin, self._is_log = model, evidence, margin, is_log
        self._space, self._domain = model.space, model.space.domain
        # The policy minimises the cost's mean plus so many deviations. The more values a solver can
        # move, the better it finds the places where the models err in its favour.
        self._caution = np.sqrt(max(len(self._space.solutions.fine) / 2, 1))
        self._coverages: dict[Patch, Coverage] = {}

    def policy(self) -> Policy:
        """A list if the tasks are few, and a network for any task that is not on it."""
        rng, listed = np.random.default_rng(self._domain.seed), self._space.listed_tasks
        if listed is None:
            return self._network(rng)
        is_whole = len(listed) == self._space.tasks.size
        solutions = self._proven(listed, self.pins, rng)[0]
        return Listed(listed, solutions, None if is_whole else self._network(rng))

    @cached_property
    def thorough(self) -> "Teacher":
        """For solutions other than its own, which may reach any limit."""
        model = replace(self.model, is_thorough=True)
        return Teacher(model, self._evidence, self._margin, self._is_log)

    def forecast(self, tasks: Array, solutions: Array, readings: Array | None) -> tuple[Array, ...]:
        """Means and deviations of the cost or of other readings, and the chance to be feasible."""
        found, successes = self._expected(tasks, solutions)
        chances = successes * found.chances[:, 1:].prod(axis=1)
        parts = np.array(found)[:, :, :1]
        if readings is not None:
            parts = np.empty((len(parts), len(tasks), readings.shape[1]))
            for patch, rows in self.model.patches(tasks):
                parts[:, rows] = patch.forecast_of(readings, tasks[rows], solutions[rows])
        means, deviations, noises, _ = parts
        recorded = self.model.data.outputs[:, :1] if readings is None else readings
        doubts = self._remoteness(tasks)[:, None] * np.ma.masked_invalid(recorded).ptp(axis=0) / 4
        noises = np.hypot(noises, doubts.filled(0.0))
        return means, _INFLATION * np.hypot(self._caution * deviations, noises), chances

    def _remoteness(self, tasks: Array) -> Array:
        """0 among the tried tasks, and up to 1 far away, where a few cannot fix a model's shape."""
        from scipy.spatial import KDTree

        tried, dim = self.model.data.tasks, len(self._space.tasks.values)
        cell = dim**0.5 * len(tried) ** (-1 / dim)  # its diagonal, on an even grid
        return ((KDTree(tried).query(tasks)[0] - 2 * cell) / APART).clip(0.0, 1.0)

    def _expected(self, tasks: Array, solutions: Array) -> tuple[Forecast, Array]:
        """Of the cost and each limit; and the chance that nothing fails."""
        shape = (len(Forecast._fields), len(tasks), self.model.data.outputs.shape[1])
        found, successes, is_grid = np.empty(shape), np.empty(len(tasks)), self._space.is_grid
        for patch, rows in self.model.patches(tasks):
            part = patch.forecast(tasks[rows], solutions[rows])
            # The models have taken a noisy reading in, and know better than it does.
            if patch.is_steady and (is_grid or not self._evidence.shows_noise):
                part = self._evidence.applied(tasks[rows], solutions[rows], *part, is_grid)
            found[:, rows], successes[rows] = part
        return Forecast(*found), successes

    @cached_property
    def pins(self) -> Array | None:
        """A solution with the values that all tasks share."""
        if not self._domain.shared.any():
            return None
        rng = np.random.default_rng(self._domain.seed)

        def by_evidence(tasks: Array, pins: Array) -> tuple[Array, Array]:
            return self._proven(tasks, pins, rng)[1:]

        judge = by_evidence if self._space.is_grid and not self._domain.tolerances else None
        solvers = partial(self.solvers, pins=None)
        sharing = Sharing(self._space, solvers, _SHARING_TASKS, rng, judge)
        return sharing.best(self.model.data.solutions[-1], _SHARING_STARTS)

    def _proven(
        self, tasks: Array, pins: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Each task's best measured solution, unless the models are sure of a better one.

        Returns:
            The solutions, their costs, and which of them should break a limit or fail.
        """
        from scipy.special import ndtr

        shared, evidence = self._domain.shared, self._evidence
        # A measurement says nothing of the corners of its tolerances.
        among = np.full(len(evidence.keys), not self._domain.tolerances)
        if pins is not None:
            among &= keys(evidence.solutions[:, shared]) == keys(pins[None, shared])
        measured, owners = evidence.best(tasks, _MEASURED, among)
        solutions = np.vstack([measured, self._best_solutions(tasks, pins, rng)])
        owners = np.append(owners, np.arange(len(tasks)))
        found, successes = self._expected(tasks[owners], solutions)
        is_new = np.arange(len(owners)) >= len(measured)
        needs_proof = is_new & (not evidence.shows_noise)
        costs = found.means[:, 0] + np.where(needs_proof, _PROOF, 1.0) * found.deviations[:, 0]
        # Those that should keep the limits come first, and of them those that surely do.
        is_bad = (found.means[:, 1:] > 0).any(axis=1) | (successes <= 0.5)
        margins = np.where(is_new, min(self._margin, _PROOF), self._margin)
        cautious = found.means + margins[:, None] * found.deviations
        is_risky = successes < ndtr(_PROOF) * self._usual_success
        is_unsure = (cautious[:, 1:] > 0).any(axis=1) | is_risky
        # Under noise, the best reading within a limit is often a lucky one.
        is_second = is_new != evidence.shows_noise
        standing = np.where(is_bad, 4 - is_new, is_unsure * (1 + is_second))
        order = np.lexsort((costs, standing, owners))
        best = order[np.unique(owners[order], return_index=True)[1]]
        return solutions[best], costs[best], is_bad[best]

    @cached_property
    def _usual_success(self) -> float:
        """The chance of success where evaluations did succeed. Some may fail whatever is tried."""
        data = self.model.data[np.isfinite(self.model.data.ranks)]
        chances = np.ones(max(len(data), 1))
        for patch, rows in self.model.patches(data.tasks):
            chances[rows] = patch.successes(patch.frame.now(data.tasks[rows], data.solutions[rows]))
        return float(np.median(chances))

    def _network(self, rng: np.random.Generator) -> Network | Switching:
        """Three fits: to find the branches, to meet the limits, and to allow for its own errors."""
        domain, seed, steps = self._domain, self._domain.seed, self._effort(_STEPS, power=1)
        has_reals = not domain.shared[self._space.solutions.real].all()
        tasks = self._tasks(self._effort(_SOLVED if has_reals else _CORRECTED), rng)
        policy = fit_jumping_policy(
            tasks,
            self._best_solutions(tasks, self.pins, rng),
            choices=domain.choices,
            wholes=np.flatnonzero(domain.steps).tolist(),
            seed=seed,
            steps=steps // 3 if has_reals else steps,
        )
        for is_last in (False, True) if has_reals else ():
            tasks = self._tasks(self._effort(_CORRECTED) // (2 - is_last), rng)
            guesses = domain.snap(tasks, self._pinned(policy)(tasks))
            solutions, errors, whitening = self._corrected(tasks, guesses)
            if is_last and errors.any():
                margins = _NETWORK_SHARE * self._margin * _local_size(tasks, errors)
                for solver, rows in self.solvers(tasks, self.pins):
                    solutions[rows] = solver.correct(tasks[rows], guesses[rows], margins[rows])
            options = {"seed": seed, "whitening": whitening, "groups": np.arange(len(tasks))}
            policy = refit(
                policy, tasks, solutions, steps=steps if is_last else 2 * steps // 3, **options
            )
        return self._pinned(policy)

    def _pinned(self, policy: Network | Switching) -> Network | Switching:
        """The policy with exactly the shared values on every task."""
        if self.pins is None:
            return policy
        is_own = ~self._domain.shared
        last = 1.0 * is_own, np.where(is_own, 0.0, self.pins)
        if isinstance(policy, Network):
            return policy.then(*last)
        return replace(policy, experts=[expert.then(*last) for expert in policy.experts])

    def _best_solutions(self, tasks: Array, pins: Array | None, rng: np.random.Generator) -> Array:
        """Each task's lowest cautious cost, with the margin from each limit."""
        solutions = np.empty((len(tasks), self._domain.solution_dim))
        basins = _BASINS + bool(self._domain.choices)
        is_exact = self._space.is_grid and not self._evidence.shows_noise
        for solver, rows in self.solvers(tasks, pins):
            starts = solver.candidates(tasks[rows], rng)
            if is_exact and solver.patch.is_steady and not self._domain.tolerances:
                solver = replace(solver, avoided=self._evidence.keys)  # those speak for themselves
            solutions[rows] = solver.best(tasks[rows], starts, basins, _DESCENT_STEPS)
        return self._domain.snap(tasks, solutions)

    def _corrected(self, tasks: Array, guesses: Array) -> tuple[Array, ...]:
        """Better solutions, each guess's error across the near limits, and a whitening."""
        solutions, errors = np.empty_like(guesses), np.empty(len(tasks))
        metrics = np.tile(_VALLEY_WEIGHT * np.eye(guesses.shape[1]), (len(tasks), 1, 1))
        ordered = self._space.solutions.ordered
        for solver, rows in self.solvers(tasks, self.pins):
            starts = guesses[rows]
            if (guide := solver.patch.guide) and solver.patch.shape == "bowl":
                both = np.stack([starts, starts], axis=1)
                both[:, 1, ordered] = guide.centres(tasks[rows])
                both = solver.legal(tasks[rows], both)
                starts = solver.most_promising(tasks[rows], both)
            solutions[rows] = solver.correct(tasks[rows], starts, np.zeros(len(rows)))
            clearances, normals, hessians = solver.surroundings(tasks[rows], solutions[rows])
            normals /= np.hypot(1, clearances / _NEAR_LIMIT)[..., None]
            across = np.einsum("ijk,ik->ij", normals, (solutions - guesses)[np.ix_(rows, ordered)])
            errors[rows] = np.abs(across).max(axis=1, initial=0.0)
            bends, axes = np.linalg.eigh(hessians)
            bends = np.abs(bends) + np.finfo(float).tiny
            bends /= bends.mean(axis=1, keepdims=True)
            bends = _VALLEY_WEIGHT * bends.clip(_VALLEY_WEIGHT)
            valleys = (axes * bends[:, None]) @ axes.swapaxes(1, 2)
            metrics[np.ix_(rows, ordered, ordered)] = valleys + normals.swapaxes(1, 2) @ normals
        return solutions, errors, np.linalg.cholesky(metrics)

    def solvers(self, tasks: Array, pins: Array | None) -> Iterator[tuple[Solver, Array]]:
        """Each cautious solver that answers for some of the tasks, with their indices."""
        for patch, rows in self.model.patches(tasks):
            if self._is_log and patch not in self._coverages:
                self._coverages[patch] = Coverage(
                    patch.frame, patch.data.tasks, patch.data.solutions
                )
            caution = patch.caution(self._caution, self._margin)
            yield Solver(patch, caution, self._coverages.get(patch), pins=pins), rows

    def _tasks(self, count: int, rng: np.random.Generator) -> Array:
        """New tasks, evenly spread, without repeats."""
        source = self._domain.tasks
        tasks = source.even(0, count, int(rng.integers(2**31)))
        if source.table is None:
            tasks = self._domain.snap_tasks((tasks + _OVERHANG * (2 * tasks - 1)).clip(0.0, 1.0))
        return np.unique(tasks, axis=0)

    def _effort(self, ends: tuple[int, int], power: int = 3) -> int:
        """With more than two task values, a network needs more steps, and far more examples."""
        width = max(len(self._space.tasks.values) / 2, 1)
        return int(np.interp(len(self.model.data) * width**power, _EVALUATIONS, ends))


def _local_size(tasks: Array, errors: Array) -> Array:
    """The root mean square of the errors around each task.

    The next fit errs in other places, so everywhere half of the mean square counts.
    """
    from scipy.spatial import KDTree

    near = KDTree(tasks).query(tasks, range(1, 2 + int(_NEIGHBOUR_SHARE * len(tasks))))[1]
    squares = errors.clip(*_ERRORS) ** 2
    return np.sqrt(np.maximum(squares[near].mean(axis=1), squares.mean() / 2))
