import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize, nnls

from ptme_gym.core.errors import UsageError
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.linear import Linear, LinearConstraints
from ptme_gym.spaces.sides import Choice, Integer, Levels, Log

SEEDS = st.integers(0, 2**32 - 1)
SHARES = dict.fromkeys("ab", (0, 100))
COUNTS = dict.fromkeys("abc", Integer(0, 10))


def quick(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


def build(constraints, solutions, tasks=None, occurring=None):
    boxes = Bounds("task", tasks or {"t": (0, 40)}), Bounds("solution", solutions)
    return LinearConstraints(constraints, *boxes, occurring), *boxes


def draw(box, count, rng):
    return box.from_unit(rng.uniform(-0.1, 1.1, (count, box.dim)))


def around(matrix, point, box, rng):
    """Equalities, inequalities and bands that the point keeps, often with no room to spare."""
    constraints = []
    for row in matrix:
        total, room = row @ point, abs(row) @ box.width * rng.choice([0, 0.05, 0.2])
        limits = [(total, total), (None, total + room), (total - room, None), (total, total + room)]
        constraints.append(Linear(dict(zip(box.names, row, strict=True)), *limits[rng.integers(4)]))
    return constraints


def real_case(seed, decades):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 9), rng.integers(1, 6)
    widths = 10 ** rng.uniform(-decades, decades, n)
    box = Bounds("solution", np.outer(widths, [0, 1]) + (widths * rng.integers(-2, 3, n))[:, None])
    matrix = rng.integers(-2, 3, (m, n)) + rng.choice([0, 0.3]) * rng.normal(size=(m, n))
    matrix[~matrix.any(axis=1), 0] = 1
    matrix[-1] = matrix[rng.integers(m)]  # redundant constraints are the hard case
    constraints = around(matrix, box.from_unit(rng.integers(0, 4, n) / 3), box, rng)
    return build(constraints, box)[0], box, draw(box, 30, rng), np.zeros((30, 1))


@quick(50)
@given(SEEDS, st.sampled_from([0, 3]))
def test_the_projection_meets_the_conditions_for_the_nearest_point(seed, decades):
    linear, box, wanted, tasks = real_case(seed, decades)
    found = linear.project(wanted, tasks)
    assert not linear.broken(found, tasks, 1e-10).any()
    assert (found == box.clip(found)).all()
    assert (linear.project(found, tasks) == found).all()
    assert (linear.project(wanted[7:8], tasks[:1]) == found[7]).all()
    assert (linear.project(np.asfortranarray(wanted), tasks) == found).all()

    # The move is a non-negative sum of the normals of the constraints that bind (Kuhn and Tucker).
    normals = np.vstack([np.eye(len(box)), linear.solution_matrix * box.width])
    sizes = np.append(box.width, linear.ranges)
    for start, end in zip(wanted[:3], found, strict=False):
        sums = np.append(end, linear.solution_matrix @ end)
        upper = sums >= np.append(box.high, linear.high) - 1e-9 * sizes
        lower = sums <= np.append(box.low, linear.low) + 1e-9 * sizes
        binding = np.vstack([normals[upper], -normals[lower]])
        binding = np.vstack([binding / np.linalg.norm(binding, axis=1)[:, None], 0 * end])
        assert nnls(binding.T, (start - end) / box.width, maxiter=10_000)[1] < 1e-6


@quick(20)
@given(SEEDS)
def test_the_projection_is_the_point_that_scipy_finds(seed):
    rng = np.random.default_rng(seed)
    sides = {"a": (0, 100), "b": (0, 60), "c": (10, 20), "d": (0, 80), "e": (5, 5)}
    mixture = Linear(dict.fromkeys("abcdet", 1), 100, 100)
    linear, tasks, box = build([mixture, Linear({"a": 1, "b": -2, "t": 0.5}, high=10)], sides)
    (wanted,), (task,) = draw(box, 1, rng), draw(tasks, 1, rng)
    shifts = linear.task_matrix @ task + linear.solution_matrix @ box.low
    rows = zip(
        linear.solution_matrix * box.width, linear.low - shifts, linear.high - shifts, strict=True
    )
    best = minimize(
        lambda shares: np.square(shares - box.fractions(wanted)).sum(),
        np.full(5, 0.5),
        method="SLSQP",
        bounds=[(0, 1)] * 5,
        constraints=[LinearConstraint(*row) for row in rows],
        tol=1e-13,
    )
    found = linear.project(wanted[None], task[None])
    np.testing.assert_allclose(found[0], box.from_fractions(best.x), atol=1e-4)


@quick(25)
@given(SEEDS)
def test_whole_values_are_refused_exactly_where_trying_all_of_them_fails(seed):
    rng = np.random.default_rng(seed)
    sides = {"a": Integer(0, 5), "b": Levels(0, 1, 2.5, 7), "c": Integer(-2, 3), "d": Integer(0, 1)}
    everything = np.array(list(product(range(6), (0, 1, 2.5, 7), range(-2, 4), (0, 1), range(3))))
    matrix = rng.choice([-2.0, -1, 1, 1, 3], (rng.integers(1, 3), 5))
    both = Bounds("point", {**sides, "t": Integer(0, 2)})
    constraints = around(matrix, rng.choice(everything), both, rng)
    unchecked = build(constraints, sides, {"t": Integer(0, 2)}, np.empty((0, 1)))[0]
    kept = ~unchecked.broken(everything[:, :4], everything[:, 4:]).any(axis=1)
    if unsolvable := {0, 1, 2} - set(everything[kept, 4].astype(int).tolist()):
        with pytest.raises(UsageError, match=f"no solution for the task t={sorted(unsolvable)}"):
            build(constraints, sides, {"t": Integer(0, 2)})
        return
    linear, _, box = build(constraints, sides, {"t": Integer(0, 2)})
    found = linear.project(everything[:, :4], everything[:, 4:])
    assert not linear.broken(found, everything[:, 4:]).any()
    assert (found == box.clip(found)).all()
    assert (found[kept] == everything[kept, :4]).all()


USUAL = {
    "sum of counts": ([Linear(dict.fromkeys("abc", 1), 12, 12)], COUNTS, None),
    "budget": ([Linear({"a": 3, "b": 5, "c": 2.5, "t": -1}, high=0)], COUNTS, None),
    "sum and budget": (
        [Linear(dict.fromkeys("abc", 1), 9, 9), Linear({"a": 1, "b": 4, "c": 9, "t": -1}, high=9)],
        COUNTS,
        None,
    ),
    "whole demand": (
        [Linear({"a": 1, "b": 1, "c": 1, "t": -1, "u": -1}, 0, 0)],
        COUNTS,
        {"t": Integer(0, 20), "u": Levels(0, 3, 10)},
    ),
    "real demand in a band": ([Linear({"a": 2, "b": 3, "t": -1}, 0, 2)], COUNTS, None),
    "a real value takes the rest": (
        [Linear({"n": 1, "x": 1, "t": 1, "u": 1}, 100, 100)],
        {"n": Integer(0, 100), "x": (0, 1)},
        {"t": (0, 40), "u": (1, 8.5)},
    ),
    "more whole tasks than can be listed": (
        [Linear({"n": 1, "x": 1, "t": -1}, 0, 0)],
        {"n": Integer(0, 10**7), "x": (0, 10**6)},
        {"t": Integer(0, 10**7)},
    ),
    "ordered levels": (
        [Linear({"a": 1, "b": -1}, 1), Linear({"b": 1, "c": -1}, 1)],
        dict.fromkeys("abc", Levels(10, 25, 32, 40, 65)),
        None,
    ),
    "logs": (
        [Linear(dict.fromkeys("abct", 1), 100, 100)],
        {"a": Log(1e-9, 100), "b": Log(1e-3, 50), "c": Log(1, 10)},
        None,
    ),
    "a limit for each of many task values": (
        [Linear({f"x{i}": 1, f"t{i}": -1}, high=0) for i in range(30)]
        + [Linear({f"x{i}": 1 for i in range(30)}, 20, 20)],
        {f"x{i}": (0, 3) for i in range(30)},
        {f"t{i}": (1, 2) for i in range(30)},
    ),
}


@pytest.mark.parametrize("case", USUAL)
def test_usual_constraints_are_accepted_and_kept(case):
    linear, task_box, box = build(*USUAL[case])
    rng = np.random.default_rng(0)
    tasks = draw(task_box, 200, rng)
    found = linear.project(draw(box, 200, rng), tasks)
    assert not linear.broken(found, tasks).any()
    assert (found == box.clip(found)).all()
    stored = json.loads(json.dumps(linear.to_json()))
    assert LinearConstraints(stored[::-1], task_box, box, np.empty((0, 1))) == linear


def test_counts_move_as_little_as_they_can():
    linear, *_ = build(*USUAL["sum of counts"])
    wanted = np.array(list(product(range(11), repeat=3)), float)
    legal = wanted[wanted.sum(axis=1) == 12]
    least = np.square(wanted[:, None] - legal).sum(axis=2).min(axis=1)
    found = linear.project(wanted, np.zeros((len(wanted), 1)))
    assert (np.square(found - wanted).sum(axis=1) == least).all()


def test_a_trace_on_a_log_side_stays_a_trace():
    linear, *_ = build(Linear({"a": 1, "b": 1}, 100, 100), {"a": (0, 100), "b": Log(1e-6, 10)})
    ((_, trace),) = linear.project(np.array([[50, 1e-4]]), np.zeros((1, 1)))
    assert trace == pytest.approx(1e-4, rel=0.01)


def test_only_the_tasks_that_occur_need_a_solution():
    mixture, wide = Linear({"a": 1, "b": 1, "t": 1}, 100, 100), {"t": (0, 120)}
    linear, *_ = build(mixture, SHARES, wide, np.array([[10.0], [100.0]]))
    with pytest.raises(UsageError, match=r"task t=110\.0 .* like those that occur"):
        linear.project(np.ones((2, 2)), np.array([[5.0], [110.0]]))
    assert not linear.project(np.ones((1, 2)), np.array([[110.0]]), strict=False).any()
    with pytest.raises(UsageError, match=r"task t=101\.0 .* leave that task out"):
        build(mixture, SHARES, wide, np.array([[10.0], [101.0]]))


def test_rounded_rows_are_judged_with_a_tolerance():
    linear, *_ = build([Linear({"a": 1, "b": 1}, 100, 100), Linear({"a": -2.5}, -200)], SHARES)
    rows = np.array([[33.3, 66.6], [30, 60], [90, 10], [np.nan, 1]])
    broken = linear.broken(rows, np.zeros((4, 1)), 1e-3)
    assert broken.tolist() == [[False, False], [True, False], [False, True], [True, True]]
    assert [linear.describe(0), linear.describe(1)] == ["a + b = 100", "-2.5*a >= -200"]


@pytest.mark.parametrize(
    ("constraints", "solutions", "message"),
    [
        (Linear({"alpa": 1}, 0), {"alpha": (0, 1)}, "Did you mean alpha"),
        (Linear({"t": 1}, 0), {"t": (0, 1)}, "both a task value and a solution"),
        (Linear({"a": 1}, 0), {"a": Choice(1, 2)}, "is a Choice"),
        ([({"a": 1}, 0, 1)], SHARES, "must be a list such as"),
        ([Linear({"a": 1, "b": 1}, 60), Linear({"a": 2, "b": 2}, high=90)], SHARES, "contradict"),
        (Linear({"a": 1, "b": 1}, 201), SHARES, "contradicts the bounds"),
        (Linear({"a": 1, "t": 3}, 100, 100), SHARES, r"no solution for the task t=40\.0"),
        (Linear({"t": 1}, high=30), SHARES, r"no solution for the task t=40\.0"),
        (Linear({"a": 2, "b": 4}, 7, 7), COUNTS, "contradicts the bounds and steps"),
        (Linear({"a": 1, "b": 3, "t": -1}, 0, 0), COUNTS, r"no solution for the task t=\d+\.5"),
        (Linear({"a": 1, "b": 3, "t": -1}, 0, 0.999), COUNTS, "no solution for the task"),
        (
            Linear({f"x{i}": 2 for i in range(5)}, 51, 51),
            {f"x{i}": Integer(0, 10) for i in range(5)},
            "too long to make sure",
        ),
    ],
)
def test_constraints_that_cannot_be_kept_are_refused(constraints, solutions, message):
    with pytest.raises(UsageError, match=message):
        build(constraints, solutions)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 0, 1), "by name"),
        (({"a": 0}, 0, 1), "not 0"),
        (({"a": "1"}, 0, 1), "finite number"),
        (({"a": 1}, np.nan), "finite number"),
        (({"a": 1}, -np.inf, np.inf), "no limit"),
        (({"a": 1}, 2, 1), "swap"),
    ],
)
def test_a_malformed_constraint_is_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        Linear(*arguments)
