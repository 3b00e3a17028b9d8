"""Auto where tasks and solutions are finite: what was measured counts, and nothing is repeated."""

import itertools

import numpy as np
import pytest

from ptme_gym import Auto, Choice, Integer, Levels, Problem, load_agent

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def labels(count):
    return Choice(*(f"label{index}" for index in range(count)))


def screen(shape, seed=0):
    """A problem, all its rows, and a table of yields and of impurities, which are limited to 1."""
    rng = np.random.default_rng(seed)
    rows = np.array(list(itertools.product(*map(range, shape))), float)
    task, first, second = rows.T.astype(int)
    effects = rng.normal(size=shape[:2])[task, first] + rng.normal(size=shape[2])[second]
    table = np.c_[effects + 0.5 * rng.normal(size=len(rows)), rng.uniform(0, 3, len(rows))]
    table = table.reshape(*shape, 2)

    def run(x, t):
        found = table[t[:, 0].astype(int), x[:, 0].astype(int), x[:, 1].astype(int)]
        return {"yield": found[:, 0], "impurity": found[:, 1]}

    sides = {"ligand": labels(shape[1]), "heat": Levels(*range(shape[2]))}
    options = {"objective": "yield", "constraints": {"impurity": (None, 1)}, "vectorized": True}
    return Problem(run, sides, {"substrate": labels(shape[0])}, **options), rows, table


def best_rows(table):
    feasible = np.where(table[..., 1] <= 1, table[..., 0], -np.inf).reshape(len(table), -1)
    return np.column_stack(np.unravel_index(feasible.argmax(axis=1), table.shape[1:3]))


@pytest.mark.parametrize("shape", [(2, 3, 4), (40, 6, 4)])
def test_a_complete_table_gives_each_task_s_best_feasible_row(shape):
    (problem, rows, table), tasks = screen(shape), np.arange(shape[0])[:, None]
    agent = Auto(problem, seed=0)
    agent.tell(rows[:, :1], rows[:, 1:], problem.outputs(rows[:, 1:], rows[:, :1]))
    np.testing.assert_array_equal(agent.solve(tasks), best_rows(table))
    np.testing.assert_allclose(agent.forecast(tasks)[0], problem.fitness(best_rows(table), tasks))
    assert (agent.chance_feasible(tasks) == 1).all()

    agent.save("screen.ptme")
    np.testing.assert_array_equal(load_agent("screen.ptme").solve(tasks), best_rows(table))
    observations = problem.task_bounds.to_codes(tasks.astype(float)).astype(np.float32)
    actions = agent.predict(observations)[0]
    solutions = problem.solution_bounds.from_codes((actions + 1) / 2)
    np.testing.assert_array_equal(solutions, best_rows(table))


def test_a_search_repeats_only_to_check_for_noise_and_keeps_its_best_rows():
    (problem, _, table), tasks = screen((4, 10, 5)), np.arange(4)[:, None]
    agent = Auto(problem, seed=0).learn(120)
    record = agent.evaluations
    assert len(np.unique(np.c_[record.tasks, record.solutions], axis=0)) >= 118
    found = problem.outputs(agent.solve(tasks), tasks)
    assert (found["impurity"] <= 1).all()
    for task in range(4):
        measured = record.fitness[record.feasible & (record.tasks[:, 0] == task)]
        assert found["yield"][task] >= measured.max()
    assert (agent.solve(tasks) == best_rows(table)).all(axis=1).sum() >= 3


def test_every_label_of_a_screen_is_tried():
    problem = screen((10, 20, 3))[0]
    effects = np.linspace(0, 3, 20)
    plain = Problem(lambda x, t: effects[int(x[0])], problem.solution_bounds, problem.task_bounds)
    assert len(np.unique(Auto(plain, seed=0).learn(70).evaluations.solutions[:, 0])) == 20


def test_a_noisy_test_beside_an_exact_cost_is_not_taken_for_exact():
    def chance(x, t):
        return 1 / (1 + np.exp(6 + t[..., 0] - x[..., 0]))

    def run(x, t):
        return {
            "cost": -x[0] + 0.01 * x[1] + t[0] / 7,
            "leaks": 1.0 * (rng.random() < chance(x, t)),
        }

    rng, tasks = np.random.default_rng(0), np.arange(3)[:, None]
    options = {"objective": "cost", "minimize": True, "constraints": {"leaks": (None, 0.1)}}
    rough = Problem(run, [Integer(0, 11)] * 2, [Integer(0, 2)], **options)
    assert chance(Auto(rough, seed=0).learn(100).solve(tasks), tasks).max() < 0.15


def test_proposals_that_are_under_way_are_not_made_again(same_evaluations):
    problem, rows, _ = screen((2, 4, 3))
    agent = Auto(problem, seed=0)
    asked = [np.hstack(agent.ask(5)) for _ in range(2)]
    agent.save("screen.ptme")
    asked.append(np.hstack(load_agent("screen.ptme").ask(14)))
    np.testing.assert_array_equal(np.unique(np.vstack(asked), axis=0), rows)


def test_under_noise_it_replicates_and_picks_no_lucky_row():
    def run(x, t):
        cost = -x[0] + 0.1 * (x[1] - 4) ** 2 + rng.normal(0, 0.1)
        return {"cost": cost, "load": x[0] - t[0] + rng.normal(0, 1)}

    rng, tasks = np.random.default_rng(0), np.arange(3)[:, None]
    options = {"objective": "cost", "minimize": True, "constraints": {"load": (None, 5.5)}}
    rough = Problem(run, [Integer(0, 11)] * 2, [Integer(0, 2)], **options)
    found = Auto(rough, seed=0).learn(150).solve(tasks)
    assert np.isin(found[:, 0] - tasks[:, 0], [4, 5]).all()


def test_it_finds_the_noise_of_a_limit_beside_an_exact_cost():
    def run(x, t):
        return {"cost": -x[0] + x[1], "load": x[0] - t[0] + rng.normal(0, 1.5)}

    rng, tasks = np.random.default_rng(0), np.arange(3)[:, None]
    options = {"objective": "cost", "minimize": True, "constraints": {"load": (None, 5.5)}}
    rough = Problem(run, [Integer(0, 11), Integer(0, 3)], [Integer(0, 2)], **options)
    loads = Auto(rough, seed=0).learn(80).solve(tasks)[:, 0] - tasks[:, 0]
    assert loads.max() <= 5 and np.median(loads) >= 4


def test_replicates_that_agree_by_chance_do_not_make_a_lucky_pass_certain():
    def chance(x):
        return 0.1 + 0.9 * x.mean(axis=-1) / 5

    def run(x, t):
        return (rng.random() < chance(x)) - (0.01 + 0.01 * t[0]) * x.sum()

    rng, tasks = np.random.default_rng(1), np.arange(3)[:, None]
    agent = Auto(Problem(run, [Integer(0, 5)] * 3, [Integer(0, 2)]), seed=0).learn(150)
    found, (means, deviations) = agent.solve(tasks), agent.forecast(tasks)
    truths = chance(found) - (0.01 + 0.01 * tasks[:, 0]) * found.sum(axis=1)
    assert (np.abs(means - truths) < 2 * deviations).all()
    assert chance(found).min() > 0.55  # as for a random solution


@pytest.mark.parametrize(("n_repeats", "repeats_more"), [(2, True), (12, False)])
def test_passes_that_agree_rule_noise_out_only_once_that_is_no_coincidence(n_repeats, repeats_more):
    rng = np.random.default_rng(0)
    rows = rng.permutation(list(itertools.product(range(4), range(20))))[:50]
    passes = 1.0 * (rng.random(len(rows)) < 0.5)
    told = np.r_[: len(rows), np.flatnonzero(passes)[:n_repeats]]
    agent = Auto(Problem(None, [labels(20)], [labels(4)]), seed=0)
    agent.tell(rows[told, :1], rows[told, 1:], passes[told])
    asked = np.hstack(agent.ask(4))
    assert (asked[:, None] == rows).all(axis=2).any() == repeats_more


def test_with_listed_tasks_and_real_values_it_finds_noise_and_picks_no_lucky_row():
    rng, tasks = np.random.default_rng(0), np.arange(3)[:, None]

    def run(x, t):
        return (x[0] - 0.3 - 0.2 * t[0]) ** 2 + rng.normal(0, 0.02)

    agent = Auto(Problem(run, [(0, 1)], [Integer(0, 2)], minimize=True), seed=0).learn(90)
    record = agent.evaluations
    assert len(np.unique(np.c_[record.tasks, record.solutions], axis=0)) < 90
    np.testing.assert_allclose(agent.solve(tasks), 0.3 + 0.2 * tasks, atol=0.05)
    assert np.abs(agent.forecast(tasks)[0]).max() < 0.015


@pytest.mark.usefixtures("quick_fits")
def test_a_size_that_broke_the_limit_is_not_picked_however_narrowly():
    def pipe(x, t):
        return {"flow": x[0] ** 2 * t[0], "price": x[0]}

    options = {"objective": "flow", "constraints": {"price": (None, 24.99)}}
    agent = Auto(Problem(pipe, [Levels(10, 16, 25, 32)], [(1, 3)], **options), seed=0).learn(40)
    assert (agent.solve(np.linspace(1, 3, 21)[:, None]) == 16).all()


def test_a_task_that_costs_far_more_is_no_penalty():
    def run(x, t):
        return {"cost": t[0] * (1 + x[0]), "stress": (1 if t[0] == 1 else 3) / x[0]}

    options = {"objective": "cost", "minimize": True, "constraints": {"stress": (None, 1)}}
    agent = Auto(Problem(run, [(0.2, 4)], [Levels(1, 1_000)], **options), seed=0).learn(80)
    excess = agent.solve([[1], [1_000]])[:, 0] - [1, 3]
    assert ((excess >= 0) & (excess < 0.1)).all()


def test_failures_by_chance_do_not_tie_the_policy_to_the_rows_that_were_measured():
    rng = np.random.default_rng(0)
    tasks, heats = np.arange(60)[:, None] % 3, rng.uniform(0, 1, (60, 1))
    heats[tasks == 2] /= 4  # the last substrate was only tried cold
    yields = -((heats - 0.7) ** 2 + 0.1 * tasks)[:, 0]
    yields[rng.permutation(60)[:6]] = np.nan
    problem = Problem(None, {"heat": (0, 1)}, {"substrate": labels(3)})
    agent = Auto(problem, seed=0, on_error="skip")
    agent.tell(tasks, heats, yields)
    assert agent.solve([2])[0] == pytest.approx(0.7, abs=0.1)
