"""PT-BO, from top to bottom. docs/auto.md describes it in the same order.

1. Tasks follow a Sobol sequence, or go in turn if they are few.
2. The opening spreads solutions out, until enough of them differ for a model.
3. The cost, each limit and failure get a Gaussian process (``patch.py``), which takes each reading
   for what it shows (``readings.py``). The cost may also have a bowl or a step (``costs.py``).
4. A proposal is a random step from its task's best solution on those models. Scouts try other
   basins. Without real values, it is the most promising solution that has not been tried.
5. The policy solves many tasks on the models, cautiously (``teacher.py``).
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ptme_gym.agents.ptbo.corners import Corners
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.evidence import Evidence
from ptme_gym.agents.ptbo.fit import Fit
from ptme_gym.agents.ptbo.frame import Space
from ptme_gym.agents.ptbo.grid import keys, untried
from ptme_gym.agents.ptbo.kernel import distances
from ptme_gym.agents.ptbo.model import PATCH_ROWS, Model
from ptme_gym.agents.ptbo.patch import Patch
from ptme_gym.agents.ptbo.safety import SAFE_MARGIN, first_steps, require_safe_start, safe_steps
from ptme_gym.agents.ptbo.sharing import Sharing
from ptme_gym.agents.ptbo.solver import APART, Solver
from ptme_gym.agents.ptbo.teacher import Teacher
from ptme_gym.agents.ptbo.tuning import Tuning
from ptme_gym.agents.search import LEAST_STEPS, Batch, Domain, History, Search
from ptme_gym.core.checks import Array, check_bool, check_float
from ptme_gym.core.errors import UsageError
from ptme_gym.core.isolation import one_thread
from ptme_gym.policy.kinds import Policy
from ptme_gym.problem.start import DEFAULT_SPREAD

#: How many deviations the policy keeps from each limit, by default and at most.
MARGIN, WIDEST_MARGIN = 3.0, 10.0
#: The models take so many solution and task values together. Their time grows with its square.
MOST_VALUES = 50
# A batch adds this share to the evaluations, within these bounds.
_GROWTH, _BATCHES = 1 / 12, (4, 1_024)
# The first solutions are drawn towards the centre, to between this share of their distance and 1.
_INNERMOST = 0.3
# While hits are rare, this share of the proposals stays near one, on a task this much of the way
# to a new one. With a model, the share falls to 0 as a quarter of the rows become hits.
_NEAR_SHARE, _TASK_STEP = 0.75, 0.3
# The search believes a result that seems far too good while it is among this latest share, and so
# puts it to the test.
_BELIEVED_SHARE = 0.25
# A proposal descends for so many steps. Then it takes a random step, whose length at first lies
# between these two, evenly on a log scale.
_PROPOSAL_STEPS, _STEP_LENGTHS = 4, (0.03, 0.3)
# The descent keeps so many deviations inside each limit, so that the models learn most about where
# the policy will be.
_PROPOSAL_MARGIN = 1.0
# The step shrinks with the root of the evaluations, or more slowly with many values. Below this
# share the models know only a thin band, which the policy leaves.
_LEAST_SHARE = 0.075
# A step must change the cost by more than its noise. Where that equals the effect of this distance,
# the step has its first length, and with more noise at most twice that.
_USUAL_NOISE = 0.03
# In a bowl, this share of the steps are as long as the elites lie from its centre.
_ELITE_STEPS = 0.7
# This share of the proposals, and less with many values, are scouts. They choose among the usual
# starts and so many random ones, and hope for so many deviations.
_SCOUT_SHARE, _RANDOM_STARTS, _SCOUT_HOPE = 0.3, 8, 2.0
# From so many evaluations for each value, two in three scouts go even without hope.
_BLIND_FROM = 100
# Labels and whole steps are chosen in the hope of a cost so many deviations below its mean.
_HOPE = 1.5
# This share of the proposals takes another label or level, until each has had so many tries for
# each real value. A try on another task counts less by a factor of e at this distance.
_UNTRIED_SHARE, _TRIES, _TASK_REACH = 0.5, 2.0, 0.4
# With tolerances, this share of the proposals goes to a corner, since the limits bind there.
_CORNER_SHARE = 0.7
# Shared values are chosen on so many tasks.
_SHARING_TASKS = 16
# A row may be repeated to check for noise if the models miss it by this share of the spread.
_SURPRISE = 0.1
# The models fit poorly if they leave this share of the costs unexplained, between these numbers of
# proposals. Before, they may yet improve. Later the share grows anyway, as the costs converge.
_UNEXPLAINED, _JUDGED = 0.2, range(2_000, 4_000)
_NO_KEYS = np.empty(0, np.uint64)


class PTBOSearch(Search):
    """Parametric-task Bayesian optimisation. It reads the record, whoever proposed its rows."""

    uses_partial_rows = True
    is_asynchronous = True

    def __init__(
        self,
        domain: Domain,
        history: History,
        rng: np.random.Generator,
        *,
        margin: float = MARGIN,
        safe: bool = False,
    ) -> None:
        super().__init__(domain, history, rng)
        self.settings["margin"] = check_float("margin", margin, 0.0, WIDEST_MARGIN)
        if check_bool("safe", safe):
            require_safe_start(domain, history)
            self.settings["safe"] = True
        self.space = space = Space(domain, safe)
        if space.n_values > MOST_VALUES:
            raise UsageError(
                f"ptbo takes at most {MOST_VALUES} solution and task values that vary, and this "
                f"problem has {space.n_values}. Fix some by equal bounds. Or use auto, if you need "
                "none of shared, tolerances and safe."
            )
        self.fit = Fit(Tuning.first(space.layout))
        #: The rows that the latest policy's models left out as too good to be true.
        self.suspects: list[int] = []
        self._opening, self._is_warm = 2 * space.n_values + 2, False
        self._n_checks = 0
        self._teacher: Teacher | None = None

    def batch_size(self) -> int:
        count = len(self.history)
        return max(self._opening - count, int(np.clip(_GROWTH * count, *_BATCHES)))

    def ask(self, n: int, tasks: Array | None) -> Batch:
        with one_thread(scipy=True):
            data = Data.of(self.history)
            needs_evidence = self.space.listed_tasks is not None or self._fits_poorly
            evidence = Evidence(self.history) if needs_evidence else None
            avoided = np.append(self._running(), evidence.settled) if evidence else _NO_KEYS
            is_open = len(data) < self._opening or len(data.hits) < self.space.n_values + 4
            anchors = self._anchors(data, n, is_open)
            first, are_given = self.next_in_sequence(n), tasks is not None
            tasks = self._tasks(data, first, anchors) if tasks is None else tasks
            model = None if is_open else self._updated(data)
            solutions = self._modelled(model, tasks, avoided) if model else self._open(data, tasks)
            near = np.flatnonzero(anchors >= 0)
            solutions[near] = self._moved(
                data.solutions[anchors[near]], self._steps(len(near), 0.5)
            )
            if self.space.is_grid and not self.space.is_safe:
                solutions = untried(self.domain, tasks, solutions, avoided, self.rng)
            if model and evidence and not self.space.is_safe:
                again = self._checks(model, evidence, tasks, are_given)
                solutions[: len(again)] = again.solutions
                if not are_given:
                    tasks[: len(again)] = again.tasks
        return Batch(tasks, solutions)

    def follow(self, task: Array, solution: Array) -> None:
        self._is_warm = True

    @property
    def is_rough(self) -> bool:
        """Whether the models fit poorly, and replicates have shown that noise is not the cause."""
        if not self._fits_poorly:
            return False
        evidence = Evidence(self.history)
        return evidence.n_replicates >= evidence.n_checks and not evidence.shows_noise

    @property
    def _fits_poorly(self) -> bool:
        # Ripples on a bowl are unexplained too, but the search still finds its floor.
        is_poor = self.fit.unexplained > _UNEXPLAINED and "bowl" not in self.fit.helpful
        return is_poor and int(self.history.asked().sum()) in _JUDGED

    def _running(self) -> Array:
        """The keys of the proposals that are under way."""
        running = self.history.running()
        return keys(running.tasks, running.solutions)

    # 1. Tasks.

    def _tasks(self, data: Data, first: int, anchors: Array) -> Array:
        domain, listed = self.domain, self.space.listed_tasks
        if listed is not None and domain.tasks.table is None:
            order = np.random.default_rng(domain.seed).permutation(len(listed))
            return listed[order[np.arange(first, first + len(anchors)) % len(listed)]]
        tasks = domain.tasks.even(first, len(anchors), domain.seed).copy()
        if (near := anchors >= 0).any():
            theirs = data.tasks[anchors[near]]
            tasks[near] = domain.snap_tasks(theirs + _TASK_STEP * (tasks[near] - theirs))
        return tasks

    # 2. The opening.

    def _anchors(self, data: Data, n: int, is_open: bool) -> Array:
        """For each proposal the row to stay near, a rare hit or a warm start, or else -1."""
        share = 0.0 if self.space.is_safe else _NEAR_SHARE
        if len(data) >= self._opening and 0 < len(data.hits) < len(data) / 2:
            rows = self.rng.choice(data.hits, n)
            share *= 1.0 if is_open else 1 - 4 * len(data.hits) / len(data)
        elif self._is_warm and len(data) < self._opening:
            rows = np.full(n, data.ranks.argmin())
        else:
            return np.full(n, -1)
        return np.where(self.rng.random(n) < share, rows, -1)

    def _open(self, data: Data, tasks: Array) -> Array:
        """Spread out, or around the start. People put their bounds around what they expect."""
        if self.space.is_safe:
            return first_steps(self.space, tasks, self.rng)
        solutions, fine = self.domain.first_solutions(tasks, self.rng), self.space.solutions.fine
        if not self.domain.start and len(data) < 3 * self._opening:
            shares = self.rng.uniform(_INNERMOST, 1.0, (len(tasks), 1))
            solutions[:, fine] = 0.5 + (solutions[:, fine] - 0.5) * shares
        return solutions

    # 3. The models.

    def _updated(self, data: Data) -> Model:
        n_doubted = int((1 - _BELIEVED_SHARE) * len(data))
        self.fit, model = self.fit.updated(self.space, data, n_doubted, self.rng, is_final=False)
        return model

    def _modelled(self, model: Model, tasks: Array, avoided: Array) -> Array:
        solutions, slopes = np.empty((len(tasks), self.domain.solution_dim)), []
        pins = self._pins(model)
        may_stretch = len(self.space.solutions.fine) and len(model.data) > PATCH_ROWS / 2
        for index, (patch, rows) in enumerate(model.patches(tasks)):
            solver = self._solver(patch, 0.0, pins)
            if len(self.space.solutions.real):
                solutions[rows] = self._propose(solver, tasks[rows])
            else:
                solutions[rows] = self._choose(self._hopeful(solver), tasks[rows], avoided)
            if self.space.is_safe:
                solutions[rows] = safe_steps(patch, tasks[rows], solutions[rows])
            # Neighbouring patches share about half of their rows.
            if may_stretch and index % 2 == 0:
                slopes += patch.stretch_slopes()
        if slopes:
            share = min(len(tasks) / self.batch_size(), 1.0)
            self.fit = replace(self.fit, tuning=self.fit.tuning.stretched(slopes, share))
        return solutions

    # 4. Proposals.

    def _solver(self, patch: Patch, hope: float, pins: Array | None) -> Solver:
        """It hopes for a cost so many deviations below the mean."""
        margin = SAFE_MARGIN if self.space.is_safe else 0.0 if hope else _PROPOSAL_MARGIN
        caution = patch.caution(-hope, margin)
        if patch.can_fail and not self.space.is_safe:  # only a try shows where failure begins
            caution[-1] = 0.0
        return Solver(patch, caution, pins=pins)

    def _hopeful(self, solver: Solver) -> Solver:
        return self._solver(solver.patch, _HOPE, solver.pins)

    def _pins(self, model: Model) -> Array | None:
        """A solution with the most hopeful values for all tasks to share."""
        if not self.domain.shared.any():
            return None

        def solvers(tasks: Array) -> list[tuple[Solver, Array]]:
            return [(self._solver(one, _HOPE, None), rows) for one, rows in model.patches(tasks)]

        sharing = Sharing(self.space, solvers, _SHARING_TASKS, self.rng)
        return sharing.best(model.data.solutions[-1], n_starts=1)

    def _propose(self, solver: Solver, tasks: Array) -> Array:
        """A random step from each task's best solution on the models' means."""
        rng, n = self.rng, len(tasks)
        patch, density = solver.patch, self.space.density
        candidates = solver.candidates(tasks, rng)
        solutions = solver.descend(tasks, solver.most_promising(tasks, candidates), _PROPOSAL_STEPS)
        if self.space.solutions.options:
            hopeful = self._hopeful(solver)
            solutions = hopeful.changed(tasks, self.domain.snap(tasks, solutions))
            solutions = self._explored(hopeful, tasks, candidates, solutions)
        if len(at := np.flatnonzero(rng.random(n) < _SCOUT_SHARE * density**4)):
            solutions[at] = self._scout(solver, tasks[at], candidates[at], solutions[at])
        tolerances = self.domain.tolerances
        if tolerances and len(at := np.flatnonzero(rng.random(n) < _CORNER_SHARE)):
            solutions[at] = Corners(patch, tolerances).most_doubtful(tasks[at], solutions[at])

        shrunk = (self._opening / len(self.history)) ** (density / 2)
        steps = self._steps(n, max(shrunk, _LEAST_SHARE, min(patch.cost_noise / _USUAL_NOISE, 2)))
        if patch.guide and patch.shape == "bowl":
            steps = patch.guide.shaped(steps)
            # At a limit, the elites lie far from the centre however good they are.
            if patch.width == 1 + patch.can_fail:
                own = patch.guide.elite_steps(patch.data, tasks, rng)
                steps = np.where(rng.random((n, 1)) < _ELITE_STEPS, own, steps)
        return self._moved(solutions, steps)

    def _explored(self, solver: Solver, tasks: Array, starts: Array, solutions: Array) -> Array:
        """Some of the solutions get a label or neighbouring level that has hardly been tried.

        One unlucky try makes a label look bad, and an untried one looks average beside the best.
        So the models choose only its real values, which it must try on each kind of task.
        """
        cube, tried = self.space.solutions, solver.patch.tried
        if not cube.options:
            return solutions
        nearness = np.exp(-distances(tasks, tried.tasks) / _TASK_REACH * bool(len(cube.real)))
        tries = nearness @ (cube.steps_to_options(tried.solutions) == 0)
        tries[cube.steps_to_options(solutions) != 1] = np.inf
        is_due = tries.min(axis=1) < _TRIES * (len(cube.fine) + 1)
        if len(at := np.flatnonzero(is_due & (self.rng.random(len(tasks)) < _UNTRIED_SHARE))):
            starts = np.hstack([starts[at], self._random_starts(solver, tasks[at])])
            picks = (tries[at] + self.rng.random(tries[at].shape)).argmin(axis=1)
            for several, solution, pick in zip(starts, solutions[at], picks, strict=True):
                columns, code = cube.options[pick]
                solution[columns] = code
                several[:, cube.discrete] = solution[cube.discrete]
            starts = solver.most_promising(tasks[at], starts)
            free = np.searchsorted(cube.ordered, cube.fine)
            found = solver.descend(tasks[at], starts, _PROPOSAL_STEPS, free)
            # A linear constraint may rule a level out.
            steps = cube.steps_to_options(self.domain.snap(tasks[at], found))
            is_legal = steps[np.arange(len(at)), picks] == 0
            solutions[at[is_legal]] = found[is_legal]
        return solutions

    def _scout(self, solver: Solver, tasks: Array, candidates: Array, solutions: Array) -> Array:
        """Other basins. No model foresees a narrow one, so not all scouts go by hope.

        Some look anywhere, some follow up a good row, and the others take the most hopeful basin.
        """
        progress = min(len(self.history) / (_BLIND_FROM * self.space.n_values), 1.0)
        roles = (self.rng.random(len(tasks)) * 3 / progress).astype(int)
        drawn = self._random_starts(solver, tasks)
        found = drawn[:, 0].copy()
        if len(at := np.flatnonzero(roles == 1)):
            starts = self.rng.choice(solver.patch.data.niches(APART)[:_RANDOM_STARTS], len(at))
            found[at] = solver.descend(tasks[at], starts, _PROPOSAL_STEPS // 2)
        if len(at := np.flatnonzero(roles > 1)):
            others = np.concatenate([candidates[at], drawn[at]], axis=1)
            found[at] = self._rival(solver, tasks[at], others, solutions[at])
        return found

    def _rival(self, solver: Solver, tasks: Array, starts: Array, solutions: Array) -> Array:
        """The most hopeful solution of another basin, if it could be better than the usual one."""
        hopeful = replace(solver, caution=solver.patch.caution(-_SCOUT_HOPE, -_SCOUT_HOPE))
        promise = hopeful.promise(tasks, starts)
        promise[np.abs(starts - solutions[:, None]).max(axis=2) < APART] = np.inf
        best = starts[np.arange(len(tasks)), promise.argmin(axis=1)]
        found = hopeful.descend(tasks, best, _PROPOSAL_STEPS)
        usual = solver.promise(tasks, solutions[:, None])
        return np.where(hopeful.promise(tasks, found[:, None]) < usual, found, solutions)

    def _choose(self, solver: Solver, tasks: Array, avoided: Array) -> Array:
        """The most hopeful labels and whole steps. Proposals on one task go in turn, and differ."""
        starts = solver.candidates(tasks, self.rng), self._random_starts(solver, tasks)
        candidates = np.concatenate(starts, axis=1)
        solutions, left = np.empty_like(candidates[:, 0]), np.arange(len(tasks))
        while len(left):
            rows = left[np.unique(keys(tasks[left]), return_index=True)[1]]
            solver = replace(solver, avoided=avoided)
            solutions[rows] = solver.best(tasks[rows], candidates[rows], 2, _PROPOSAL_STEPS)
            avoided = np.append(avoided, keys(tasks[rows], solutions[rows]))
            left = np.setdiff1d(left, rows)
        return self._explored(solver, tasks, candidates, solutions)

    def _checks(self, model: Model, evidence: Evidence, tasks: Array, are_given: bool) -> Data:
        """The few rows to repeat, since only replicates tell noise from the quirks of single rows.

        If there is noise, the most surprising rows are the least likely to come out the same.
        """
        due = evidence.n_checks - max(self._n_checks, evidence.n_replicates)
        if due <= 0:
            return model.data[np.empty(0, int)]
        patch = next(model.patches(tasks[:1]))[0]
        data, surprises = patch.data, patch.surprises
        repeated = np.append(evidence.repeated, self._running())
        surprises[np.isin(keys(data.tasks, data.solutions), repeated)] = 0.0
        if are_given:
            surprises[keys(data.tasks) != keys(tasks[:1])] = 0.0
        rows = np.flatnonzero(surprises > _SURPRISE)
        rows = rows[np.argsort(-surprises[rows])][: 1 if are_given else min(due, len(tasks))]
        self._n_checks = max(self._n_checks, evidence.n_replicates) + len(rows)
        return data[rows]

    def _random_starts(self, solver: Solver, tasks: Array) -> Array:
        drawn = self.domain.first_solutions(tasks.repeat(_RANDOM_STARTS, axis=0), self.rng)
        return solver.legal(tasks, drawn.reshape(len(tasks), _RANDOM_STARTS, -1))

    def _steps(self, n: int, share: float) -> Array:
        """Random steps along the ordered values, with this share of their first lengths."""
        dim = len(self.space.solutions.ordered)
        if start := self.domain.start:
            share *= min(start.spread / DEFAULT_SPREAD, 1.0)
        shortest, longest = np.log(_STEP_LENGTHS)
        lengths = share * np.exp(self.rng.uniform(shortest, longest, (n, 1)))
        return lengths / np.sqrt(max(dim, 1)) * self.rng.standard_normal((n, dim))

    def _moved(self, solutions: Array, steps: Array) -> Array:
        """After these steps. A whole value is also shaken, or it would keep to one level."""
        ordered, moved = self.space.solutions.ordered, solutions.copy()
        shakes = LEAST_STEPS * self.domain.steps[ordered] * self.rng.standard_normal(steps.shape)
        moved[:, ordered] += steps + shakes
        return moved.clip(0.0, 1.0)

    # 5. The policy.

    def policy(self) -> Policy:
        with one_thread(scipy=True):
            policy, model = self.taught().policy(), self.taught().model
            patches = {patch for patch, _ in model.patches(model.data.tasks)}
        self.suspects = sorted({int(row) for patch in patches for row in patch.suspects})
        return policy

    def forecast(
        self, tasks: Array, solutions: Array, readings: Array | None, is_own: bool
    ) -> tuple[Array, ...]:
        """Means and deviations of the cost or of other readings, and the chance to be feasible.

        The deviations are infinite until the models have been tested on twice their opening.

        Args:
            is_own: Whether these are the policy's solutions.
        """
        with one_thread(scipy=True):
            teacher = self.taught() if is_own else self.taught().thorough
            means, deviations, chances = teacher.forecast(tasks, solutions, readings)
        is_tested = len(self.history) >= 2 * self._opening
        return means, np.where(is_tested, deviations, np.inf), chances

    def taught(self) -> Teacher:
        """It has the models of all evaluations so far. The search does not take those over."""
        count = len(self.history)
        if self._teacher is None or len(self._teacher.model.data) != count:
            data = Data.of(self.history)
            rng = np.random.default_rng(self.domain.seed)
            model = self.fit.updated(self.space, data, count, rng, is_final=True)[1]
            is_log = self.space.is_safe or bool(self.history.asked().mean() < 0.5)
            self._teacher = Teacher(model, Evidence(self.history), self.settings["margin"], is_log)
        return self._teacher

    def diagnostics(self) -> dict[str, float]:
        return {
            "search/unexplained": self.fit.unexplained,
            "search/bowl_helps": float("bowl" in self.fit.helpful),
        }

    def state(self) -> dict[str, Any]:
        return {
            "fit": self.fit.state(),
            "suspects": self.suspects,
            "drawn": self.n_drawn,
            "is_warm": self._is_warm,
            "checks": self._n_checks,
        }

    def restore(self, state: dict[str, Any]) -> None:
        # The models of formats 2 and 3 had another form, and are fitted anew from the record.
        self.n_drawn = state.get("drawn", 0)
        self.suspects = state.get("suspects", [])
        self._n_checks = state.get("checks", 0)
        if "is_warm" in state:
            self.fit = Fit.restored(self.space, state["fit"])
            self._is_warm = state["is_warm"]
