"""One run in its own folder: start or resume it, score it, and store all that it made."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness import results
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run_folder import open_folder
from ptme_gym.harness.run_result import summarize
from ptme_gym.learning.agent import Agent, learner_of
from ptme_gym.learning.events import forget_after
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.monitor import Logging
from ptme_gym.problem.problem import FitnessBounds, Problem


@dataclass(frozen=True)
class Plan:
    """All that makes one run, wherever it takes place."""

    problem: Problem
    contender: Contender
    seed: int
    options: RunOptions
    #: The scale of scores that a study has sampled for all its runs.
    sampled_bounds: FitnessBounds | None = None


def execute(
    plan: Plan,
    folder: Path,
    *,
    progress: Callable[[int], None] | None = None,
    pause_at_checkpoint: bool = False,
) -> None:
    """Bring a study's run in ``folder`` to its end. Nothing that is already done is repeated."""
    with opened(plan, folder) as run:
        if not run.is_finished:
            run.learn(progress, pause_at_checkpoint, in_study=True)
            run.write_result()


@contextmanager
def opened(plan: Plan, folder: Path, *, may_grow: bool = False) -> Iterator["OpenRun"]:
    """The run in ``folder``, new or from its last checkpoint, and locked.

    With ``may_grow`` its budget may differ from the folder's, unless more is spent already.
    """
    problem, options = plan.problem, plan.options
    agent = plan.contender.make(problem, seed=plan.seed, on_error=options.on_error)
    learner = learner_of(agent)
    learner.options = options.evaluation
    learner.check_total(options.budget)
    results.require_no_other_results(folder, results.RUN)
    with Evaluator(problem, options.evaluation) as evaluator, exclusive(folder / ".lock", folder):
        open_folder(folder, agent, options, may_grow=may_grow)
        with ExitStack() as stack:
            yield OpenRun(plan, folder, agent, evaluator, stack)


class OpenRun:
    """A run that this process has the lock of."""

    def __init__(
        self,
        plan: Plan,
        folder: Path,
        agent: Agent,
        evaluator: Evaluator[Problem],
        stack: ExitStack,
    ) -> None:
        self.agent, self._learner = agent, learner_of(agent)
        self._plan, self._folder, self._evaluator, self._stack = plan, folder, evaluator, stack

    @property
    def is_finished(self) -> bool:
        """Whether the folder has its result."""
        return (self._folder / results.RESULT).exists()

    def learn(
        self,
        progress: Callable[[int], None] | None,
        pause_at_checkpoint: bool = False,
        *,
        in_study: bool = False,
    ) -> None:
        """Spend what is left of the budget. A study has announced the cost of its tests."""
        learner, options, path = self._learner, self._plan.options, self._folder / results.AGENT
        forget_after(self._folder, learner.trace.logged)
        bounds, announces = self._plan.sampled_bounds, not (in_study or options.quiet)
        logging = Logging(self._folder, options.testing, bounds, options.cells, announces)
        loop = self._stack.enter_context(Loop(learner, self._evaluator, options.budget, logging))
        self._monitor: Any = loop.monitor
        loop.run(
            checkpoint=path,
            checkpoint_seconds=options.checkpoint_seconds,
            pause_at_checkpoint=pause_at_checkpoint,
            progress=progress,
        )
        if learner.record.n_failed == options.budget:
            raise UsageError(
                f"All {options.budget:,} evaluations failed. To see why, run it in another "
                'folder with on_error="raise" (--on-error raise).'
            )
        if not options.testing.counts(options.budget):  # no test has made the policy
            began = time.perf_counter()
            learner.policy()
            learner.trace.seconds += time.perf_counter() - began
            learner.write(path)

    def write_result(self) -> None:
        """Mark the run as finished, after ``learn``."""
        result = summarize(self.agent, self._monitor, self._evaluator, self._plan.options)
        files.write_arrays(self._folder / results.RESULT, "result", result)
