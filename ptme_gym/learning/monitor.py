"""Look at a run while it learns: the same tags for every agent, by evaluations."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ptme_gym.core import console
from ptme_gym.core.naming import folder_name
from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.problem.problem import FitnessBounds, Problem
from ptme_gym.scores.coverage import qd_scores, unit_scores
from ptme_gym.scores.inference import PolicyTest, run_stepwise_test, run_test
from ptme_gym.scores.scale import score_bounds, spanned
from ptme_gym.scores.testing import Testing
from ptme_gym.spaces.cells import best_over_first_sides

if TYPE_CHECKING:
    from ptme_gym.learning.agent import Agent

_POINTS_PER_CURVE = 100
# TensorBoard opens on the groups of tags that sort first, and so on this one and not on pictures.
_EACH_RUN = "each_run"


def chart_tag(group: str, problem: str, measure: str) -> str:
    """The tag of a chart for one problem alone, since problems differ in scale."""
    return f"{group}/{problem}/{measure}"


def policy_test(
    agent: "Agent", evaluator: Evaluator[Problem], count: int, bounds: FitnessBounds
) -> PolicyTest:
    """Test an agent on the evaluator's problem. A method without solutions has an actor."""
    if actor := getattr(agent._method, "actor", None):
        return run_stepwise_test(evaluator, actor(), count, bounds)
    return run_test(evaluator, agent._solve, count, bounds)


@dataclass(frozen=True)
class Logging:
    """Where a run is logged, and how it is tested and scored."""

    #: None for a run that keeps no log.
    folder: Path | None
    testing: Testing
    #: The scale of scores, if a study has sampled one for all its runs.
    bounds: FitnessBounds | None = None
    cells: str = "grid"
    #: Whether to say so if the tests turn out to be slow.
    announces: bool = True


class AgentLog:
    """An agent's ``tensorboard_log``, in which its calls of ``learn`` share a folder."""

    def __init__(self, root: Path) -> None:
        self._root = root.absolute()
        self._name: str | None = None
        self._folder: Path | None = None

    def logging(self, agent: "Agent", total: int, name: str | None) -> Logging:
        """How to log a call, after announcing what its tests will cost. A new name begins anew."""
        problem, trace = agent.problem, agent._trace
        spent = trace.tested_up_to(len(agent._record))
        testing = Testing.afforded(problem, total, spent=spent)
        if agent._is_safe:
            testing = Testing.of_training(problem, total, None, None, is_fragile=True)
            testing = replace(testing, reference=False)
        if notice := testing.notice(problem, total, spent, needs_scale=trace.scale is None):
            console.say(notice, stderr=True)
        if name not in (None, self._name):
            self._name, self._folder = str(name), None
        self._folder = self._folder or self._new_folder(self._name or agent.name)
        return Logging(self._folder, testing)

    def _new_folder(self, name: str) -> Path:
        self._root.mkdir(parents=True, exist_ok=True)
        number = 1
        while True:
            with suppress(FileExistsError):
                (folder := self._root / f"{folder_name(name)}_{number}").mkdir()
                return folder
            number += 1


class Monitor:
    """Writes a run's log and tests its policy. It reads the agent's search and never moves it."""

    def __init__(
        self, agent: "Agent", evaluator: Evaluator[Problem], total: int, logging: Logging
    ) -> None:
        from ptme_gym.learning.events import EventLog  # only a logged run loads TensorBoard

        self._agent, self._evaluator, self._cells = agent, evaluator, logging.cells
        self._testing, self._bounds = logging.testing, logging.bounds
        self._tests = logging.testing.counts(total)
        self._interval = max(1, total // _POINTS_PER_CURVE)
        self._log = EventLog(logging.folder)
        self._total, self._announces, self._described = total, logging.announces, False
        self._last_test: PolicyTest | None = None

    def next_look(self) -> int:
        """The number of evaluations at which to call ``look`` next."""
        last = self._agent._trace.logged
        regular = (last // self._interval + 1) * self._interval
        return min(regular, self.next_test() or regular)

    def next_test(self) -> int | None:
        """The number of evaluations at which a look next tests the policy."""
        return next((count for count in self._tests if count > self._agent._trace.logged), None)

    def look(self) -> None:
        """Log the run as it stands."""
        agent, trace = self._agent, self._agent._trace
        count = len(agent._record)
        recent = agent._record.fitness[trace.logged :]
        known = recent[~np.isnan(recent)]
        values = {"rollout/n_failed": trace.n_failed + len(recent) - len(known)}
        if len(known):
            values["rollout/ep_rew_mean"] = agent.problem.reward_sign * known.mean()
        if agent._history.has_limits and len(recent):
            feasible = agent.problem.output_spec.feasible(agent._record.results[trace.logged :])
            values["rollout/feasible_share"] = feasible.mean()
        if self._evaluator.timing.is_settled:
            self._announce_if_slow()
        point = self._test(count) if count in self._tests else None
        if not self._described:
            self._described = True
            named = {"agent": agent.name, "env": agent.problem.name}
            self._log.hyper_parameters(count, agent.settings | named)
        self._log.scalars(count, {**values, **agent._method.diagnostics()})
        trace.logged, trace.n_failed = count, int(values["rollout/n_failed"])
        if point:
            trace.curve.append(point)

    def final_test(self) -> PolicyTest:
        """The test at the end of the budget, made now if the run was resumed after it."""
        count, curve = len(self._agent._record), self._agent._trace.curve
        if self._last_test is None and curve and curve[-1]["evaluations"] == count:
            return self._test_policy()
        if self._last_test is None and (point := self._test(count)):
            curve.append(point)
        return self._last_test or self._test_policy()

    def _test_policy(self) -> PolicyTest:
        bounds = self.bounds()
        self._announce_if_slow()
        return policy_test(self._agent, self._evaluator, self._testing.n_tasks, bounds)

    def _announce_if_slow(self) -> None:
        """Only its calls show whether a batched fitness is slow. Say so once, as early as that."""
        seconds, spent = self._evaluator.timing.slow_seconds, self._agent._trace.logged
        if self._announces and (notice := self._testing.slow_notice(seconds, self._total, spent)):
            self._announces = False
            console.say(notice, stderr=True)

    def bounds(self) -> FitnessBounds:
        """The scale of scores. A run keeps a sampled one, and so pays for it once."""
        trace = self._agent._trace
        if known := self._agent.problem.fitness_bounds or self._bounds:
            return known
        if trace.scale:
            return trace.scale[0], trace.scale[1]
        if self._testing.sparing:
            self._bounds = spanned(self._agent.problem, self._agent._record.fitness)
        else:
            self._bounds = score_bounds(self._evaluator, self._testing.sample_size)
        trace.scale = None if callable(self._bounds) else list(self._bounds)
        return self._bounds

    def _test(self, count: int) -> dict[str, Any] | None:
        agent = self._agent
        if agent._record.n_failed == count:
            return None
        began = time.perf_counter()
        agent._policy()
        seconds = agent._trace.seconds + time.perf_counter() - began
        self._last_test = self._test_policy()
        tasks, scores = unit_scores(agent.problem, agent._record, self.bounds())
        point = {
            "inference_score": self._last_test.inference_score,
            "mr_qd_score": float(qd_scores(tasks, scores, self._cells)[1].mean()),
            "mean_fitness": self._last_test.mean_fitness,
        }
        if agent._history.has_limits:
            point["feasible_share"] = self._last_test.feasible_share
        tags = {f"eval/{name}": value for name, value in point.items()}
        measure = "inference_score" if agent.problem.fitness_bounds else "mean_fitness"
        tags[chart_tag(_EACH_RUN, agent.problem.name, measure)] = point[measure]
        self._log.scalars(count, tags)
        self._log.heat_map(count, "eval/fitness_map", best_over_first_sides(tasks, scores))
        by_task = self._last_test.by_task() if self._testing.reference else {}
        return {"evaluations": count, "seconds": seconds, **point, **by_task}
