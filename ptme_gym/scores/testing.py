"""How many evaluations a run's tests may take, and telling the user so."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ptme_gym.core.checks import MAX_TEST_TASKS, check_int
from ptme_gym.evaluation.timing import duration
from ptme_gym.problem.problem import Problem
from ptme_gym.scores.scale import SAMPLE_SIZE, sample_cost

# However small the budget, tests may take this many calls: fewer say little about a policy.
_LEAST_ALLOWANCE = 300
#: A study times a scalar fitness on at most so many calls.
TIMING_CALLS = 11
# The scale of scores matters less than the test itself, so it gets at most this share.
_SAMPLE_SHARE = 1 / 3
# Up to this budget, the usual tests would give a learning curve of one or two points.
_SHORT_RUN = 300
# A curve with more points than the usual steps give begins at this count, or this share.
_FIRST_COUNT, _FIRST_SHARE = 10, 1e-3


@dataclass(frozen=True)
class Testing:
    """The tasks in a test, the tests in a run, and the random solutions that scale its scores."""

    __test__ = False  # for pytest, which goes by the name

    n_tasks: int
    n_tests: int
    sample_size: int = SAMPLE_SIZE
    #: Whether tests are so cheap that a short run has them at 10 and 30 evaluations too.
    cheap: bool = False
    #: Whether the last test is followed by one of a reference, such as the start.
    reference: bool = False
    #: Whether nobody chose these tests, and a batched fitness got them all on trust.
    on_trust: bool = False
    #: Whether someone asked for this number of tests. If not, a short run has fewer.
    exact: bool = False

    @classmethod
    def afforded(
        cls,
        problem: Problem,
        total: int,
        n_tasks: int | None = None,
        n_tests: int | None = None,
        spent: int = 0,
        reference: bool = False,
        most_tests: int | None = None,
    ) -> Self:
        """The tests of a run from ``spent`` to ``total`` evaluations. None takes the problem's.

        Unless someone named the tasks or their number, they call a scalar fitness no more than the
        budget. ``most_tests`` limits the problem's number of tests.
        """
        named = problem.given_test_tasks if n_tasks is None else n_tasks
        n_tasks = problem.n_test_tasks if n_tasks is None else n_tasks
        exact = n_tests is not None or problem.has_given_policy_tests
        if n_tests is None:
            n_tests = min(problem.n_policy_tests, most_tests or problem.n_policy_tests)
        wanted = cls(
            check_int("n_test_tasks", n_tasks, 0, MAX_TEST_TASKS),
            check_int("n_policy_tests", n_tests, 0),
            cheap=problem.vectorized,
            reference=reference,
            on_trust=problem.vectorized and named is None,
            exact=exact,
        )
        if named is not None or problem.vectorized or not wanted.counts(total, spent):
            return wanted
        allowance = max(total - spent, _LEAST_ALLOWANCE) - TIMING_CALLS
        size = min(SAMPLE_SIZE, int(allowance * _SAMPLE_SHARE) // max(1, sample_cost(problem, 1)))
        each = (allowance - sample_cost(problem, size)) // wanted.n_rounds(total, spent)
        n_tasks = wanted.n_tasks if problem.lists_test_tasks else min(wanted.n_tasks, each)
        return replace(wanted, n_tasks=n_tasks, sample_size=size)

    def counts(self, total: int, spent: int = 0) -> list[int]:
        """When to test a policy: the last few of 100, 300, 1,000, 3,000 ..., then ``total``.

        If more tests were asked for, they are evenly spaced on a logarithmic axis.
        """
        if not (self.n_tasks and self.n_tests):
            return []
        first = 1 if self.cheap and total <= _SHORT_RUN else 2
        ladder = [lead * 10**power for power in range(first, 9) for lead in (1, 3)]
        counts = [*(count for count in ladder if count < total), total][-self.n_tests :]
        if self.exact and len(counts) < self.n_tests:
            counts = _spaced(total, min(total, self.n_tests))
        return [count for count in counts if count > spent]

    def cost(self, total: int, spent: int = 0) -> int:
        """The evaluations of the tests that are still to come, without the sample."""
        return self.n_tasks * self.n_rounds(total, spent)

    def n_rounds(self, total: int, spent: int = 0) -> int:
        """How often the test tasks are still to be evaluated."""
        n_tests = len(self.counts(total, spent))
        return n_tests and n_tests + self.reference

    def notice(self, problem: Problem, total: int, spent: int, *, needs_scale: bool) -> str:
        """What to tell someone whose scalar fitness is about to be called outside the budget."""
        if problem.vectorized or not (tests := self.cost(total, spent)):
            return ""
        sample = sample_cost(problem, self.sample_size) if needs_scale else 0
        mend = ", and fitness_bounds saves the random sample that scales scores" * bool(sample)
        return (
            f"Besides the budget, testing the policy takes {tests + sample:,} evaluations. For a "
            f"slow fitness, lower n_test_tasks (--test-tasks): zero skips all tests{mend}."
        )

    def slow_notice(self, seconds_each: float, total: int, spent: int) -> str:
        """What to tell someone whose batched fitness has proved slow; 0 seconds if it has not.

        The tests stay as they are: a score must not depend on how fast the machine is.
        """
        if not (self.on_trust and seconds_each) or (tests := self.cost(total, spent)) <= total:
            return ""
        return (
            f"Besides the budget, testing the policy takes {tests:,} evaluations: up to "
            f"{duration(tests * seconds_each)} at this fitness's speed. To spend less, stop the "
            "run and give a lower n_test_tasks (--test-tasks): zero skips all tests."
        )


def _spaced(total: int, n: int) -> list[int]:
    """So many different counts that grow by one factor, and end at ``total``."""
    first = min(total / n, max(_FIRST_COUNT, _FIRST_SHARE * total))
    # Rounding only the excess over 1, 2, 3 ... keeps the counts apart.
    excess = np.geomspace(first, total, n).round().astype(int) - np.arange(1, n + 1)
    return (np.maximum.accumulate(excess) + np.arange(1, n + 1)).tolist()
