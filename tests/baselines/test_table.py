from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from ptme_gym import (
    Choice,
    Integer,
    Levels,
    Linear,
    Log,
    Problem,
    UsageError,
    load_agent,
    make_agent,
)
from ptme_gym.envs.motor import Motor
from ptme_gym.harness.lookup import find_contender

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.*evaluations failed"
)
TASKS = np.linspace(0, 1, 21)[:, None]
NOISE = np.random.default_rng(0)


def curve(tasks):
    return np.hstack([0.2 + 0.5 * tasks[:, :1] ** 2, 0.7 - 0.4 * tasks.mean(axis=1, keepdims=True)])


def bowl(wrap=lambda cost, x: cost, task_bounds=((0, 1),), **options):
    """Its best solutions lie on the curve."""

    def cost(x, t):
        return wrap(((x - curve(t)) ** 2).sum(axis=1), x)

    return Problem(cost, [(0, 1)] * 2, task_bounds, minimize=True, vectorized=True, **options)


def table(problem, **options):
    return make_agent("table", problem, seed=0, **options)


def error(agent, tasks=TASKS):
    return np.abs(agent.solve(tasks) - curve(tasks)).max()


def mixed():
    """All kinds of side. The label should be the season's below a load of 0.45, and else "c"."""

    def simulate(x, t):
        right = t["season"] if t["load"] < 0.45 else "c"
        miss = (x["n"] - 30) ** 2 / 400 + (x["pipe"] - 25) ** 2 / 400 + np.log10(x["gain"]) ** 2
        return {"cost": miss - x["a"] + abs(t["load"] - 0.45) * (x["kind"] != right), "a": x["a"]}

    sides = {"kind": Choice("c", "b", "a"), "n": Integer(0, 40), "pipe": Levels(10, 25, 32, 40)}
    return Problem(
        simulate,
        sides | {"gain": Log(0.1, 100), "a": (0, 1), "b": (0, 1), "fixed": (2, 2)},
        {"season": Choice("b", "a"), "load": (0, 1)},
        objective="cost",
        minimize=True,
        constraints={"a": (None, 0.6)},
        linear_constraints=[Linear({"a": 1, "b": 1}, 1, 1)],
        named=True,
    )


def test_its_nodes_are_what_scipy_finds_by_itself_on_the_motor():
    motor = Motor()
    agent = table(motor, grid=2, margin=0).learn(600)
    for task in [500, 5], [500, 100], [4_000, 5], [4_000, 100]:

        def limits(x, task=task):
            outputs = motor.outputs(x, task)
            return [outputs["spare_torque"], 150 - outputs["voltage"]]

        found = minimize(
            lambda x: np.hypot(*x), [-100, 100], constraints={"type": "ineq", "fun": limits}
        )
        np.testing.assert_allclose(agent.solve(task), found.x, atol=0.5)
        assert min(limits(agent.solve(task))) >= 0


def under_a_curve(tasks=None):
    """The best solution lies on a limit, and every chord between two of them breaks it."""
    return Problem(
        lambda x, t: {"fitness": x[:, 0], "excess": x[:, 0] - 0.1 - 0.8 * t[:, 0] ** 2},
        [(0, 1)],
        [(0, 1)],
        constraints={"excess": (None, 0)},
        vectorized=True,
        tasks=tasks,
    )


def room(agent, tasks):
    return 0.1 + 0.8 * tasks**2 - agent.solve(tasks)


def test_by_default_it_keeps_the_motors_limits_between_the_nodes_too():
    tasks = np.random.default_rng(0).uniform([500, 5], [4_000, 100], (200, 2))
    outputs = Motor().outputs(table(Motor()).learn(600).solve(tasks), tasks)
    assert np.mean((outputs["spare_torque"] >= 0) & (outputs["voltage"] <= 150)) > 0.8


def test_the_default_margin_shrinks_as_the_table_gets_finer_and_a_given_one_stays():
    tasks = np.random.default_rng(0).random((500, 1))
    found = room(table(under_a_curve()).learn(1_000), tasks)
    given = room(table(under_a_curve(), margin=0.03).learn(300), tasks)
    assert (found >= 0).mean() > 0.9 and np.median(found) < np.median(given) / 2


def test_no_margin_is_kept_where_every_task_is_a_node():
    rows = np.array([[0.1], [0.5], [0.9]])
    found = room(table(under_a_curve(rows)).learn(200), rows)
    assert 0 <= found.min() <= found.max() < 5e-4


def test_a_stored_table_keeps_the_margin_that_it_learnt_with():
    path = Path(__file__).parents[1] / "ptme_gym" / "stored" / "format-3" / "table.ptme"
    assert load_agent(path).settings["margin"] == 0


def test_a_limit_on_a_steep_output_is_kept_though_breaking_it_looks_cheap():
    problem = Problem(
        lambda x, t: {"fitness": x[0], "stress": np.exp(20 * (x[0] - 0.2))},
        [(0, 1)],
        [Integer(0, 1)],
        constraints={"stress": (None, 1)},
    )
    assert 0.19 < table(problem).learn(400).solve([0])[0] <= 0.2


@pytest.mark.parametrize("method", ["slsqp", "cobyqa", "nelder-mead", "sweep"])
def test_each_method_solves_the_bowl(method):
    agent = table(bowl(), method=method)
    assert error(agent.learn(50 if method == "cobyqa" else 250)) < 0.06


def test_more_budget_refines_the_table():
    agent = table(bowl())
    assert error(agent.learn(60)) > 2 * error(agent.learn(540))
    assert error(agent) < 0.01


def test_it_refines_where_the_solution_bends():
    def cost(x, t):
        return ((x - 0.5 - 0.4 * np.tanh(20 * (t[:, 1:] - 0.3))) ** 2).sum(axis=1)

    problem = Problem(cost, [(0, 1)] * 2, [(0, 1)] * 2, minimize=True, vectorized=True)
    idle, bent = map(np.unique, table(problem).learn(600).evaluations.tasks.T)
    assert len(bent) > 2 * len(idle)
    assert (abs(bent - 0.3) < 0.2).sum() > 2 * (abs(bent - 0.8) < 0.2).sum()


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_it_leaves_the_basin_of_the_corners_where_another_is_deeper(dim, seed):
    def cost(x, t):
        wide, other = (((x - centre) ** 2).sum(axis=1) for centre in (0.4, 0.9))
        return np.minimum(wide, 4 * other + 0.3 - 0.6 * np.sin(np.pi * t[:, 0]))

    problem = Problem(cost, [(0, 1)] * dim, [(0, 1)], minimize=True, vectorized=True)
    found = make_agent("table", problem, seed=seed).learn(500).solve([[0.05], [0.3], [0.5], [0.7]])
    np.testing.assert_allclose(found[:, 0], [0.4, 0.9, 0.9, 0.9], atol=0.05)


def test_a_fixed_grid_has_exactly_its_nodes_and_nearest_has_only_their_solutions():
    agent = table(bowl(), grid=4, interpolation="nearest").learn(300)
    nodes = np.linspace(0, 1, 4)[:, None]
    np.testing.assert_allclose(np.unique(agent.evaluations.tasks, axis=0), nodes)
    np.testing.assert_allclose(np.unique(agent.solve(TASKS), axis=0), curve(nodes), atol=0.01)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda cost, x: 1e-12 * cost + 1e-9,
        lambda cost, x: np.where(x[:, 0] > 0.8, 1e9, cost),
        lambda cost, x: np.where((x[:, 0] > 0.8) | (x[:, 0] == 0.5), np.nan, cost),
        lambda cost, x: np.floor(500 * cost),
        lambda cost, x: cost + 1e-4 * NOISE.normal(size=len(x)),
    ],
    ids=["tiny units", "a huge penalty", "failures", "plateaus", "noise"],
)
def test_it_finds_the_bowl_despite(wrap):
    assert error(table(bowl(wrap), on_error="skip").learn(400)) < 0.08


def test_it_finds_labels_whole_numbers_and_levels_within_both_kinds_of_constraint():
    agent = table(mixed()).learn(1_500)
    found = agent.solve({"season": ["a", "b", "a"], "load": [0.1, 0.2, 0.9]}, named=True)
    assert found["kind"].tolist() == ["a", "b", "c"]
    assert found["n"].tolist() == [30] * 3 and found["pipe"].tolist() == [25] * 3
    np.testing.assert_allclose([found["a"], found["b"]], [[0.6] * 3, [0.4] * 3], atol=0.01)
    np.testing.assert_allclose(found["gain"], 1, atol=0.2)


def test_it_slides_along_a_linear_inequality_and_leaves_it_again():
    sides, limit = {"a": (0, 1), "b": (0, 1)}, Linear({"a": 1, "b": 2}, None, 1.2)
    problem = Problem(
        lambda x, t: ((x - (1 - t)) ** 2).sum(),
        sides,
        [(0, 1)],
        minimize=True,
        linear_constraints=[limit],
    )
    wanted = 1 - TASKS - (3 * (1 - TASKS) - 1.2).clip(min=0) * [0.2, 0.4]
    np.testing.assert_allclose(table(problem).learn(300).solve(TASKS), wanted, atol=0.02)


@pytest.mark.parametrize(
    "more",
    [{"a": 2, "b": 2}, {"a": 1, "b": 1, "c": 1, "d": 1}],
    ids=["a multiple", "a sum"],
)
def test_an_equality_that_follows_from_the_others_does_no_harm(more):
    total = sum(more.values()) / 2
    rows = [Linear({"a": 1, "b": 1}, 1, 1), Linear({"c": 1, "d": 1}, 1, 1)]
    problem = Problem(
        lambda x, t: ((x[:, [0, 2]] - curve(t)) ** 2).sum(axis=1),
        dict.fromkeys("abcd", (0, 1)),
        [(0, 1)],
        minimize=True,
        vectorized=True,
        linear_constraints=[*rows, Linear(more, total, total)],
    )
    found = table(problem).learn(200).solve(TASKS)
    np.testing.assert_allclose(found[:, [0, 2]], curve(TASKS), atol=0.03)


def test_many_task_values_get_scattered_nodes():
    tasks = np.random.default_rng(0).uniform(0.1, 0.9, (50, 8))
    assert error(table(bowl(task_bounds=[(0, 1)] * 8)).learn(800), tasks) < 0.08


def test_with_a_table_of_tasks_its_rows_are_the_nodes():
    rows = np.array([[0.1], [0.15], [0.6], [0.9]])
    agent = table(bowl(tasks=rows)).learn(200)
    np.testing.assert_array_equal(np.unique(agent.evaluations.tasks, axis=0), rows)
    assert error(agent, rows) < 0.005


def test_it_begins_at_the_start_and_finds_a_narrow_well_there():
    well = bowl(lambda cost, x: cost.clip(max=0.002), start=lambda t: curve(t) + 0.02)
    agent = table(well).learn(300)
    np.testing.assert_allclose(agent.evaluations.solutions[0], [0.22, 0.72])
    assert error(agent) < 0.03


@pytest.fixture(scope="module")
def whole():
    return table(mixed()).learn(250)


@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(stop=st.integers(1, 249))
def test_a_saved_run_goes_on_bit_for_bit(stop, whole, same_evaluations, tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "agent.ptme"
    table(mixed()).learn(stop).save(path)
    resumed = load_agent(path, mixed()).learn(250 - stop)
    same_evaluations(whole, resumed)
    np.testing.assert_array_equal(resumed.solve([1, 0.3]), whole.solve([1, 0.3]))


def test_it_is_asked_for_any_number_and_told_in_any_order_with_results_lost():
    problem, rng = bowl(), np.random.default_rng(0)
    agent = table(problem)
    for _ in range(80):
        tasks, solutions = agent.ask(int(rng.integers(1, 12)))
        back = rng.permutation(np.flatnonzero(rng.random(len(tasks)) > 0.03))
        agent.tell(tasks[back], solutions[back], problem.fitness(solutions, tasks)[back])
    assert error(agent) < 0.05
    assert len(agent.ask(3_000)[0]) == 3_000
    assert error(agent.learn(100)) < 0.05


def test_it_says_that_given_tasks_teach_it_little():
    problem = bowl()
    agent = table(problem).learn(60)
    tasks, solutions = agent.ask(tasks=np.repeat(TASKS, 4, axis=0))
    assert np.abs(solutions - curve(tasks)).max() < 0.15
    agent.tell(tasks, solutions, problem.fitness(solutions, tasks))
    with pytest.warns(UserWarning, match="84 of its 144 evaluations"):
        agent.solve([0.5])


@pytest.mark.parametrize(
    "setting", [{"method": "bfgs"}, {"grid": 0}, {"interpolation": "cubic"}, {"margin": -1}]
)
def test_a_bad_setting_is_refused(setting):
    with pytest.raises(UsageError, match=next(iter(setting))):
        table(bowl(), **setting)


def test_too_many_labels_are_refused():
    with pytest.raises(UsageError, match="at most 256; this problem has 512"):
        table(Problem(None, [Choice("a", "b")] * 9, [(0, 1)]))


def test_a_saved_table_solves_with_numpy_alone(python):
    table(bowl()).learn(60).save("agent.ptme")
    code = "import sys, ptme_gym; ptme_gym.load_agent('agent.ptme').solve([0.5]); "
    assert python("-c", code + "print({'scipy', 'torch'} & {*sys.modules})") == "set()\n"


def test_a_method_with_a_hyphen_needs_no_quotes_on_the_command_line():
    assert find_contender("table:method=nelder-mead").settings == {"method": "nelder-mead"}
