"""Choose the real runs that check a policy or its table, and make them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ptme_gym.core.checks import MAX_TEST_TASKS, Array
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.evaluation.noise import TESTS, Seeds
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.evaluation.record import Record
from ptme_gym.harness.doubts import Doubts
from ptme_gym.harness.hard_tasks import GIVEN, SPREAD, hardest, some_corners, without_repeats
from ptme_gym.harness.keeping import STOPPED
from ptme_gym.harness.verification import Verification
from ptme_gym.learning.agent import Agent
from ptme_gym.plots.tasks import describe
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.test_tasks import try_on_test_tasks
from ptme_gym.spaces.codes import LevelsSide

# On a rig that can be harmed, a task of our choosing is run only at this chance to be feasible.
_SAFE_CHANCE = 0.95
# A solution breaks a linear constraint by more than this share only if rounding is not the cause.
_ROUNDING = 1e-6
# Tests and tuning use the noise of the places before this one.
_FIRST_SEED = 2 * MAX_TEST_TASKS
_NOT_REACHED = "the check was stopped first"


@dataclass(frozen=True)
class Trial:
    """What to run on one task.

    Attributes:
        runs: The solution and then its corners, or no rows if the task must not be run.
        remark: Why it must not; or else which corners could not be run as they are.
    """

    task: Array
    kind: str
    solution: Array
    runs: Array
    remark: str = ""


class Verifier:
    """Checks an agent's policy, or else a ``table``, on at most so many corners of tolerances."""

    def __init__(
        self, agent: Agent, most_corners: int, table: Callable[[Array], Array] | None = None
    ) -> None:
        self._agent = agent
        self._problem = agent.problem
        self._most_corners = most_corners
        self._table = table
        self._doubts = Doubts.of(agent, is_policy=table is None)

    def hardest(self, corners: Array, others: Array, count: int) -> list[Trial]:
        """The trials of at most ``count`` of these tasks."""
        doubt = self._doubt if self._doubts or self._table else None
        return self._trials(*hardest(self._problem.task_bounds, corners, others, count, doubt))

    def given(self, tasks: Array) -> list[Trial]:
        """The trials of the user's own tasks."""
        return self._trials(tasks, [GIVEN] * len(tasks))

    def run(self, evaluator: Evaluator[Problem], trials: list[Trial]) -> Verification:
        """Make all their runs at once, so that workers share them."""
        solutions = np.vstack([trial.runs for trial in trials])
        tasks = np.repeat([one.task for one in trials], [len(one.runs) for one in trials], axis=0)
        results = Outcomes(np.empty(0))
        if len(tasks):
            with evaluator.skipping_failures():
                results = evaluator.results(solutions, tasks, Seeds(TESTS, _FIRST_SEED))
        return self._verification(trials, tasks, solutions, results)

    def run_dealt(self, evaluator: Evaluator[Problem], count: int) -> Verification:
        """For a problem that deals its own tasks, where there is nothing to choose."""
        with evaluator.skipping_failures():
            solutions, tasks, results = try_on_test_tasks(evaluator, self._solve, count)
        trials = [Trial(t, SPREAD, x, x[None]) for t, x in zip(tasks, solutions, strict=True)]
        return self._verification(trials, tasks, solutions, results)

    def _verification(
        self, trials: list[Trial], tasks: Array, solutions: Array, results: Outcomes
    ) -> Verification:
        problem, n_runs = self._problem, np.array([len(trial.runs) for trial in trials])
        owners = np.repeat(np.arange(len(trials)), n_runs)
        is_begun = np.isin(np.arange(len(trials)), owners[results.all_reasons() != STOPPED])
        rows = is_begun[owners]
        record = Record(problem.task_bounds, problem.solution_bounds, problem.output_spec)
        record.append(tasks[rows], solutions[rows], results[rows])
        return Verification(
            problem,
            record,
            subject="table" if self._table else "policy",
            tasks=np.array([trial.task for trial in trials]),
            solutions=np.array([trial.solution for trial in trials]),
            n_runs=n_runs * is_begun,
            kinds=[trial.kind for trial in trials],
            remarks=[
                _NOT_REACHED if len(trial.runs) and not begun else trial.remark
                for trial, begun in zip(trials, is_begun, strict=True)
            ],
        )

    def _solve(self, tasks: Array) -> Array:
        return self._table(tasks) if self._table else self._agent._solve(tasks, strict=False)

    def _doubt(self, tasks: Array) -> Array:
        """By the models. Without any, a table is doubted where it strays most from the policy."""
        box, solutions = self._problem.solution_bounds, self._solve(tasks)
        has_one = ~np.isnan(solutions).any(axis=1)
        doubts = np.full(len(tasks), np.inf)
        tasks, solutions = tasks[has_one], solutions[has_one]
        if self._doubts:
            doubts[has_one] = self._doubts.at_worst(tasks, solutions)[0].max(axis=1)
        else:
            gaps = box.to_unit(solutions) - box.to_unit(self._agent._solve(tasks, strict=False))
            doubts[has_one] = np.linalg.norm(gaps, axis=1)
        return doubts

    def _trials(self, tasks: Array, kinds: list[str]) -> list[Trial]:
        return list(map(self._trial, tasks, kinds, self._solve(tasks)))

    def _trial(self, task: Array, kind: str, solution: Array) -> Trial:
        if obstacle := self._obstacle(task, kind, solution):
            return Trial(task, kind, solution, np.empty((0, len(solution))), obstacle)
        box, tolerances = self._problem.solution_bounds, self._problem.tolerances
        wanted = solution[None]
        if tolerances:
            corners = tolerances.corners(wanted, self._signs(task, solution))[0]
            wanted = np.vstack([solution, corners])
        # A part may lie between two levels, but a fitness may rely on whole numbers.
        is_level = [isinstance(side, LevelsSide) for side in box.sides]
        runs = np.where(is_level, wanted.clip(box.low, box.high), box.clip(wanted))
        is_moved = ((wanted < box.low) | (wanted > box.high)).any(axis=1)
        if linear := self._problem.gym_spaces.linear:
            tasks = np.tile(task, (len(runs), 1))
            if (rows := linear.broken(runs, tasks).any(axis=1)).any():
                runs[rows] = linear.project(runs[rows], tasks[rows], strict=False)
            is_moved |= rows
        remarks = [
            f"{describe(box, wanted[row], tolerances.sides)} was clipped to "
            f"{describe(box, runs[row], tolerances.sides)}"
            for row in 1 + np.flatnonzero(is_moved[1:])
        ]
        return Trial(task, kind, solution, without_repeats(runs), "; ".join(remarks))

    def _obstacle(self, task: Array, kind: str, solution: Array) -> str:
        """Why a task must not be run, or ""."""
        from scipy.special import ndtr

        if np.isnan(solution).any():
            return "the table has no solution there"
        if linear := self._problem.gym_spaces.linear:
            for index in np.flatnonzero(linear.broken(solution[None], task[None], _ROUNDING)):
                return f"the solution breaks {linear.describe(int(index))}"
        if self._doubts and kind != GIVEN and self._agent._is_safe:
            doubts, _ = self._doubts.at_worst(task[None], solution[None])
            if ndtr(-doubts).prod() < _SAFE_CHANCE:
                return "the models are not sure that it is safe"
        return ""

    def _signs(self, task: Array, solution: Array) -> Array:
        """All corners if they are few, or else the worst for each limit, nearest limit first."""
        count, most = len(self._problem.tolerances), self._most_corners
        if 2**count <= most or not self._doubts:
            return some_corners([(-1.0, 1.0)] * count, most)
        (doubts,), (signs,) = self._doubts.at_worst(task[None], solution[None])
        n_in_reach = max(1, np.count_nonzero(doubts > -np.inf))
        return without_repeats(signs[np.argsort(-doubts, kind="stable")[:n_in_reach]])[:most]
