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
# Training runs its test tasks up to four times: halfway, at the end, for the reference, and as many
# hard ones. With a task for so many evaluations, that takes half the budget.
_EVALUATIONS_PER_TASK, _ROUNDS = 8, 4
# Fewer tasks than this show no progress. A run has as many if they cost no more than its budget.
_FEW_TASKS = 8
# In training the policy is the point, and each test costs the making of one.
_TRAINING_TESTS = 3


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
    #: Whether each evaluation counts. No random solution is then run: the search's own evaluations
    #: scale the scores. Unless the tests are ``exact``, the only earlier one is halfway.
    sparing: bool = False

    @classmethod
    def afforded(
        cls,
        problem: Problem,
        total: int,
        n_tasks: int | None = None,
        n_tests: int | None = None,
        spent: int = 0,
    ) -> Self:
        """The tests of a run from ``spent`` to ``total`` evaluations. None takes the problem's.

        Unless someone named the tasks or their number, they call a scalar fitness no more than the
        budget.
        """
        named = problem.given_test_tasks if n_tasks is None else n_tasks
        n_tasks = problem.n_test_tasks if n_tasks is None else n_tasks
        exact = n_tests is not None or problem.has_given_policy_tests
        if n_tests is None:
            n_tests = problem.n_policy_tests
        wanted = cls(
            check_int("n_test_tasks", n_tasks, 0, MAX_TEST_TASKS),
            check_int("n_policy_tests", n_tests, 0),
            cheap=problem.vectorized,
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

    @classmethod
    def of_training(
        cls,
        problem: Problem,
        total: int,
        n_tasks: int | None,
        n_tests: int | None,
        *,
        is_fragile: bool,
    ) -> Self:
        """The tests of a run that is made for its policy's sake. None takes the problem's.

        Args:
            is_fragile: Whether the fitness runs on something that a bad solution would harm.
        """
        n_tasks = problem.given_test_tasks if n_tasks is None else n_tasks
        is_free = problem.vectorized and not is_fragile
        on_trust = is_free and n_tasks in (None, problem.n_test_tasks)
        on_trust &= problem.given_test_tasks is None
        if n_tasks is None and (is_free or problem.lists_test_tasks):
            n_tasks = problem.n_test_tasks
        elif n_tasks is None:
            least = min(_FEW_TASKS, max(total // _ROUNDS, 1))
            n_tasks = min(max(total // _EVALUATIONS_PER_TASK, least), problem.n_test_tasks)
        exact = n_tests is not None or problem.has_given_policy_tests
        if n_tests is None:
            n_tests = min(problem.n_policy_tests, _TRAINING_TESTS)
        return cls(
            check_int("n_test_tasks", n_tasks, 0, MAX_TEST_TASKS),
            check_int("n_policy_tests", n_tests, 0),
            cheap=is_free,
            reference=True,
            on_trust=on_trust,
            exact=exact,
            sparing=not on_trust,
        )

    def counts(self, total: int, spent: int = 0) -> list[int]:
        """When to test a policy: the last few of 100, 300, 1,000, 3,000 ..., then ``total``.

        If more tests were asked for, they are evenly spaced on a logarithmic axis.
        """
        if not (self.n_tasks and self.n_tests):
            return []
        if self.sparing and not self.exact:
            halfway = [total // 2] * (total >= _ROUNDS * _FEW_TASKS)
            return [count for count in [*halfway, total][-self.n_tests :] if count > spent]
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

    def notice(
        self, problem: Problem, total: int, spent: int, *, needs_scale: bool, n_more: int = 0
    ) -> str:
        """What to tell someone whose fitness is about to be called outside the budget.

        Args:
            n_more: How many evaluations may follow the last test.
        """
        if self.cheap or not (tests := self.cost(total, spent)):
            return ""
        sample = sample_cost(problem, self.sample_size) if needs_scale and not self.sparing else 0
        count = f"{'up to ' * bool(n_more)}{tests + sample + n_more:,}"
        mend = ", and fitness_bounds saves the random sample that scales scores" * bool(sample)
        return (
            f"Besides the budget, testing the policy takes {count} evaluations. For a "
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
