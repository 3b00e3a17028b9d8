"""Auto with shared values, tolerances and a safe start, and its forecasts for any solution."""

import numpy as np
import pytest

from ptme_gym import (
    Auto,
    Choice,
    Integer,
    Levels,
    Linear,
    Log,
    Problem,
    UsageError,
    compare,
    evaluate,
    load_agent,
    make_agent,
)
from ptme_gym.evaluation.noise import evaluation_seeds

LOADS = np.linspace(1, 4, 61)[:, None]
quick = pytest.mark.usefixtures("quick_fits")


def bar(x, t):
    """With y >= load / x, the mean cost over loads of 1 to 4 is x + 2.5 / x."""
    return {"cost": x[:, 0] + x[:, 1], "stress": t[:, 0] / x.prod(axis=1)}


def problem(outputs=bar, sides=None, **options):
    options = {"constraints": {"stress": (None, 1)}, "objective": "cost", **options}
    sides = sides or {"x": Log(0.4, 5), "y": (0.3, 5)}
    return Problem(outputs, sides, {"load": (1, 4)}, vectorized=True, minimize=True, **options)


@pytest.mark.usefixtures("brief_training")
def test_a_shared_value_is_the_best_on_average_also_after_loading(tmp_path):
    Auto(problem(shared=["x"]), seed=0).learn(50).save(tmp_path / "agent.ptme")
    for agent in load_agent(tmp_path / "agent.ptme"), load_agent("agent.ptme", problem(shared="x")):
        found = agent.solve(LOADS)
        assert np.ptp(found[:, 0]) == 0
        assert found[0, 0] == pytest.approx(2.5**0.5, rel=0.08)
        assert (bar(found, LOADS)["stress"] <= 1).mean() >= 0.95
        assert agent.problem.shared == ("x",)
    with pytest.raises(UsageError, match=r"shared.*but this problem has none"):
        load_agent("agent.ptme", problem())


@quick
def test_the_hardest_task_sets_a_shared_value_from_a_log():
    narrow = problem(sides={"x": (1, 5), "y": (0.3, 1.6)}, shared=["x"])
    points = np.random.default_rng(0).uniform([1, 1, 0.3], [4, 5, 1.6], (150, 3))
    agent = Auto(narrow, seed=0)
    agent.tell(points[:, :1], points[:, 1:], bar(points[:, 1:], points[:, :1]))
    assert agent.solve([1.0])[0] == pytest.approx(4 / 1.6, rel=0.06)


@quick
def test_a_task_without_any_solution_does_not_set_the_shared_value():
    def outputs(x, t):
        return {"cost": (x[:, 0] - 2) ** 2 + x[:, 1], "stress": t[:, 0] - x[:, 1] - x[:, 0] / 100}

    sides = {"x": (1, 5), "y": (0, 2.5)}
    agent = Auto(problem(outputs, sides, shared=["x"], tasks=[1, 2, 3, 4]), seed=0).learn(40)
    assert agent.solve([2.0]) == pytest.approx([2, 1], abs=0.1)


def test_a_complete_screen_gives_the_best_shared_label_that_leaves_every_task_feasible():
    rng = np.random.default_rng(3)
    costs, stresses = rng.random((2, 5, 4, 3))  # by task, solvent and base
    costs[:, 0] -= 1.0
    stresses[2, 0] = 2.0  # so the best solvent on average fails one task
    sides = {"solvent": Choice(*"abcd"), "base": Choice(*"pqr")}
    options = {"objective": "cost", "minimize": True, "constraints": {"stress": (None, 1)}}
    screen = Problem(None, sides, {"s": Choice(*"vwxyz")}, shared=["solvent"], **options)
    rows, agent = np.argwhere(np.ones(costs.shape)), Auto(screen, seed=0)
    agent.tell(rows[:, :1], rows[:, 1:], {"cost": costs.ravel(), "stress": stresses.ravel()})
    solvent = 1 + costs[:, 1:].min(axis=2).mean(axis=0).argmin()
    expected = np.c_[np.full(5, solvent), costs[:, solvent].argmin(axis=1)]
    np.testing.assert_array_equal(agent.solve(np.arange(5)[:, None]), expected)


@quick
def test_all_values_may_be_shared():
    agent = Auto(problem(shared=["x", "y"]), seed=0).learn(40)
    assert agent.solve(LOADS) == pytest.approx(np.full((len(LOADS), 2), 2.0), rel=0.1)


def test_the_worst_parts_keep_the_limit_and_no_more_is_given_away():
    agent = Auto(problem(tolerances={"x": "20%", "y": 0.1}), seed=0).learn(60)
    found = agent.solve(LOADS)
    assert (bar(found * [0.8, 1] - [0, 0.1], LOADS)["stress"] <= 1).mean() >= 0.95
    assert found.sum(axis=1) == pytest.approx(2 * np.sqrt(LOADS[:, 0] / 0.8) + 0.1, rel=0.05)


@quick
def test_many_tolerances_each_take_their_own_worst_end():
    signs = np.array([1, -1, 1, 1, -1, -1])

    def outputs(x, t):
        return {"cost": ((x - signs) ** 2).sum(axis=1), "stress": x @ signs - t[:, 0] + 1}

    sides = {f"x{i}": (-2, 2) for i in range(6)}
    agent = Auto(problem(outputs, sides, tolerances=dict.fromkeys(sides, 0.1)), seed=0).learn(60)
    worst = outputs(agent.solve(LOADS) + 0.1 * signs, LOADS)["stress"]
    assert worst == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize(
    "side", [(-3, 9), Log(1, 9), Integer(1, 9), Levels(1, 1.5, 2.2, 4.7, 9)], ids=str
)
def test_a_corner_is_the_same_in_own_units_and_in_the_cube(side):
    made = problem(sides={"c": Choice("a", "b"), "x": side}, tolerances={"x": "50%"})
    box, signs = made.solution_bounds, np.array([[1.0], [0.0]])
    nominal = box.clip(np.array([[1.0, 1.0 if isinstance(side, Levels) else 2.0]]))
    corners = made.tolerances.corners(nominal, signs)
    assert corners[0].tolist() == (nominal * [[1, 1.5], [1, 1]]).tolist()
    unit = made.tolerances.unit_corners(box.to_unit(nominal), signs)
    assert unit == pytest.approx(box.to_unit(corners))


@pytest.mark.parametrize(
    "stress", [lambda past: np.exp(4 * past), lambda past: (1 + past / 0.8).clip(0) ** 2]
)
@pytest.mark.usefixtures("brief_training")
def test_a_safe_search_climbs_to_a_limit_that_runs_away_behind_it(stress):
    def outputs(x, t):
        return {"cost": -x.sum(axis=1), "stress": stress(np.hypot(*x.T) - 4 + t[:, 0] / 4)}

    agent = Auto(problem(outputs, {"x": (0, 5), "y": (0, 5)}, start=[1, 0.5]), seed=0, safe=True)
    stresses = agent.learn(90).evaluations.outputs["stress"]
    assert (stresses > 1).mean() <= 0.03
    assert stresses.max() < 1.2
    gains = agent.solve(LOADS).sum(axis=1) - 1.5
    assert gains.mean() > 0.9 * (2**0.5 * (4 - LOADS / 4) - 1.5).mean()
    assert agent.settings["safe"] is True


def test_failures_that_strike_by_chance_do_not_hold_a_safe_search_back():
    def outputs(x, t):
        is_lost = np.array(
            [np.random.default_rng(one).random() < 0.08 for one in evaluation_seeds()]
        )
        return {"cost": np.where(is_lost, np.nan, -x.sum(axis=1)), "stress": x.max(axis=1) / 4}

    flaky = problem(outputs, dict.fromkeys("xyz", (0, 5)), start=[1, 1, 1])
    agent = Auto(flaky, seed=0, safe=True, on_error="skip")
    with pytest.warns(UserWarning, match="failed"):
        agent.learn(100)
    assert agent.evaluations.solutions[-16:].sum(axis=1).mean() > 8  # from 3, of 12


@quick
def test_what_if_forecasts_any_solution_and_a_limit_that_no_run_came_near():
    def outputs(x, t):
        return {"cost": x.sum(axis=1) * t[:, 0], "stress": x[:, 0] / 4}

    points = np.random.default_rng(0).uniform([1, 0.4, 0.3], [4, 2, 5], (60, 3))
    agent = Auto(problem(outputs, {"x": (0.4, 5), "y": (0.3, 5)}), seed=0)
    agent.tell(points[:, :1], points[:, 1:], outputs(points[:, 1:], points[:, :1]))
    assert agent.forecast([2.0], solutions={"x": 1, "y": 3})[0] == pytest.approx(8, rel=0.02)
    assert agent.forecast(LOADS, "stress", solutions=[1.2, 1])[0] == pytest.approx(0.3, abs=0.01)
    assert agent.chance_feasible([2.0], solutions=[[1, 1], [5, 1]]) == pytest.approx(
        [1, 0], abs=0.05
    )
    with pytest.raises(UsageError, match="61 tasks and 2 solutions"):
        agent.forecast(LOADS, solutions=[[1, 1], [2, 2]])
    with pytest.raises(UsageError, match="out of bounds"):
        agent.chance_feasible([2.0], solutions=[9, 1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shared": ["X"]}, "Did you mean x"),
        ({"shared": ["load"]}, "task value"),
        ({"shared": {"x": 1}}, "list of names"),
        ({"shared": ["x"], "linear_constraints": [Linear({"x": 1, "y": 1}, high=6)]}, "ties a"),
        ({"tolerances": ["x"]}, "must be a dict"),
        ({"tolerances": {"z": 1}}, "name in tolerances"),
        ({"tolerances": {"load": 1}}, "task value"),
        ({"tolerances": {"y": -0.1}}, "from 0 up"),
        ({"tolerances": {"y": "2,5%"}}, "from 0 up"),
        ({"tolerances": {"y": "120%"}}, "less than 100%"),
        ({"tolerances": {"y": 20}}, 'write "20%"'),
        ({"tolerances": {"x": 0.5}}, "to 0 from its lower bound"),
        ({"tolerances": {"y": 0.1}, "constraints": None}, "has none"),
        ({"tolerances": {"y": 1}, "sides": {"x": (0, 1), "y": Choice("a", "b")}}, "is a Choice"),
        ({"tolerances": {"y": "1%"}, "sides": {"x": (0, 1), "y": (2, 2)}}, "bounds fix it"),
    ],
)
def test_rules_that_make_no_sense_are_refused(options, cause):
    with pytest.raises(UsageError, match=cause):
        problem(**options)


@pytest.mark.parametrize("name", ["ptes", "ptme", "table", "ppo", "cmaes", "random"])
def test_an_agent_that_cannot_honour_a_rule_refuses_it(name):
    with pytest.raises(UsageError, match="has shared and tolerances, which"):
        make_agent(name, problem(shared=["x"], tolerances={"y": 0.1}))
    with pytest.raises(UsageError, match="safe"):
        make_agent(name, problem(start=[4, 4]), safe=True)


@quick
def test_no_score_of_a_safe_agent_takes_a_random_solution():
    def outputs(x, t):
        stresses.extend(bar(x, t)["stress"])
        return bar(x, t)

    stresses, rig = [], problem(outputs, start=[4, 4])
    evaluate(Auto(rig, seed=0, safe=True, tensorboard_log="log").learn(20), n_test_tasks=20)
    with pytest.raises(UsageError, match="would run random solutions"):
        compare(rig, ["auto:safe=True"], budget=20, seeds=1, workers=1)
    assert 40 < len(stresses) < 80
    assert max(stresses) < 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [({}, "a start"), ({"start_spread": 0.1}, "a start"), ({"constraints": None}, "has none")],
)
def test_safe_needs_a_start_and_a_limit(options, cause):
    with pytest.raises(UsageError, match=cause):
        Auto(problem(**options), safe=True)
