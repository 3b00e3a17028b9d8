"""Look at a run while it learns: the same tags for every agent, by evaluations."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ptme_gym.core import scoring
from ptme_gym.core.cells import best_over_first_sides
from ptme_gym.core.evaluator import Evaluator
from ptme_gym.core.events import EventLog

if TYPE_CHECKING:
    from ptme_gym.core.agent import Agent

_POINTS_PER_CURVE = 100


def policy_test_counts(total: int, n_policy_tests: int) -> list[int]:
    """When to test a policy: the last few of 100, 300, 1,000, 3,000 ..., then ``total``."""
    ladder = [lead * 10**power for power in range(2, 9) for lead in (1, 3)]
    return [*(count for count in ladder if count < total), total][-n_policy_tests:]


class Monitor:
    """Writes a run's log and tests its policy. It reads the agent's search and never moves it."""

    def __init__(
        self,
        agent: "Agent",
        evaluator: Evaluator,
        folder: Path,
        total: int,
        *,
        n_test_tasks: int | None = None,
        n_policy_tests: int | None = None,
        cells: str = "grid",
    ) -> None:
        self._agent, self._evaluator, self._cells = agent, evaluator, cells
        self._n_test_tasks = n_test_tasks or agent.problem.n_test_tasks
        self._tests = policy_test_counts(total, n_policy_tests or agent.problem.n_policy_tests)
        self._interval = max(1, total // _POINTS_PER_CURVE)
        self._log = EventLog(folder)
        self._described = False
        self.last_test: scoring.PolicyTest | None = None

    def next_look(self) -> int:
        """The number of evaluations at which to call ``look`` next."""
        last = self._agent._trace.logged
        regular = (last // self._interval + 1) * self._interval
        return min([regular, *(count for count in self._tests if count > last)])

    def look(self) -> None:
        """Log the run as it stands."""
        agent, trace = self._agent, self._agent._trace
        count = len(agent.evaluations)
        recent = agent.evaluations.fitness[trace.logged :]
        known = recent[~np.isnan(recent)]
        values = {"rollout/n_failed": trace.n_failed + len(recent) - len(known)}
        if len(known):
            values["rollout/ep_rew_mean"] = agent.problem._sign * known.mean()
        point = self._test(count) if count in self._tests else None
        if not self._described:
            self._described = True
            settings = {"agent": agent.name, "env": agent.problem.name, "seed": agent.seed}
            self._log.hyper_parameters(count, {**agent.settings, **settings})
        self._log.scalars(count, {**values, **agent._diagnostics()})
        trace.logged, trace.n_failed = count, int(values["rollout/n_failed"])
        if point:
            trace.curve.append(point)

    def test_policy(self) -> scoring.PolicyTest:
        """Run the agent's policy on the test tasks."""
        return scoring.run_test(self._evaluator, self._agent.solve, self._n_test_tasks)

    def close(self) -> None:
        self._log.close()

    def _test(self, count: int) -> dict[str, float] | None:
        agent = self._agent
        if agent.evaluations.n_failed == count:
            return None
        began = time.perf_counter()
        agent._current_policy()
        seconds = agent._trace.seconds + time.perf_counter() - began
        self.last_test = self.test_policy()
        tasks, scores = scoring.unit_scores(self._evaluator, agent.evaluations)
        point = {
            "inference_score": self.last_test.inference_score,
            "mr_qd_score": float(scoring.qd_scores(tasks, scores, self._cells)[1].mean()),
        }
        self._log.scalars(count, {f"eval/{name}": value for name, value in point.items()})
        self._log.heat_map(count, "eval/fitness_map", best_over_first_sides(tasks, scores))
        return {"evaluations": count, "seconds": seconds, **point}
