"""``verify`` and ``ptme verify``, on problems whose margins can be worked out by hand."""

import csv
import io
import os
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import Auto, Choice, Integer, Levels, Linear, Problem, UsageError, load_agent, verify
from ptme_gym.baselines.random_search import RandomSearch, UniformSearch
from ptme_gym.policy.network import Network

pytestmark = pytest.mark.usefixtures("brief_training")
UNIT = (0, 1)


def beam(x, t):
    return {"mass": x[0], "spare": x[0] - t[0]}


def made(fitness=beam, solutions=None, tasks=None, **options):
    options = {"objective": "mass", "constraints": {"spare": (0, None)}, **options}
    return Problem(
        fitness, solutions or {"x": UNIT}, tasks or {"t": UNIT}, minimize=True, **options
    )


def constant(problem, share, cls=RandomSearch):
    """An agent whose policy gives this share of each solution value's range."""
    shape = problem.task_bounds.dim, problem.solution_bounds.dim
    policy = Network([np.zeros(shape)], [np.full(shape[1], share)])
    if cls is RandomSearch:

        class Constant(UniformSearch):
            def policy(self):
                return policy

        cls = type("Fixed", (cls,), {"search_class": Constant})
        return cls(problem, seed=0, on_error="skip").learn(8)
    agent = cls(problem, seed=0).learn(30)
    agent._latest_policy, agent._policy_count = policy, 30
    return agent


def test_without_a_model_it_runs_all_corners_and_a_spread_and_leaves_the_agent_alone():
    tasks = {"t": UNIT, "fixed": (2, 2), "mode": Choice("a", "b", "c")}
    agent = constant(made(tasks=tasks), 0.75)
    check = verify(agent)
    rows = check.columns()
    corners = rows["kind"] == "corner"
    assert set(zip(rows["t"][corners], rows["mode"][corners], strict=True)) == {
        *product(UNIT, "abc")
    }
    assert len(np.unique(check.tasks, axis=0)) == 32 and set(rows["kind"]) == {"corner", "spread"}
    np.testing.assert_allclose(rows["spare_margin"], 0.75 - rows["t"])
    assert check.feasible_share == (rows["t"] <= 0.75).mean() and len(agent.evaluations) == 8
    assert "spare >= 0: by up to 0.25, at t = 1" in str(check)


def test_the_models_find_a_failure_between_the_corners():
    def hump(x, t):
        return {"mass": x[0], "spare": x[0] - 0.8 * np.sin(np.pi * t[0]) ** 2}

    check = verify(constant(made(hump), 0.79, Auto), n_tasks=3)
    assert check.kinds == ["corner", "corner", "doubted"]
    assert check.feasible.tolist() == [True, True, False]


def test_tasks_come_from_those_that_occur_and_include_the_listed_test_tasks():
    problem = made(tasks={"t": UNIT}, test_tasks=[0.123])
    assert verify(constant(problem, 0.5)).tasks[0] == [0.123]
    problem = Problem(lambda x, t: x[0], [UNIT], [UNIT], tasks=[0.2, 0.3, 0.6, 0.3])
    check = verify(constant(problem, 0.5))
    assert check.tasks.ravel().tolist() == [0.2, 0.6, 0.3] and check.feasible_share == 1


def test_an_environment_that_deals_its_own_tasks_is_run_on_those():
    class Dealer(gym.Env):
        observation_space = action_space = gym.spaces.Box(0, 1, (1,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.task = self.np_random.random(1, np.float32)
            return self.task, {}

        def step(self, action):
            return self.task, float(self.task[0]), True, False, {}

    agent = RandomSearch(Dealer(), seed=0).learn(8)
    check = verify(agent, n_tasks=5)
    np.testing.assert_allclose(check.columns()["fitness"], check.tasks[:, 0])
    assert len(set(check.tasks[:, 0])) == 5
    with pytest.raises(UsageError, match="deals its own tasks"):
        verify(agent, [0.5])


def test_a_worker_that_dies_and_a_run_that_raises_keep_their_reasons():
    def fragile(x, t):
        if t[0] == 0:
            os._exit(1)
        return {"mass": x[0], "spare": [1 / (1 - float(t[0])), 3.0], "feasible": 7}

    rows = verify(constant(made(fragile), 0.5), [[0], [0.5], [1]], workers=2).columns()
    assert rows["verify_feasible"].tolist() == [False, True, False] and rows["feasible"][1] == 7
    assert "killed its worker" in rows["note"][0] and "ZeroDivisionError" in rows["note"][2]
    np.testing.assert_array_equal(rows["spare_margin"], [np.nan, 2, np.nan])


@pytest.mark.parametrize(
    ("side", "share", "parts"),
    [
        (Levels(1, 3, 10), 0.5, [3, 2.4, 3.6]),
        (Levels(1, 3, 10), 1.0, [10, 8]),
        ((1, 11), 0.9, [10, 8, 11]),
        (Integer(1, 13), 0.5, [7, 6, 8]),
    ],
)
def test_parts_are_run_between_levels_and_never_beyond_the_bounds(side, share, parts):
    seen = []

    def coil(x, t):
        seen.append(x["L"])
        return {"mass": x["L"], "spare": x["L"] - 2.5}

    agent = constant(made(coil, {"L": side}, tolerances={"L": "20%"}, named=True), share, Auto)
    seen.clear()
    rows = verify(agent, [0.5]).columns()
    assert seen == pytest.approx(parts) and rows["L"] == pytest.approx(parts[:1])
    assert rows["spare_margin"] == pytest.approx([min(parts) - 2.5])
    assert ("L = 12 was clipped" in rows["note"][0]) == (parts[0] == 10)
    assert ("with L = 2.4 broke spare >= 0" in rows["note"][0]) == (parts[0] == 3)


def test_of_many_corners_it_runs_the_worst_for_each_limit():
    slopes = np.array([[1, -1, 1, 1, -1], [-1, -1, 1, -1, 2]])
    names = dict.fromkeys("abcde", UNIT)
    options = {"tolerances": dict.fromkeys(names, 0.1), "constraints": {"spare": (-0.2, None)}}
    problem = made(lambda x, t: {"mass": x.sum(), "spare": slopes @ x}, names, **options)
    check = verify(constant(problem, 0.5, Auto), [0.5])
    assert check.n_runs.tolist() == [3]
    np.testing.assert_allclose(check.margins, [[0.5 - 0.5 + 0.2, 0 - 0.6 + 0.2]])


def test_a_safe_agent_is_run_where_its_models_expect_harm_only_on_request():
    def safe(problem, seed):
        return Auto(problem, seed=seed, safe=True)

    agent = constant(made(start=lambda tasks: 0.7 * tasks + 0.3), 0.6, safe)
    check = verify(agent)
    assert check.evaluations.feasible.all() and check.feasible_share < 1
    assert "not sure that it is safe" in check.columns()["note"][check.tasks.argmax()]
    assert verify(agent, [1.0]).margins == pytest.approx(-0.4)


def test_a_table_is_interpolated_and_tried_between_its_nodes():
    agent = constant(made(lambda x, t: {"mass": x[0], "spare": x[0] - t[0] ** 0.5}), 1.0, Auto)
    Path("map.csv").write_text("t,x\n0,0.01\n0.25,0.51\n1,1\n")
    check = verify(agent, table="map.csv", n_tasks=4)
    expected = np.interp(check.tasks, [0, 0.25, 1], [0.01, 0.51, 1])
    np.testing.assert_allclose(check.evaluations.solutions, expected)
    assert check.feasible.tolist() == [True, True, False, False]


def test_a_table_s_gaps_and_broken_linear_constraints_are_not_run():
    solutions = {"x": UNIT, "fluid": Choice("oil", "air")}
    problem = made(solutions=solutions, linear_constraints=[Linear({"x": 1}, high=0.9)])
    Path("map.csv").write_text("t,x,fluid\n0,0.5,oil\n0.5,1,oil\n1,,\n")
    check = verify(constant(problem, 0.5), [[0], [0.5], [1]], "map.csv")
    rows = check.columns()
    assert rows["runs"].tolist() == [1, 0, 0] and rows["fluid"].tolist() == ["oil", "oil", None]
    assert "breaks x <= 0.9" in rows["note"][1] and "no solution" in rows["note"][2]
    assert "nothing was run" in str(verify(constant(problem, 0.5), [1], "map.csv"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tasks": [2]}, "out of bounds"),
        ({"tasks": np.empty((0, 1))}, "no rows"),
        ({"n_tasks": 0}, "n_tasks"),
        ({"workers": 0}, "workers"),
        ({"table": 8}, "export_table"),
        ({"table": "missing.csv"}, "missing.csv"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, cause):
    calls = []
    agent = constant(made(lambda x, t: calls.append(1) or beam(x, t)), 0.5)
    with pytest.raises(UsageError, match=cause):
        verify(agent, **options)
    assert len(calls) == 8


def test_the_command_prints_clean_rows_and_exits_with_1_for_a_broken_limit(ptme):
    Path("rig.py").write_text(
        "from ptme_gym import Problem\n"
        "def beam(x, t):\n"
        "    print('solver 1.0')\n"
        "    return {'mass': x[0], 'spare': x[0] - t[0]}\n"
        "problem = Problem(beam, {'x': (0, 1)}, {'t': (0, 1)}, minimize=True, objective='mass',\n"
        "                  constraints={'spare': (0, None)})\n"
    )
    constant(made(), 0.5).save("agent.ptme")
    before = Path("agent.ptme").read_bytes()
    command = "verify", "agent.ptme", "--env", "rig.py:problem"
    code, output, errors = ptme(*command)
    assert code == 1 and len(list(csv.DictReader(io.StringIO(output)))) == 32
    assert "breaks a limit" in errors and "solver" in errors

    Path("tasks.csv").write_text("t\n0.9\n")
    Path("map.csv").write_text("t,x\n0,0.5\n1,1\n")
    code, output, _ = ptme(*command, "--tasks", "tasks.csv", "--table", "map.csv")
    (row,) = csv.DictReader(io.StringIO(output))
    assert code == 0 and float(row["spare_margin"]) == pytest.approx(0.05)
    assert Path("agent.ptme").read_bytes() == before
    with pytest.raises(UsageError, match="no fitness function"):
        verify(load_agent("agent.ptme"))
