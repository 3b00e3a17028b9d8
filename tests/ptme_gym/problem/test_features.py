"""Named outputs, limits, choices, mixtures and a table of tasks, all on one problem."""

import sys

import cloudpickle
import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO

from ptme_gym import (
    PTME,
    Choice,
    Levels,
    Linear,
    Problem,
    UsageError,
    evaluate,
    load_agent,
    make_agent,
    register_problem,
)
from ptme_gym.harness.registry import AGENTS

RNG = np.random.default_rng(0)
CONDITIONS = {"season": RNG.choice(["summer", "winter"], 100), "c": RNG.uniform(5, 15, 100)}
ONE_OF_EACH = [
    name
    for name in AGENTS
    if not (name.startswith(("ptme-", "cmaes-", "ppo-")) or name.endswith("-steps"))
]


def simulate(solution, task):
    right = {"summer": "oil", "winter": "air"}[task["season"]]
    cost = 30 * (solution["fluid"] != right) + abs(solution["pipe"] - 25) + solution["b"]
    return {"cost": cost, "heat": solution["a"], "gaps": [solution["b"], 50.0], "spare": 1.0}


def everything(fitness=simulate, fluids=("oil", "air", "gas"), **changes):
    options = {
        "solution_bounds": {
            "fluid": Choice(*fluids),
            "pipe": Levels(10, 25, 32),
            "a": (0, 100),
            "b": (0, 100),
        },
        "task_bounds": {"season": Choice("winter", "summer"), "c": (0, 40)},
        "objective": "cost",
        "minimize": True,
        "constraints": {"heat": (None, 60), "gaps": (10, None)},
        "linear_constraints": [Linear({"a": 1, "b": 1, "c": 1}, 100, 100)],
        "tasks": CONDITIONS,
        "named": True,
    }
    return Problem(fitness, **options | changes)


@pytest.mark.parametrize("name", ONE_OF_EACH)
@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_every_agent_learns_resumes_and_exports(name, same_evaluations, monkeypatch):
    runtime = pytest.importorskip("onnxruntime")
    if name == "botorch":
        pytest.importorskip("botorch", reason="the bo extra is not installed")
        monkeypatch.setattr("ptme_gym.baselines.botorch.agent._POLICY_TASKS", 32)
    first, more = {"botorch": (18, 2), "ptbo": (25, 10), "auto": (25, 10)}.get(name, (270, 60))
    agent = make_agent(name, everything(), seed=0).learn(first, checkpoint="agent.ptme")
    same_evaluations(load_agent("agent.ptme", everything()).learn(more), agent.learn(more))

    table = pd.DataFrame(agent.evaluations.columns())
    np.testing.assert_allclose(table.a + table.b + table.c, 100)
    assert set(table.c) <= set(CONDITIONS["c"]) and set(table["pipe"]) <= {10, 25, 32}
    assert (table["gaps[0]"] == table.b).all() and (table.spare == 1).all()
    assert (agent.evaluations.feasible == ((table.a <= 60) & (table.b >= 10))).all()

    agent.save("agent.ptme")
    tasks, solutions = agent.problem.task_bounds.rows(CONDITIONS)[0], agent.solve(CONDITIONS)
    np.testing.assert_array_equal(load_agent("agent.ptme").solve(CONDITIONS), solutions)
    np.testing.assert_allclose(solutions[:, 2:].sum(axis=1) + tasks[:, 1], 100)
    agent.export_onnx("policy.onnx")
    (exported,) = runtime.InferenceSession("policy.onnx").run(None, {"task": np.float32(tasks)})
    assert np.isclose(exported, solutions, atol=0.02).all(axis=1).mean() > 0.95

    agent.export_sb3("policy.zip")
    register_problem("Everything-v0", everything())
    env, model = gym.make("Everything-v0"), PPO.load("policy.zip")
    stepped = [
        env.step(model.predict(env.reset(options={"task": task})[0], deterministic=True)[0])
        for task in tasks[:20]
    ]
    stepped = np.array([info["solution"] for *_, info in stepped])
    assert np.isclose(stepped, solutions[:20], atol=1).all(axis=1).mean() >= 0.8


@pytest.mark.parametrize("name", ["ptme", "ccmaes", "ppo"])
@pytest.mark.usefixtures("brief_training")
def test_the_ranking_leads_to_the_limit_and_the_right_label(name):
    # PPO learns from the environment's reward, which needs these to know the objective's scale.
    options = {"fitness_bounds": (140, 10)} if name == "ppo" else {}
    agent = make_agent(name, everything(**options), seed=0).learn(4_000)
    solutions = agent.solve(CONDITIONS, named=True)
    right = np.where(CONDITIONS["season"] == "summer", "oil", "air")
    assert (solutions["fluid"] == right).mean() > 0.9
    assert 45 < np.median(solutions["a"]) < 61  # without the limit, the best is about 80


@pytest.mark.parametrize("name", ["ptme", "cmaes"])
def test_the_order_of_labels_does_not_matter(name):
    first, second = (
        make_agent(name, everything(fluids=fluids), seed=0).learn(400).evaluations.columns()
        for fluids in (("oil", "air", "gas"), ("gas", "oil", "air"))
    )
    pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(second))


def test_workers_keep_every_output():

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    here, there = (PTME(everything(), seed=0, workers=n).learn(70).evaluations for n in (1, 2))
    pd.testing.assert_frame_equal(pd.DataFrame(here.columns()), pd.DataFrame(there.columns()))


def test_the_environments_give_outputs_and_cost():
    register_problem("Everything-v0", everything())
    env = gym.make("Everything-v0")
    check_env(env.unwrapped, skip_render_check=True)
    observation, _ = env.reset(options={"task": {"season": "winter", "c": 10}})
    assert observation.tolist() == [0, 1, 0.25]
    _, reward, _, _, info = env.step(np.float32([1, 0, 0, 0, 1, -1]))  # air, gas, oil, pipe, a, b
    assert info["solution"].tolist() == pytest.approx([1, 25, 90, 0])
    assert (info["cost"], info["outputs"]["heat"]) == pytest.approx((30 + 10, 90))
    assert reward < 0

    envs = gym.make_vec("Everything-v0", 30)
    assert set(envs.reset(seed=0)[1]["task"][:, 1]) <= set(CONDITIONS["c"])
    final = envs.step(envs.action_space.sample())[4]
    excess = (final["outputs"]["heat"] - 60).clip(0) + (10 - final["solution"][:, 3]).clip(0)
    np.testing.assert_allclose(final["cost"], excess)


def test_a_wrapped_environment_keeps_the_limits():
    register_problem("Everything-v0", everything())
    wrapped = gym.wrappers.RecordEpisodeStatistics(gym.make("Everything-v0"))
    record = PTME(wrapped, seed=0).learn(50).evaluations
    np.testing.assert_allclose(record.solutions[:, 2:].sum(axis=1) + record.tasks[:, 1], 100)
    assert 0 < record.feasible.mean() < 1


def test_a_changed_problem_takes_the_old_evaluations_in_one_line():
    old = PTME(everything(), seed=0).learn(40)
    old.save("agent.ptme")
    sides = {"fluid": Choice("gas", "new", "air", "oil"), "pipe": (5, 50), "fins": (0, 9)}
    wider = everything(solution_bounds=sides | {"a": (0, 200), "b": (0, 100)})
    for changed in (
        wider,
        everything(constraints={"heat": (0, 9)}),
        everything(linear_constraints=[]),
    ):
        with pytest.raises(UsageError, match=r"new\.tell\(old\.evaluations\.columns\(\)\)"):
            load_agent("agent.ptme", changed)
    new, table = PTME(wider, seed=0), old.evaluations.columns()
    with pytest.raises(UsageError, match="fins"):
        new.tell(table)
    new.tell(table | {"fins": 3})
    told = pd.DataFrame(new.evaluations.columns())
    pd.testing.assert_frame_equal(told[list(table)], pd.DataFrame(table), check_dtype=False)
    assert (told.fins == 3).all()


def test_labels_are_read_and_written_by_name():
    agent = PTME(everything(None), seed=0)
    tasks, solutions = agent.ask(tasks=["summer", 10], named=True)
    assert tasks["season"].tolist() == ["summer"] and solutions["fluid"][0] in ("oil", "air", "gas")
    agent.tell(tasks, solutions, {"cost": [1], "heat": [2], "gaps": [[3, 4]]})
    assert agent.evaluations.tasks.tolist() == [[1, 10]]
    assert agent.solve({"season": "summer", "c": 10}, named=True)["fluid"] == solutions["fluid"][0]


def test_tests_use_held_out_rows_and_solve_warns_far_from_them():
    seen = []
    problem = everything(lambda solution, task: seen.append(task["c"]) or simulate(solution, task))
    agent = make_agent("random", problem, seed=0).learn(1_000)
    evaluate(agent)
    searched, tested = set(seen[:1_000]), set(seen[1_000:])
    assert (len(searched), len(tested), searched | tested) == (80, 20, set(CONDITIONS["c"]))
    agent.save("agent.ptme")
    with pytest.warns(UserWarning, match=r"1 of 2 tasks, such as .*c=35.0, lie far"):
        load_agent("agent.ptme").solve([[0, 10], [0, 35]])


@pytest.mark.parametrize("name", ["ptes", "ptme", "cmaes"])
def test_a_sampler_gives_the_tasks(name):
    def ring(rng, n):
        angles = rng.uniform(0, 2 * np.pi, n)
        return np.column_stack([np.cos(angles), np.sin(angles)])

    def fitness(x, t):
        np.testing.assert_allclose(np.hypot(*t.T), 1)
        return -abs(x[:, 0] - t[:, 0] * t[:, 1])

    problem = Problem(fitness, [(-1, 1)], [(-1, 1)] * 2, vectorized=True, tasks=ring)
    score = evaluate(make_agent(name, problem, seed=0).learn(3_000)).mean_fitness
    assert score > (-0.3 if name == "cmaes" else -0.05)


def test_a_short_table_is_searched_and_tested_whole():
    problem = Problem(lambda x, t: -abs(x[0] - t[0]), [(0, 9)], [(0, 9)], tasks=[1, 2.5, 8])
    agent = PTME(problem, seed=0).learn(600)
    assert set(agent.evaluations.tasks.flat) == {1, 2.5, 8} and problem.n_test_tasks == 3
    assert evaluate(agent).mean_fitness > -0.1


ROW = {"season": "summer", "c": 10, "fluid": "oil", "pipe": 10, "a": 45, "b": 45}
RESULT = {"cost": 1, "heat": 2, "gaps[0]": 3, "gaps[1]": 4}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"fluid": "oyl"}, "fluid: Unknown label 'oyl'.*Did you mean oil"),
        ({"pipe": 11}, "pipe .* one of 10, 25, 32"),
        ({"a": 80}, r"a \+ b \+ c = 100.*drop_outside"),
        ({"heat": np.inf}, "heat .* infinite"),
        ({"gaps[2]": 5}, "gaps has changed its length"),
    ],
)
def test_a_bad_row_is_refused_and_changes_nothing(change, message):
    agent = PTME(everything(None), seed=0)
    agent.tell(ROW | RESULT)
    with pytest.raises(UsageError, match=message):
        agent.tell(ROW | RESULT | change)
    assert len(agent.evaluations) == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"constraints": {"heat": (5, 5)}}, "equality .* band"),
        ({"constraints": {"heat": (5, 1)}}, "low < high"),
        ({"constraints": {"heat": 5}}, r"\(low, high\)"),
        ({"constraints": [Linear({"a": 1}, 0, 1)]}, "linear_constraints"),
        ({"solution_bounds": {"fluid": ["oil", "air"]}}, r"Choice\('oil', 'air'\)"),
        ({"solution_bounds": {"pipe": [1, 2, 3]}}, "Levels"),
        ({"solution_bounds": {"fluid": Choice("a", "a")}}, "twice"),
        ({"solution_bounds": {"fluid": Choice(range(101))}}, "1 to 100"),
        ({"tasks": {"season": ["spring"], "c": [1]}}, "spring"),
        ({"tasks": lambda rng, n: np.full((n, 2), 50)}, "within task_bounds"),
        ({"tasks": lambda rng: 1}, "generator and a number"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    with pytest.raises(UsageError, match=message):
        everything(**changes)
