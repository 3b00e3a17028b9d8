"""Learning on some tasks and being tested on others, and when the tests take place."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptme_gym import Problem, UsageError, load_agent, train
from ptme_gym.scores.testing import Testing

BOX = [(0, 10)]
LOW = np.linspace(0, 5, 60)


@pytest.mark.parametrize("tasks", [None, LOW, lambda rng, n: rng.uniform(0, 5, (n, 1))])
@pytest.mark.usefixtures("brief_training", "no_pictures")
def test_an_agent_is_tested_on_the_test_tasks_alone(tasks):
    seen = []

    def run(test_tasks):
        problem = Problem(
            lambda x, t: seen.append(t[0]) or x[0], BOX, BOX, tasks=tasks, test_tasks=test_tasks
        )
        return train(problem, "random", budget=30, out="run", quiet=True)

    learnt = run([8, 9.5]).evaluations.tasks[:, 0]
    assert set(seen) - set(learnt) == {8, 9.5} and (learnt.max() <= 5) == (tasks is not None)
    assert set(load_agent("run/agent.ptme").problem.task_source.for_tests(9)[:, 0]) == {8, 9.5}
    with pytest.raises(UsageError, match="test_tasks is"):
        run([8, 9])


def test_no_row_is_held_out_and_each_listed_one_is_tested():
    problem = Problem(abs, BOX, BOX, tasks=LOW, test_tasks=np.linspace(6, 10, 500))
    assert len(problem.task_source.table) == 60 and Testing.afforded(problem, 20).n_tasks == 500
    drawn = Problem(abs, BOX, BOX, test_tasks=lambda rng, n: rng.uniform(6, 10, (n, 1)))
    assert Testing.afforded(drawn, 20).cost(20) < 300 and drawn.task_source.for_tests(99).min() >= 6


def test_a_test_task_outside_the_bounds_is_refused_with_the_mend():
    with pytest.raises(UsageError, match=r"^test_tasks must.*let task_bounds hold both"):
        Problem(abs, BOX, BOX, test_tasks=[12])


@pytest.mark.parametrize(
    "options", [{}, {"tasks": LOW}, {"test_tasks": [1, 9]}, {"tasks": LOW, "test_tasks": [0, 9]}]
)
def test_tuning_never_meets_a_test_task(options):
    problem = Problem(abs, BOX, BOX, **options)
    tests, others = (
        p.task_source.for_tests(p.n_test_tasks) for p in (problem, problem.for_tuning())
    )
    assert len(others) > 40 and not np.isin(others, tests).any()


@given(st.integers(1, 100_000), st.integers(1, 60))
def test_a_curve_has_the_points_that_were_asked_for(total, n_tests):
    counts = Testing.afforded(Problem(abs, BOX, BOX), total, 8, n_tests).counts(total)
    assert counts == sorted(set(counts)) and len(counts) == min(total, n_tests)
    assert counts[0] >= 1 and counts[-1] == total
