"""The search that models every output. docs/auto.md describes it in the same order."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ptme_gym.agents.auto import stretch
from ptme_gym.agents.auto.data import Data
from ptme_gym.agents.auto.kernel import distances
from ptme_gym.agents.auto.model import Model
from ptme_gym.agents.auto.parts import FEW_VALUES, Parts
from ptme_gym.agents.auto.patch import Patch, Tuning
from ptme_gym.agents.auto.solver import APART, Solver
from ptme_gym.agents.auto.teacher import Teacher
from ptme_gym.agents.ptbo.findings import Findings, examine
from ptme_gym.agents.search import Batch, Domain, History, Search
from ptme_gym.agents.search.base import LEAST_STEPS
from ptme_gym.core.checks import Array
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.kinds import Policy

#: How many deviations the policy keeps from each limit, unless the user says otherwise.
MARGIN = 3.0
#: The models take at most so many evaluations.
MOST_ROWS = 12_000
# A batch adds this share to the evaluations, within these bounds. Kernels are fitted once for each
# such growth, and at most so often in a row.
_GROWTH, _BATCHES, _MOST_FITS = 1 / 7, (4, 1_024), 5
# With many values, each batch moves the solutions only part of their long way. So from this count a
# batch adds only this share, and the models learn a stretch.
_EARLY, _SMALL_GROWTH = 200, 1 / 12
# For each proposal past this count they then drop this share of an old evaluation, which the search
# has left behind. Scouts get rarer too. Both pay for the time that small batches take.
_LATE, _FORGETTING = 1_000, 0.75
# The opening draws its solutions towards the centre, to between this share of their distance and 1.
_INNERMOST = 0.3
# A proposal descends for so many steps. Then it takes a random step, whose length at first lies
# between these two, evenly on a log scale.
_PROPOSAL_STEPS, _STEP_LENGTHS = 4, (0.03, 0.3)
# It shrinks with this power of the evaluations, or more slowly with many values. Below this share
# the models know only a thin band, which the policy leaves.
_SHRINKING, _LEAST_SHARE = 0.5, 0.075
# A step must change the cost by more than its noise. Where that equals the effect of this distance,
# the step has its first length, and with more noise at most this multiple of it.
_USUAL_NOISE, _MOST_LENGTHENING = 0.0125, 2.0
# This share of the proposals also try another basin, among the usual starts and so many random
# ones. They go there if it could be better within so many deviations.
_SCOUT_SHARE, _RANDOM_STARTS, _LOWER_BOUND = 0.3, 8, 2.0
# Forecasts have a deviation once the models have been tested on this many times their opening.
_TESTED = 2
# Among many values a solver finds the places where the models err in its favour. So there a
# forecast's deviation is this many times the models'.
_WIDENING = 1.5


class OutputSearch(Search):
    """Models the cost and each limit, and solves every task's constrained problem on the models."""

    #: An ablation sets its own.
    parts = Parts()

    def __init__(
        self, domain: Domain, history: History, rng: np.random.Generator, *, margin: float = MARGIN
    ) -> None:
        super().__init__(domain, history, rng)
        self._margin, dim = margin, domain.task_dim + domain.solution_dim
        #: How many evaluations it makes without models.
        self.opening, self._fewest = 2 * dim + 2, dim + 4
        self.tuning, self._n_tuned = Tuning.first(dim), 0
        # Only proposals on tasks of its own choice are counted: others may leave regions bare.
        self._n_proposed = 0
        self.parts = self.parts.suited(dim, history.has_limits)
        #: Whether it works beside another search, and so models no cliff.
        self.is_beside = False
        #: What the user should know of the evaluations that the latest policy came from.
        self.findings = Findings()

    # 1. Proposals.

    def batch_size(self) -> int:
        count = len(self.history)
        size = _growth(count)
        if self.parts.small_batches:
            size = min(size, max(_growth(_EARLY), int(_SMALL_GROWTH * count)))
        return max(self.opening - count, size)

    def ask(self, n: int, tasks: Array | None) -> Batch:
        first = self.next_in_sequence(n)
        if tasks is None:
            tasks = self.domain.tasks.even(first, n, self.domain.seed)
            self._n_proposed += n
        with one_thread(scipy=True):
            data = self.data()
            if len(data) < self.opening or (~data.failed).sum() < self._fewest:
                return Batch(tasks, self._open(tasks, data))
            model, self._n_tuned = self._tuned(data, self.rng)
            self.tuning, solutions = model.tuning, np.empty((n, self.domain.solution_dim))
            stretches = self.parts.stretch and len(data) > _EARLY
            slopes = []
            for index, (patch, rows) in enumerate(model.patches(tasks)):
                solutions[rows] = self._propose(patch, tasks[rows])
                if stretches and index % 2 == 0:  # neighbours share about half of their rows
                    slopes += patch.stretch_slopes()
            if slopes:
                share = min(n / _growth(len(self.history)), 1.0)
                shared = stretch.improved(model.tuning.stretch, slopes, share)
                self.tuning = replace(model.tuning, stretch=shared)
        return Batch(tasks, solutions)

    def _open(self, tasks: Array, data: Data) -> Array:
        """Spread out, or around the start. While successes are rare, half stay near one."""
        rng, n = self.rng, len(tasks)
        solutions = self.domain.first_solutions(tasks, rng)
        if not self.domain.start:
            solutions = 0.5 + (solutions - 0.5) * rng.uniform(_INNERMOST, 1.0, (n, 1))
        if len(data) >= self.opening and len(successes := data[~data.failed]):
            near = successes.solutions[distances(tasks, successes.tasks).argmin(axis=1)]
            near = near + self._random_steps(n, np.arange(near.shape[1]))
            solutions = np.where(rng.random((n, 1)) < 0.5, near, solutions)
        return solutions.clip(0.0, 1.0)

    def _propose(self, patch: Patch, tasks: Array) -> Array:
        """A random step from each task's best solution on the models' means."""
        rng, n = self.rng, len(tasks)
        solver = Solver(self.domain, patch, patch.caution(0.0, 0.0), np.empty(0, int))
        candidates = solver.candidates(tasks, rng)
        starts = candidates[np.arange(n), solver.promise(tasks, candidates).argmin(axis=1)]
        solutions = solver.descend(tasks, starts, _PROPOSAL_STEPS)
        share = _SCOUT_SHARE * self.parts.scouts
        if self.parts.small_batches:
            share *= _LATE / max(self._n_proposed, _LATE)
        scouts = np.flatnonzero(rng.random(n) < share)
        if len(scouts):
            theirs, lower = tasks[scouts], patch.caution(-_LOWER_BOUND, -_LOWER_BOUND)
            drawn = rng.random((len(scouts), _RANDOM_STARTS, self.domain.solution_dim))
            others = np.concatenate([candidates[scouts], solver.legal(theirs, drawn)], axis=1)
            promise = solver.promise(theirs, others, lower)
            promise[np.abs(others - solutions[scouts, None]).max(axis=2) < APART] = np.inf
            starts = others[np.arange(len(scouts)), promise.argmin(axis=1)]
            found = solver.descend(theirs, starts, _PROPOSAL_STEPS)
            usual = solver.promise(theirs, solutions[scouts, None])
            better = (solver.promise(theirs, found[:, None], lower) < usual)[:, 0]
            solutions[scouts[better]] = found[better]
        noise = patch.cost_noise * self.parts.step_floor
        return (solutions + self._random_steps(n, solver.free, noise)).clip(0.0, 1.0)

    def _random_steps(self, n: int, free: Array, noise: float = 0.0) -> Array:
        shortest, longest = np.log(_STEP_LENGTHS)
        lengths = np.exp(self.rng.uniform(shortest, longest, (n, 1)))
        dim = self.domain.task_dim + self.domain.solution_dim
        shrunk = (self.opening / len(self.history)) ** (_SHRINKING * min(1, FEW_VALUES / dim))
        lengths *= max(shrunk, _LEAST_SHARE, min(noise / _USUAL_NOISE, _MOST_LENGTHENING))
        spreads = np.maximum(lengths / np.sqrt(max(len(free), 1)), LEAST_STEPS * self.domain.steps)
        steps = np.zeros_like(spreads)
        steps[:, free] = spreads[:, free] * self.rng.standard_normal((n, len(free)))
        return steps

    # 2. The models.

    def data(self, without: Sequence[int] = ()) -> Data:
        """The evaluations to model."""
        count, half = len(self.history), MOST_ROWS // 2
        rows = np.arange(count)
        if self.parts.forgetting:
            # The first rows stay. They lie far apart, and so keep the models from wild guesses.
            dropped = int(_FORGETTING * max(min(self._n_proposed, count) - _LATE, 0))
            rows = np.delete(rows, slice(_TESTED * self.opening, dropped))
        if len(rows) > MOST_ROWS:  # the latest alone may not cover the tasks, as in a sorted log
            older = np.random.default_rng(count).choice(rows[:-half], half, replace=False)
            rows = np.append(np.sort(older), rows[-half:])
        data = Data.of(self.history, rows)
        return data[~np.isin(data.rows, without)]

    def _model(self, tuning: Tuning, data: Data, every_output: bool = False) -> Model:
        parts = replace(self.parts, cliffs=self.parts.cliffs and not self.is_beside)
        if parts.cliffs:  # both make the policy at a cliff worse
            parts = replace(parts, level=False, steepening=False)
        return Model(tuning, data, parts, every_output)

    def _tuned(self, data: Data, rng: np.random.Generator) -> tuple[Model, int]:
        """The model, with its kernels brought up to date, and how many rows they have then seen."""
        model, seen, count = self._model(self.tuning, data), self._n_tuned, len(self.history)
        for _ in range(min((count - seen) // _growth(seen), _MOST_FITS)):
            model, seen = model.retuned(seen, rng), count
        return model, seen

    def final_model(self) -> Model | None:
        """The model behind the policy, if there are enough successes for one."""
        data = self.data(without=self.findings.suspects)
        if (~data.failed).sum() < self._fewest:
            return None
        return self._tuned(data, np.random.default_rng(self.domain.seed))[0]

    def forecast(
        self, tasks: Array, solutions: Array, values: Array | None
    ) -> tuple[Array, Array, Array] | None:
        """Means and deviations of the cost or of a recorded output, and the chance to be feasible.

        It is None if there are too few evaluations for a model.
        """
        with one_thread(scipy=True):
            if (model := self.final_model()) is None:
                return None
            data, middle, wanted = model.data, np.zeros(1), slice(0, 1)
            limits = slice(1, data.outputs.shape[1])
            if values is not None:
                values, wanted = values[data.rows].reshape(len(data), -1), slice(limits.stop, None)
                usable = ~data.failed & np.isfinite(values).all(axis=1)
                if usable.sum() < self._fewest:
                    return None
                middle = np.median(values[usable], axis=0)
                data = replace(data, outputs=np.hstack([data.outputs, values - middle]))[usable]
            means, deviations = np.empty((2, len(tasks), data.outputs.shape[1]))
            chance = np.empty(len(tasks))
            model = self._model(model.tuning, data, every_output=True)
            for patch, rows in model.patches(tasks):
                means[rows], deviations[rows], kept = patch.forecast(tasks[rows], solutions[rows])
                chance[rows] = kept[:, 1:].prod(axis=1)
        if self.domain.task_dim + self.domain.solution_dim > FEW_VALUES:
            deviations *= _WIDENING
        deviations[:, 0] = np.hypot(deviations[:, 0], self.findings.drift)
        if len(data) < _TESTED * self.opening:
            deviations[:] = np.inf
        return means[:, wanted] + middle, deviations[:, wanted], chance

    # 3. The policy.

    def policy(self) -> Policy:
        with one_thread(scipy=True):
            found, feasible = examine(self.domain, self.history), self.history().feasible
            # It is no surprise if a row that breaks a limit costs far less than those around it.
            self.findings = replace(found, suspects=[at for at in found.suspects if feasible[at]])
            if (model := self.final_model()) is None:
                return super().policy()
            return Teacher(self.domain, model, self._margin, self.findings.unvaried).policy()

    def diagnostics(self) -> dict[str, float]:
        return {"search/inflation": float(self.tuning.inflation.max())}

    def state(self) -> dict[str, Any]:
        counts = {"tuned": self._n_tuned, "drawn": self.n_drawn, "proposed": self._n_proposed}
        return {**counts, "tuning": asdict(self.tuning), "findings": asdict(self.findings)}

    def restore(self, state: dict[str, Any]) -> None:
        self.n_drawn, self.findings = state["drawn"], Findings(**state["findings"])
        self._n_proposed = state.get("proposed", 0)
        # Kernels of another form are fitted anew from the record.
        if state["tuning"]["kernels"].shape == self.tuning.kernels.shape:
            self.tuning, self._n_tuned = Tuning(**state["tuning"]), state["tuned"]


def _growth(count: int) -> int:
    return int(np.clip(_GROWTH * count, *_BATCHES))
