"""Named outputs on their way to the record, and the rule that ranks them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ptme_gym import PTME, FitnessError, Problem, UsageError, evaluate, load_agent, make_agent


def limited(fitness, constraints=None, **options):
    constraints = constraints or {"load": (None, 0.5)}
    return Problem(
        fitness, [(0, 1)], [(0, 1)], objective="gain", constraints=constraints, **options
    )


def greedy(x, t):
    return {"gain": x[..., 0], "load": x[..., 0]}


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("later", "message"),
    [
        ({"gain": 1.0}, "'load' is missing"),
        ({"gain": 1.0, "laod": 1.0}, "'laod' a misspelling"),
        ({"gain": 1.0, "load": [1.0, 2.0]}, "load has changed its length"),
        ({"gain": [1.0, 2.0], "load": 1.0}, "objective gain has 2 values"),
        ({"gain": 1.0, "load": "high"}, "number or a vector"),
        (1.0, "Return a dict"),
    ],
)
def test_unusable_outputs_stop_a_run_and_lose_nothing(later, message, on_error):
    results = iter([{"gain": 1.0, "load": 0.0}] * 3 + [later] * 99)
    agent = PTME(limited(lambda x, t: next(results)), seed=0, on_error=on_error)
    with pytest.raises(UsageError, match=message):
        agent.learn(9, checkpoint="agent.ptme")
    assert len(load_agent("agent.ptme").evaluations) == 3


@pytest.mark.parametrize("vectorized", [False, True])
def test_nan_fails_an_evaluation_only_in_an_output_that_is_used(vectorized):
    def fitness(x, t):
        load = np.where(x > 0.7, np.nan, x) * [1, 2]
        return {"gain": x[..., 0], "load": load, "note": np.where(x[..., 0] < 0.3, np.nan, 1)}

    problem = limited(fitness, vectorized=vectorized)
    with pytest.raises(FitnessError, match=r"NaN.* as load"):
        PTME(problem, seed=0).learn(50)
    with pytest.warns(UserWarning, match="failed"):
        record = PTME(problem, seed=0, on_error="skip").learn(50).evaluations
    x = record.solutions[:, 0]
    np.testing.assert_array_equal(np.isnan(record.fitness), x > 0.7)
    np.testing.assert_array_equal(record.feasible, x <= 0.25)
    np.testing.assert_array_equal(record.outputs["gain"], x)
    np.testing.assert_array_equal(np.isnan(record.outputs["note"]), x < 0.3)


@pytest.mark.parametrize(("vectorized", "workers"), [(False, 1), (True, 1), (False, 2), (True, 2)])
def test_a_skipped_evaluation_keeps_the_outputs_that_it_gave(vectorized, workers):
    def one(x, t):
        gain = None if x[0] < 0.2 else np.nan if x[0] < 0.4 else x[0]
        return {"gain": gain, "load": None if x[0] > 0.8 else [x[0], t[0]]}

    def many(x, t):
        rows = list(map(one, x, t))
        return {name: [row[name] for row in rows] for name in ("gain", "load")}

    problem = limited(many if vectorized else one, vectorized=vectorized)
    with pytest.warns(UserWarning, match="failed"):
        record = PTME(problem, seed=0, on_error="skip", workers=workers).learn(40).evaluations
    x = record.solutions[:, 0]
    np.testing.assert_array_equal(record.outputs["gain"], np.where(x < 0.4, np.nan, x))
    np.testing.assert_array_equal(record.outputs["load"][:, 0], np.where(x > 0.8, np.nan, x))
    np.testing.assert_array_equal(np.isnan(record.fitness), (x < 0.4) | (x > 0.8))


def test_each_entry_of_a_vector_can_have_its_own_limit():
    agent = PTME(limited(None, {"load": ([0, None], [1, 5])}))
    loads = [[0.5, -9], [1.5, 0], [0.5, 6], [-1, 0]]
    agent.tell(np.zeros((4, 1)), np.zeros((4, 1)), {"gain": np.ones(4), "load": loads})
    agent.save("agent.ptme")
    assert load_agent("agent.ptme").evaluations.feasible.tolist() == [True, False, False, False]


@given(st.integers(0, 2**32), st.sampled_from([0.0, 0.3]), st.sampled_from([1e-6, 1e6]))
def test_feasible_comes_first_in_any_unit(seed, limit, factor):
    gain, first, second = np.random.default_rng(seed).normal(size=(3, 150))
    orders = []
    for unit in (1.0, factor):
        agent = make_agent("random", limited(None, {"a": (None, limit * unit), "b": (-1, 1)}))
        results = {"gain": gain * unit, "a": first * unit, "b": second}
        agent.tell(np.zeros((150, 1)), np.zeros((150, 1)), results)
        ranked, feasible = agent._history().fitness, agent.evaluations.feasible
        assert ranked[feasible].min() > ranked[~feasible].max()
        np.testing.assert_array_equal(ranked[feasible], gain[feasible] * unit)
        orders.append(ranked.argsort())
    np.testing.assert_array_equal(*orders)


@pytest.mark.usefixtures("brief_training")
def test_breaking_a_limit_scores_as_the_worst(read_log, tmp_path):
    problem = limited(greedy, vectorized=True, fitness_bounds=(0, 1), n_test_tasks=64)
    scores = []
    for solution in (0.4, 0.9):
        agent = make_agent("random", problem, seed=0)
        agent.tell([0.5], [solution], {"gain": solution, "load": 0.0})
        found = evaluate(agent)
        scores.append((found.inference_score, found.mean_fitness, found.feasible_share))
    np.testing.assert_allclose(scores, [(0.4, 0.4, 1), (0, 0, 0)], atol=0.01)

    agent = PTME(problem, seed=0, tensorboard_log="log").learn(100)
    logged = read_log(tmp_path / "log" / "ptme_1").Scalars("eval/feasible_share")
    assert logged[-1].value == evaluate(agent).feasible_share
