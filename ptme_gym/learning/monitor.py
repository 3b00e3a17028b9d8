"""Look at a run while it learns: the same tags for every agent, by evaluations."""

import time
from pathlib import Path

import numpy as np

from ptme_gym.evaluation.evaluator import Evaluator
from ptme_gym.learning.learner import Learner
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.coverage import qd_scores, unit_scores
from ptme_gym.scores.inference import PolicyTest, run_test
from ptme_gym.spaces.cells import best_over_first_sides

_POINTS_PER_CURVE = 100


def policy_test_counts(total: int, n_policy_tests: int) -> list[int]:
    """When to test a policy: the last few of 100, 300, 1,000, 3,000 ..., then ``total``."""
    ladder = [lead * 10**power for power in range(2, 9) for lead in (1, 3)]
    return [*(count for count in ladder if count < total), total][-n_policy_tests:]


class Monitor:
    """Writes a run's log and tests its policy. It reads the agent's search and never moves it."""

    def __init__(
        self,
        learner: Learner,
        evaluator: Evaluator[Problem],
        folder: Path,
        total: int,
        *,
        n_test_tasks: int | None = None,
        n_policy_tests: int | None = None,
        cells: str = "grid",
    ) -> None:
        from ptme_gym.learning.events import EventLog  # only a logged run loads TensorBoard

        self._learner, self._evaluator, self._cells = learner, evaluator, cells
        self._n_test_tasks = n_test_tasks or learner.problem.n_test_tasks
        self._tests = policy_test_counts(total, n_policy_tests or learner.problem.n_policy_tests)
        self._interval = max(1, total // _POINTS_PER_CURVE)
        self._log = EventLog(folder)
        self._described = False
        self.last_test: PolicyTest | None = None

    def next_look(self) -> int:
        """The number of evaluations at which to call ``look`` next."""
        last = self._learner.trace.logged
        regular = (last // self._interval + 1) * self._interval
        return min([regular, *(count for count in self._tests if count > last)])

    def look(self) -> None:
        """Log the run as it stands."""
        learner, trace = self._learner, self._learner.trace
        count = len(learner.record)
        recent = learner.record.fitness[trace.logged :]
        known = recent[~np.isnan(recent)]
        values = {"rollout/n_failed": trace.n_failed + len(recent) - len(known)}
        if len(known):
            values["rollout/ep_rew_mean"] = learner.problem.reward_sign * known.mean()
        point = self._test(count) if count in self._tests else None
        if not self._described:
            self._described = True
            self._log.hyper_parameters(count, learner.hyper_parameters())
        self._log.scalars(count, {**values, **learner.diagnostics()})
        trace.logged, trace.n_failed = count, int(values["rollout/n_failed"])
        if point:
            trace.curve.append(point)

    def test_policy(self) -> PolicyTest:
        """Run the agent's policy on the test tasks."""
        return run_test(self._evaluator, self._learner.solve, self._n_test_tasks)

    def close(self) -> None:
        self._log.close()

    def _test(self, count: int) -> dict[str, float] | None:
        learner = self._learner
        if learner.record.n_failed == count:
            return None
        began = time.perf_counter()
        learner.policy()
        seconds = learner.trace.seconds + time.perf_counter() - began
        self.last_test = self.test_policy()
        tasks, scores = unit_scores(self._evaluator, learner.record)
        point = {
            "inference_score": self.last_test.inference_score,
            "mr_qd_score": float(qd_scores(tasks, scores, self._cells)[1].mean()),
        }
        self._log.scalars(count, {f"eval/{name}": value for name, value in point.items()})
        self._log.heat_map(count, "eval/fitness_map", best_over_first_sides(tasks, scores))
        return {"evaluations": count, "seconds": seconds, **point}
