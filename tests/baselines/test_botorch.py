import random

import numpy as np
import pytest
import torch

from ptme_gym import (
    Choice,
    Integer,
    Linear,
    Log,
    Problem,
    UsageError,
    compare,
    evaluate,
    load_agent,
    make_agent,
)

pytest.importorskip("botorch")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:.*evaluations failed"
)


@pytest.fixture(autouse=True)
def _quick_policies(monkeypatch):
    monkeypatch.setattr("ptme_gym.baselines.botorch.agent._POLICY_TASKS", 64)


def bowl(wrap=lambda cost, x: cost, **options):
    """Its best solution is the task itself."""
    options = {"minimize": True, "vectorized": True, **options}
    return Problem(
        lambda x, t: wrap((x - t)[:, 0] ** 2, x[:, 0]), [(0, 1)], [(0.2, 0.7)], **options
    )


def error(agent):
    tasks = np.linspace(0.25, 0.65, 9)[:, None]
    return np.abs(agent.solve(tasks) - tasks).max()


def test_it_scores_0_9_on_arm_with_100_evaluations(monkeypatch):
    monkeypatch.setattr("ptme_gym.baselines.botorch.agent._POLICY_TASKS", 512)
    agent = make_agent("botorch", "PTMEArm-v0", seed=0).learn(100)
    assert evaluate(agent, n_test_tasks=1_000).inference_score >= 0.9


def test_a_saved_run_goes_on_bit_for_bit_and_leaves_the_global_generators_alone(same_evaluations):
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, options = states(), {"seed": 0, "batch_size": 3}
    whole = make_agent("botorch", bowl(), **options).learn(14)
    make_agent("botorch", bowl(), **options).learn(9).save("agent.ptme")  # inside a batch
    resumed = load_agent("agent.ptme", bowl()).learn(5)
    same_evaluations(whole, resumed)
    assert states() == before


@pytest.mark.parametrize(
    "wrap",
    [
        lambda cost, x: 1e-12 * cost,
        lambda cost, x: np.where(x > 0.9, 1e9, cost),
        lambda cost, x: np.where(x > 0.9, np.nan, cost),
    ],
    ids=["tiny units", "a huge penalty", "failures"],
)
def test_it_finds_the_bowl_despite(wrap):
    agent = make_agent("botorch", bowl(wrap), seed=0, on_error="skip", batch_size=8).learn(45)
    assert error(agent) < 0.1


def test_it_finds_a_gain_on_a_log_scale_and_a_whole_number():
    def cost(x, t):
        return np.log10(x[:, 0] / 1e-4) ** 2 / 4 + (x[:, 1] - t[:, 0]) ** 2

    sides = {"gain": Log(1e-6, 1), "stages": Integer(1, 5), "fixed": (2, 2)}
    problem = Problem(cost, sides, [Integer(2, 3)], minimize=True, vectorized=True)
    solutions = make_agent("botorch", problem, seed=0, batch_size=4).learn(35).solve([[2], [3]])
    np.testing.assert_array_equal(solutions[:, 1:], [[2, 2], [3, 2]])
    np.testing.assert_allclose(np.log10(solutions[:, 0]), -4, atol=0.3)


def test_it_keeps_the_limits_and_picks_the_label(monkeypatch):
    def simulate(x, t):
        cost = (x["kind"] == "bad") - x["a"]
        return {"cost": cost, "excess": np.column_stack([x["a"] - t["t"] - k for k in range(9)])}

    monkeypatch.setattr("ptme_gym.baselines.botorch.inputs._MOST_LIMITS", 2)
    problem = Problem(
        simulate,
        {"kind": Choice("bad", "good"), "a": (0, 1), "b": (0, 1)},
        {"t": (0.2, 0.7)},
        objective="cost",
        minimize=True,
        constraints={"excess": (None, 0)},
        linear_constraints=[Linear({"a": 1, "b": 1}, 1, 1)],
        named=True,
        vectorized=True,
    )
    agent = make_agent("botorch", problem, seed=0, n_initial=20, batch_size=6).learn(26)
    assert agent.evaluations.feasible[20:].all()
    tasks = np.array([0.3, 0.45, 0.6])
    found = agent.solve(tasks[:, None], named=True)
    assert found["kind"].tolist() == ["good"] * 3
    assert ((tasks - 0.05 < found["a"]) & (found["a"] <= tasks)).all()


@pytest.mark.parametrize(
    ("shape", "is_warped"),
    [(lambda cost: cost, False), (lambda cost: np.exp(12 * cost**0.5), True)],
    ids=["a polynomial", "a long tail"],
)
def test_it_warps_only_where_that_fits_better(shape, is_warped):
    agent = make_agent("botorch", bowl(lambda cost, x: shape(cost)), seed=0, n_initial=30)
    assert (agent.learn(31)._search._fit.power != 1) == is_warped


@pytest.mark.parametrize("miss", [0.0, np.nan], ids=["a plateau", "failures"])
def test_after_one_hit_it_looks_around_that_and_goes_on_exploring(miss):
    rng = np.random.default_rng(0)
    agent = make_agent(
        "botorch", Problem(None, [(0, 1)] * 2, [(0, 1)] * 2), seed=0, on_error="skip"
    )
    solutions = np.vstack([[0.3, 0.6], rng.random((40, 2))])
    agent.tell(rng.random((41, 2)), solutions, [0.5, *[miss] * 40])
    _, asked = agent.ask(100)
    assert 0.3 < (np.abs(asked - [0.3, 0.6]).max(axis=1) < 0.15).mean() < 0.8
    assert not np.isin(asked, [0, 1]).all(axis=1).any()


def test_a_few_poor_results_on_a_plateau_do_not_end_its_exploring():
    agent = make_agent("botorch", bowl(lambda cost, x: 1.0 * (x > 0.95)), seed=0).learn(40)
    assert np.diff(np.sort(agent.evaluations.solutions[:, 0])).max() < 0.1


def test_botorch_climbs_from_all_starts_at_once(monkeypatch):
    """It falls back to one at a time, some 20 times slower, on a SciPy that it does not know."""
    monkeypatch.delattr("botorch.generation.gen.minimize_with_timeout")
    assert len(make_agent("botorch", bowl(), seed=0).learn(7).evaluations) == 7


def test_a_new_agent_that_is_told_the_log_asks_for_new_tasks():
    first = make_agent("botorch", bowl(), seed=0, n_initial=20).learn(8)
    second = make_agent("botorch", bowl(), seed=0, n_initial=20)
    second.tell(first.evaluations.columns())
    assert len(np.unique(second.learn(8).evaluations.tasks)) == 16


def test_it_takes_back_all_that_it_asked_for_even_past_its_limit(monkeypatch):
    monkeypatch.setattr("ptme_gym.baselines.botorch.agent.MAX_EVALUATIONS", 10)
    agent = make_agent("botorch", problem := bowl(), seed=0)
    for tasks, solutions in [agent.ask(8), agent.ask(8)]:
        agent.tell(tasks, solutions, problem.fitness(solutions, tasks))
    assert len(agent.evaluations) == 16
    with pytest.raises(UsageError, match="at most 10"):
        agent.ask()


def test_it_opens_around_the_start():
    problem = bowl(start=lambda tasks: tasks + 0.1, start_spread=0.01)
    tasks, solutions = make_agent("botorch", problem, seed=0).ask(20)
    assert 0 < np.abs(solutions - tasks - 0.1).max() < 0.04


def test_it_learns_from_told_rows_and_answers_each_given_task():
    rng, problem = np.random.default_rng(0), bowl()
    agent = make_agent("botorch", problem, seed=0)
    tasks, solutions = rng.uniform(0.2, 0.7, (30, 1)), rng.random((30, 1))
    agent.tell(tasks, solutions, problem.fitness(solutions, tasks))
    tasks, solutions = agent.ask(tasks=[[0.3], [0.6], [0.3]])
    np.testing.assert_allclose(solutions, [[0.3], [0.6], [0.3]], atol=0.05)
    assert solutions[0] != solutions[2]


def test_a_budget_above_the_limit_is_refused_before_anything_runs(tmp_path):
    agent = make_agent("botorch", bowl(), seed=0)
    with pytest.raises(UsageError, match=r"at most 2,000 evaluations.* 2,001"):
        agent.learn(2_001)
    with pytest.raises(UsageError, match="at most 2,000"):
        compare(bowl(), ["random", "botorch"], out="study")
    assert len(agent.evaluations) == 0 and not list(tmp_path.iterdir())


def test_a_budget_at_the_limit_is_spent_in_full(monkeypatch):
    monkeypatch.setattr("ptme_gym.baselines.botorch.agent.MAX_EVALUATIONS", 10)
    agent = make_agent("botorch", bowl(), seed=0, n_initial=8, batch_size=4).learn(10)
    assert len(agent.evaluations) == 10


def test_a_saved_agent_solves_without_botorch(python):
    make_agent("botorch", bowl(lambda cost, x: 0 * cost), seed=0).learn(8).save("agent.ptme")
    code = "import sys, ptme_gym; ptme_gym.load_agent('agent.ptme').solve([0.5]); "
    assert python("-c", code + "print('torch' in sys.modules)") == "False\n"
