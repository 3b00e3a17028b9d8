"""One run in its own folder: start or resume it, score it, and store all that it made."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ptme_gym.core import files
from ptme_gym.core.errors import UsageError
from ptme_gym.core.locks import exclusive
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.harness import results
from ptme_gym.harness.failures import commonest_reasons, reasons_text
from ptme_gym.harness.fingerprint import AGENT, FITNESS, definition
from ptme_gym.harness.lookup import Contender
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run_folder import open_folder
from ptme_gym.harness.run_result import result_of
from ptme_gym.learning.agent import Agent
from ptme_gym.learning.cautions import warn_if_untrained
from ptme_gym.learning.events import forget_after
from ptme_gym.learning.loop import Loop
from ptme_gym.learning.monitor import Logging, Monitor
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
    #: What a study has its runs keep in ``run.json``.
    notes: dict[str, Any] = field(default_factory=dict)

    @property
    def definitions(self) -> dict[str, Any]:
        """What its results depend on besides its settings, by their keys in ``run.json``."""
        return {FITNESS: definition(self.problem), AGENT: self.contender.definition}

    def new_agent(self) -> Agent:
        """The run's agent, before its first evaluation."""
        agent = self.contender.make(self.problem, seed=self.seed, on_error=self.options.on_error)
        agent._options = self.options
        agent._method.check_total(self.options.budget)
        return agent


@dataclass(frozen=True)
class OpenRun:
    """A run that this process has the lock of."""

    plan: Plan
    folder: Path
    agent: Agent
    evaluator: Evaluator[Problem]

    @property
    def is_finished(self) -> bool:
        """Whether the folder has its result."""
        return (self.folder / results.RESULT).exists()

    def learn(self, *, announces: bool = False, **running: Any) -> Any:
        """Spend what is left of the budget, and return the monitor. ``Loop.run`` takes the rest."""
        agent, options = self.agent, self.plan.options
        path, bounds = self.folder / results.AGENT, self.plan.sampled_bounds
        forget_after(self.folder, agent._trace.logged)
        logs = self.folder if options.logs else None
        logging = Logging(logs, options.testing, bounds, options.cells, announces)
        loop = Loop(agent, self.evaluator, options.budget, logging)
        loop.run(checkpoint=path, checkpoint_seconds=options.checkpoint_seconds, **running)
        if agent._record.n_failed == options.budget:
            reasons = reasons_text([commonest_reasons(agent.evaluations)])
            raise UsageError(
                f"All {options.budget:,} evaluations failed. {reasons} Mend that, and run it in "
                "another folder."
            )
        if not options.testing.counts(options.budget):  # no test has made the policy
            began = time.perf_counter()
            agent._policy()
            agent._trace.seconds += time.perf_counter() - began
            agent._write(path)
        warn_if_untrained(agent)
        return loop.monitor

    def finish(self, monitor: Monitor) -> None:
        """Score the run that has learnt under this monitor, and mark it as finished."""
        result = result_of(self.agent, monitor, self.evaluator, self.plan.options)
        files.write_arrays(self.folder / results.RESULT, "result", result)


@contextmanager
def opened(
    plan: Plan,
    folder: Path,
    agent: Agent,
    evaluator: Evaluator[Problem] | None = None,
    *,
    may_grow: bool = False,
) -> Iterator[OpenRun]:
    """The run in ``folder``, locked. The plan's new agent goes on from its last checkpoint.

    With ``may_grow`` its budget may differ from the folder's, unless more is spent already.
    """
    problem, options = plan.problem, plan.options
    results.require_no_other_results(folder, results.RUN)
    evaluator = evaluator or Evaluator(problem, options)
    with evaluator, exclusive(folder / ".lock", folder):
        open_folder(folder, agent, options, may_grow=may_grow)
        yield OpenRun(plan, folder, agent, evaluator)
