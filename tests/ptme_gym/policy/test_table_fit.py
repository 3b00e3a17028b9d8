"""Exported tables keep the limits by real evaluations, on the user's breakpoints too."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ptme_gym import PTBO, Choice, Integer, Linear, Log, Problem, load_agent, make_agent
from ptme_gym.policy.table_file import read_table

pytestmark = pytest.mark.usefixtures("brief_training")

PATH = Path("table.csv")


def limited(cost, spare, solutions, bounds, **options):
    def outputs(x, t):
        return {"cost": cost(x.T, t.T), "spare": spare(x.T, t.T)}

    options |= {"objective": "cost", "minimize": True, "vectorized": True}
    return Problem(outputs, solutions, bounds, constraints={"spare": (0, None)}, **options)


def beam(**options):
    """The best height is the root of the load, and a line between two such heights is too low."""
    sides = {"h": (0.5, 4)}, {"load": (1, 9)}
    return limited(lambda x, t: x[0], lambda x, t: x[0] ** 2 - t[0], *sides, **options)


def exported(agent, points=17):
    """The accuracy, some tasks, and the table's solutions for them."""
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", ".* jumps between nodes")
        accuracy = agent.export_table(PATH, points)
    tasks = agent.problem.task_source.for_tests(1_000)
    return accuracy, tasks, read_table(PATH, agent.problem.gym_spaces)(tasks)


def kept(problem, solutions, tasks):
    return (problem.outputs(solutions, tasks)["spare"] >= 0).mean()


def test_own_breakpoints_keep_the_limit_at_about_the_least_cost(capsys):
    PTBO(beam(), seed=0).learn(40).save("agent.ptme")
    accuracy, tasks, found = exported(load_agent("agent.ptme"), {"load": [1, 9]})
    assert pd.read_csv(PATH)["load"].tolist() == [1, 9]
    assert kept(beam(), found, tasks) == 1
    # The lowest line above a concave curve is the tangent in the middle.
    assert found.mean() == pytest.approx(5**0.5, rel=0.02)
    assert accuracy.feasible_share > 0.99 and not accuracy.too_coarse
    assert "should keep the limits on 100.0% of the tasks" in capsys.readouterr().err


def test_beyond_the_breakpoints_the_held_end_keeps_it_too():
    agent = PTBO(beam(), seed=0).learn(40)
    _, tasks, found = exported(agent, {"load": [2, 4, 7]})
    # A table must keep a limit where the policy does, and this one is only briefly trained.
    rows = (tasks[:, 0] > 7) & (agent.problem.outputs(agent.solve(tasks), tasks)["spare"] >= 0)
    assert rows.sum() > 100
    assert kept(agent.problem, found[rows], tasks[rows]) == 1


def test_an_agent_without_models_gets_them_from_its_evaluations():
    agent = make_agent("ptes", beam(), seed=0).learn(300)
    _, tasks, found = exported(agent, 3)
    own = agent.solve(tasks)
    assert kept(agent.problem, found, tasks) >= kept(agent.problem, own, tasks) > 0
    assert found.mean() < 1.05 * own.mean()


def test_a_limit_that_never_binds_leaves_the_policys_own_solutions():
    sides = {"x": (0, 1)}, {"t": (0, 1)}
    problem = limited(lambda x, t: (x[0] - t[0] ** 2) ** 2, lambda x, t: 5 - x[0], *sides)
    agent = PTBO(problem, seed=0).learn(20)
    assert exported(agent, 5)[0].feasible_share == 1
    table = pd.read_csv(PATH, float_precision="round_trip")
    np.testing.assert_allclose(table[["x"]], agent.solve(table[["t"]]), rtol=1e-12)


def test_shared_values_tolerances_and_linear_constraints_hold():
    problem = limited(
        lambda x, t: x[0] + x[1] + x[2] ** 2,
        lambda x, t: x[0] * x[1] - np.sqrt(t[0]),
        {"f": Log(0.5, 5), "L": (0.5, 4), "rest": (0, 20)},
        {"load": (1, 9)},
        shared=["L"],
        tolerances={"L": "10%"},
        linear_constraints=[Linear({"f": 1, "rest": 1}, 5, 5)],
    )
    agent = PTBO(problem, seed=0).learn(30)
    _, tasks, found = exported(agent, 3)
    assert set(found[:, 1]) == {agent.solve([2.0])[1]}
    np.testing.assert_allclose(found[:, 0] + found[:, 2], 5, atol=1e-9)
    assert (found[:, 0] * 0.9 * found[:, 1] >= np.sqrt(tasks[:, 0])).all()


@pytest.mark.parametrize("side", [Integer(1, 4), Choice("one", "two", "three", "four")])
def test_whole_values_and_labels_step_up_in_time(side):
    first = isinstance(side, Choice)
    problem = limited(
        lambda x, t: x[0], lambda x, t: x[0] + first - t[0], {"n": side}, {"load": (0.1, 3.9)}
    )
    agent = PTBO(problem, seed=0).learn(60)
    _, tasks, found = exported(agent, {"load": [0.1, 0.9, 1.4, 1.9, 2.4, 2.9, 3.9]})
    assert kept(problem, found, tasks) == 1
    # A value switches midway between two nodes, which is too late for a node just below a step.
    nodes = problem.solution_bounds.rows(pd.read_csv(PATH)[["n"]])[0]
    assert (nodes[:, 0] + first).tolist() == [1, 2, 2, 3, 3, 4, 4]


def test_rounding_between_nodes_keeps_a_linear_constraint():
    rule = Linear({"vans": 3, "budget": -1}, high=0)
    sides = {"vans": Integer(0, 10)}, {"budget": (3, 30)}
    problem = Problem(lambda x, t: x[0], *sides, linear_constraints=[rule])
    accuracy, tasks, found = exported(PTBO(problem, seed=0).learn(30), 8)
    assert (3 * found <= tasks).all() and (tasks - 3 * found).mean() < 4
    assert accuracy.feasible_share == 1


def test_listed_tasks_stay_exact_and_add_nothing_to_own_breakpoints():
    agent = PTBO(beam(tasks=[1, 2.5, 4, 9]), seed=0).learn(30)
    _, tasks, found = exported(agent, 3)
    np.testing.assert_allclose(found, agent.solve(tasks), rtol=1e-12)
    _, tasks, found = exported(agent, {"load": [1, 5, 9]})
    table = pd.read_csv(PATH)
    assert table["load"].tolist() == [1, 5, 9] and kept(agent.problem, found, tasks) == 1
    np.testing.assert_allclose(table["h"][::2], agent.solve([[1], [9]])[:, 0], rtol=1e-12)


def test_a_cell_in_which_the_policy_jumps_over_a_limit_is_named_and_left_alone():
    sides = {"x": (0, 1)}, {"t": (0, 1)}
    problem = limited(
        lambda x, t: (x[0] - t[0]) ** 2, lambda x, t: (x[0] - 0.5) ** 2 - 0.15**2, *sides
    )
    agent = PTBO(problem, seed=0).learn(60)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        accuracy = agent.export_table(PATH, {"t": [0, 0.2, 0.4, 0.6, 0.8, 1]})
    assert any("too coarse" in str(one.message) for one in said)
    assert accuracy.too_coarse == ("(t from 0.4 to 0.6)",)
    tasks = problem.task_source.for_tests(1_000)
    really = kept(problem, read_table(PATH, problem.gym_spaces)(tasks), tasks)
    assert accuracy.feasible_share == pytest.approx(really, abs=0.02)
    table = pd.read_csv(PATH)
    np.testing.assert_allclose(table[["x"]], agent.solve(table[["t"]]), atol=0.02)


def test_with_too_few_evaluations_for_models_it_promises_nothing():
    with pytest.warns(UserWarning, match="not fitted to the limits"):
        assert PTBO(beam(), seed=0).learn(5).export_table(PATH).feasible_share is None
