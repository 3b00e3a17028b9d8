import numpy as np
import pytest

from ptme_gym import PTBO, Choice, Integer, Log, Problem, UsageError, load_agent

TASKS = np.random.default_rng(0).random((200, 2))


def best(tasks):
    return np.column_stack([0.2 + 0.6 * tasks[:, 0] ** 2, 0.7 - 0.4 * tasks[:, 0] * tasks[:, 1]])


def valley(wrap=lambda cost, x, t: cost, **options):
    def cost(x, t):
        return wrap(((x - best(t)) ** 2).sum(axis=1), x, t)

    return Problem(cost, [(0, 1)] * 2, [(0, 1)] * 2, vectorized=True, minimize=True, **options)


def policy_cost(agent):
    return ((agent.solve(TASKS) - best(TASKS)) ** 2).sum(axis=1).mean()


def test_a_noisy_table_gives_a_policy_and_an_honest_forecast_in_own_units(python):
    rng = np.random.default_rng(1)

    def fitness(x, t):
        return 5e6 + 1e3 * (t[:, 0] - ((x - best(t)) ** 2).sum(axis=1))

    tasks, solutions = rng.random((2, 150, 2))
    agent = PTBO(Problem(None, [(0, 1)] * 2, [(0, 1)] * 2), seed=0)
    agent.tell(tasks, solutions, fitness(solutions, tasks) + rng.normal(0, 10, 150))
    found = agent.solve(TASKS)
    assert np.linalg.norm(found - best(TASKS), axis=1).mean() < 0.025

    mean, deviation = agent.forecast(TASKS)
    errors = fitness(found, TASKS) + rng.normal(0, 10, len(TASKS)) - mean
    assert 0.85 <= (np.abs(errors) < 2 * deviation).mean() <= 0.995
    assert 7 < np.median(deviation) < 16
    assert agent.forecast(TASKS[3]) == pytest.approx((mean[3], deviation[3]))

    agent.save("agent.ptme")
    np.testing.assert_array_equal(load_agent("agent.ptme").forecast(TASKS), (mean, deviation))
    code = (
        "import sys, ptme_gym; print(*ptme_gym.load_agent('agent.ptme').solve([0.5, 0.5]));"
        "assert not {'scipy', 'torch'} & set(sys.modules)"
    )
    assert np.array(python("-c", code).split(), float) == pytest.approx([0.35, 0.6], abs=0.02)


@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_neither_a_file_nor_a_look_at_the_policy_changes_the_run(same_evaluations):
    problem = valley(lambda cost, x, t: np.where(x[:, 0] > 0.7, np.nan, cost))
    with pytest.warns(UserWarning, match="failed"):
        whole = PTBO(problem, seed=0, on_error="skip").learn(70)
        parts = PTBO(problem, seed=0, on_error="skip").learn(41)
        parts.save("part.ptme")
        same_evaluations(whole, load_agent("part.ptme", problem).learn(29))
        same_evaluations(whole, parts.learn(29))


def test_the_units_of_the_fitness_do_not_matter():
    plain = PTBO(valley(), seed=0).learn(40)
    tiny = PTBO(valley(lambda cost, x, t: cost * 2.0**-90), seed=0).learn(40)
    np.testing.assert_array_equal(plain.evaluations.solutions, tiny.evaluations.solutions)


@pytest.mark.filterwarnings("ignore:.*evaluations failed")
@pytest.mark.parametrize("penalty", [np.nan, 1e12])
@pytest.mark.usefixtures("quick_fits", "brief_training")
def test_it_learns_to_avoid_failures_and_penalties(penalty):
    problem = valley(lambda cost, x, t: np.where(x[:, 1] < best(t)[:, 1] - 0.1, penalty, cost))
    agents = [PTBO(problem, seed=seed, on_error="skip").learn(120) for seed in range(3)]
    for agent in agents:
        assert (agent.evaluations.fitness[-50:] < 1e3).mean() > 0.8  # at random, half would be
        assert (agent.solve(TASKS)[:, 1] > best(TASKS)[:, 1] - 0.1).all()
    # It keeps back from the edge, at a small price.
    assert np.median([policy_cost(agent) for agent in agents]) < 2e-3


def test_it_hits_the_rings_of_archery():
    agent = PTBO("PTMEArchery-v0", seed=0).learn(200)
    tasks = agent.problem.task_bounds.from_unit(TASKS)
    assert agent.problem.fitness(agent.solve(tasks), tasks).mean() > 0.85


@pytest.mark.usefixtures("quick_fits")
def test_a_rig_that_deals_tasks_tunes_a_gain_and_an_integer():
    def ideal(load):
        return 1e-4 * load, np.where(load < 3, 2, 5)

    def cost(x, t):
        gain, stages = ideal(t[0])
        return np.log10(x[0] / gain) ** 2 + 0.3 * (x[1] - stages) ** 2

    bounds = {"gain": Log(1e-8, 1), "stages": Integer(1, 8), "fixed": (2, 2)}
    agent = PTBO(Problem(None, bounds, {"load": Log(1, 10)}, minimize=True), seed=0)
    for load in 10 ** np.random.default_rng(0).random(100):
        tasks, solutions = agent.ask(tasks=[load])
        assert tasks[0, 0] == load
        agent.tell(tasks, solutions, [cost(solutions[0], tasks[0])])
    loads = np.geomspace(1, 10, 50)
    (gains, stages), found = ideal(loads), agent.solve(loads[:, None])
    assert (found[:, 1] == stages).mean() >= 0.9
    assert np.median(np.abs(np.log(found[:, 0] / gains))) < 0.1


def needle(**options):
    def fitness(x, t):
        return np.maximum(0, 1 - np.linalg.norm(x - 0.2 - 0.05 * t, axis=1) / 0.15)

    return Problem(fitness, [(0, 1)] * 6, [(0, 1)], vectorized=True, **options)


def test_a_start_is_searched_around():
    problem = needle(start=[0.26] * 6, start_spread=0.02)
    records = [PTBO(problem, seed=seed).learn(100).evaluations for seed in range(4)]
    assert np.abs(records[0].solutions[:10] - 0.26).max() <= 0.06 + 1e-9
    assert np.mean([record.fitness > 0 for record in records]) > 0.5
    assert np.median([record.fitness.max() for record in records]) > 0.9


def test_a_wiggly_start_is_corrected():
    def wiggle(t):
        return 0.1 * np.sin(30 * t)

    def cost(x, t):
        return ((x - 0.5 - wiggle(t)) ** 2).sum(axis=1)

    box = [(0, 1)] * 2
    options = {"start": lambda t: 0.45 + wiggle(t), "start_spread": 0.03}
    agent = PTBO(Problem(cost, box, box, vectorized=True, minimize=True, **options), seed=0)
    assert np.quantile(agent.learn(60).evaluations.fitness[-20:], 0.1) < 1e-4  # the start: 5e-3


def test_one_told_hit_is_searched_around_at_once():
    agent = PTBO(needle(), seed=0).learn(20)
    assert not agent.evaluations.fitness.any()
    agent.tell([[0.5]], [[0.24] * 6], agent.problem.fitness([[0.24] * 6], [[0.5]]))
    assert (agent.learn(40).evaluations.fitness[-40:] > 0).mean() > 0.25


def test_a_rounded_proposal_is_no_warm_start():
    exact, rounding = PTBO(needle(), seed=0), PTBO(needle(), seed=0)
    for agent, digits in ((exact, 20), (rounding, 2)):
        tasks, solutions = agent.ask(4)
        agent.tell(tasks, solutions.round(digits), [1, 2, 3, 4])
    np.testing.assert_array_equal(exact.ask(8)[1], rounding.ask(8)[1])


def test_a_table_of_three_tasks_is_interpolated_calmly_and_with_a_wide_deviation():
    rng = np.random.default_rng(0)
    tasks, solutions = rng.choice([0.0, 0.5, 1.0], (60, 1)), rng.random((60, 1))
    agent = PTBO(Problem(None, [(0, 1)], [(0, 1)], minimize=True), seed=0)
    agent.tell(tasks, solutions, ((solutions - 0.2 - 0.6 * tasks**2) ** 2)[:, 0])
    # Three tasks cannot tell the true parabola from straight lines between them: either will do.
    found = agent.solve([[0.25], [0.75]])[:, 0]
    assert (np.abs(found - [[0.2375, 0.5375], [0.275, 0.575]]).min(axis=0) < 0.04).all()
    tried, between = agent.forecast([[0.5], [0.75]])[1]
    assert tried < 1e-3 < 0.05 < between


def test_proposals_for_one_task_differ():
    agent = PTBO(valley(), seed=0).learn(30)
    solutions = agent.ask(20, tasks=[0.3, 0.3])[1]
    assert len(np.unique(solutions.round(4), axis=0)) >= 15


@pytest.mark.usefixtures("brief_training")
def test_without_a_model_the_forecast_claims_nothing():
    agent = PTBO(valley(), seed=0)
    with pytest.raises(UsageError, match="no successful evaluation"):
        agent.forecast([0.5, 0.5])
    agent.tell([[0.5, 0.5]], [[0.3, 0.6]], [7.0])
    assert agent.solve([0.1, 0.9]) == pytest.approx([0.3, 0.6], abs=1e-3)
    assert agent.forecast([0.1, 0.9]) == (7.0, np.inf)


def test_too_many_values_are_refused_and_a_choice_counts_once():
    with pytest.raises(UsageError, match=r"at most 50 solution and task values.*auto"):
        PTBO(Problem(None, [(0, 1)] * 50, [(0, 1)]))
    many = Choice(*(f"label{index}" for index in range(90)))
    assert len(PTBO(Problem(None, [many], [many])).ask(3)[0]) == 3
