"""Auto on readings as rigs give them, in the objective and in a limit."""

import numpy as np
import pytest

from ptme_gym import Auto, Choice, Problem

pytestmark = [pytest.mark.usefixtures("quick_fits"), pytest.mark.filterwarnings("error")]

TASKS = np.linspace(0, 1, 41)[:, None]
BOX = {"x": (0, 1), "y": (0, 1)}, {"t": (0, 1)}


def rate(x):
    return (1 + 3 * x[:, 0]) * np.sqrt(1 + x[:, 1])


def heat(x, t):
    return 30 + (1 + t[:, 0]) * (40 * x[:, 0] + 15 * x[:, 1] + 10 * x[:, 0] ** 2)


def judge(agent):
    """The share of the tasks that keep the limit, and the mean share of the best rate."""
    grid = np.random.default_rng(0).random((20_000, 2))
    best = [rate(grid[heat(grid, task[None]) <= 80]).max() for task in TASKS]
    found = agent.solve(TASKS)
    return (heat(found, TASKS) <= 80).mean(), (rate(found) / best).mean()


def every(count, values, reading):
    return np.where(np.arange(len(values)) % count == 1, reading, values)


READINGS = {
    "saturated": lambda r, h: (r, np.minimum(h, 88)),
    "one dropout": lambda r, h: (r, np.where(np.abs(h - 90) == np.abs(h - 90).min(), 0, h)),
    "many dropouts": lambda r, h: (r, every(8, h, 0)),
    "dropouts of the objective": lambda r, h: (every(8, r, 0), h),
    "zero past the limit": lambda r, h: (r * (h <= 80), h),
    "missing past the limit": lambda r, h: (np.where(h <= 80, r, np.nan), h),
    "penalty past the limit": lambda r, h: (np.where(h <= 80, r, -1e9 - h), h),
    "no row has both": lambda r, h: (every(2, r, np.nan), every(2, np.nan * h, h)),
    "drift": lambda r, h: (r, h + np.linspace(-12, 0, len(h)) + 0.2 * np.sin(1e4 * r)),
}


@pytest.mark.parametrize("kind", READINGS)
def test_a_log_gives_the_policy_behind_its_readings(kind):
    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((90, 1)), rng.random((90, 2))
    agent = Auto(Problem(None, *BOX, objective="rate", constraints={"heat": (None, 80)}), seed=0)
    read = READINGS[kind](rate(solutions), heat(solutions, tasks))
    agent.tell(tasks, solutions, dict(zip(("rate", "heat"), read, strict=True)))
    kept, share = judge(agent)
    assert kept >= 0.95
    assert share > 0.95


def test_a_limit_that_is_only_passed_or_failed_is_kept_as_often_as_it_says():
    def run(x, t):
        return {"rate": rate(x), "cool": heat(x, t) <= 80}

    options = {"objective": "rate", "constraints": {"cool": (0.5, 1.5)}, "vectorized": True}
    agent = Auto(Problem(run, *BOX, **options), seed=0).learn(100)
    kept, share = judge(agent)
    assert kept > agent.chance_feasible(TASKS).mean() - 0.1 > 0.8
    assert share > 0.9
    assert agent.forecast(TASKS, "cool")[0].mean() > 0.9


def log_of(count, read, limit, seed=0):
    """An agent that was told random rows, with `read(excess, rng)` as their limited output."""
    rng = np.random.default_rng(seed)
    tasks, solutions = rng.random((count, 1)), rng.random((count, 2))
    agent = Auto(Problem(None, *BOX, objective="rate", constraints={"bad": (None, limit)}), seed=0)
    bad = read(heat(solutions, tasks) - 80, rng)
    agent.tell(tasks, solutions, {"rate": rate(solutions), "bad": bad})
    return agent


AT_AN_END = {
    "a count that must be 0": (lambda over, _: np.ceil(over.clip(0) / 10), 0),
    "three grades": (lambda over, _: 1.0 * (over > 0) + (over > 25), 0),
    "a squared violation": (lambda over, _: over.clip(0) ** 2, 0),
    "with a tolerance": (lambda over, _: over.clip(0) ** 2, 1e-9),
    "saturated just past it": (lambda over, _: (over + 15).clip(max=0.01), 0),
}


@pytest.mark.parametrize("kind", AT_AN_END)
def test_a_limit_at_either_end_of_its_readings_is_kept(kind):
    read, limit = AT_AN_END[kind]
    agent = log_of(60, read, limit)
    assert (read(heat(agent.solve(TASKS), TASKS) - 80, None) <= limit).mean() >= 0.95
    assert agent.chance_feasible(TASKS).mean() > 0.9
    assert judge(agent)[1] > 0.5


def test_a_limit_on_a_test_that_fails_by_chance_holds_for_its_rate():
    def chance(over):
        return 1 / (1 + np.exp(-over / 8))

    agent = log_of(200, lambda over, rng: 1.0 * (rng.random(len(over)) < chance(over)), 0.15)
    assert 0.005 < chance(heat(agent.solve(TASKS), TASKS) - 80).mean() < 0.15


def skewed(over, rng):
    """Its mean is 1 on the limit of the heat."""
    return np.exp(over / 20) * rng.lognormal(-0.5, 1.0, len(over))


def test_the_forecast_of_skewed_noise_is_its_mean():
    agents = [log_of(150, skewed, 1, seed) for seed in range(4)]  # one log alone errs by a fifth
    means = np.array([agent.forecast(TASKS, "bad", solutions=[0.5, 0.5])[0] for agent in agents])
    truths = np.exp((heat(np.full((1, 2), 0.5), TASKS) - 80) / 20)
    assert (means / truths).mean() == pytest.approx(1, abs=0.2)


def test_a_correction_leaves_the_best_solutions_beside_a_noisy_limit_where_they_are():
    teacher = log_of(60, skewed, 1)._search.models.taught()
    best = teacher._best_solutions(TASKS, None, np.random.default_rng(0))
    assert np.abs(teacher._corrected(TASKS, best)[0] - best).mean() < 0.002


def test_counts_of_zero_are_no_dropouts_and_no_forecast_lies_below_them():
    agent = log_of(200, lambda over, rng: 1.0 * rng.poisson(0.3 * np.exp(over / 25)), 0.5)
    means = agent.forecast(TASKS, "bad", solutions=[0.1, 0.1])[0]
    assert ((means >= 0) & (means < 0.3)).all()


def test_a_noisy_limit_with_a_floor_holds_for_the_mean_of_its_readings():
    def spill(over, rng):
        return (over + rng.normal(0, 10, len(over))).clip(0)

    agent = log_of(200, spill, 1)
    overs = heat(agent.solve(TASKS), TASKS) - 80
    means = [spill(np.full(10_000, over), np.random.default_rng(1)).mean() for over in overs]
    assert max(means) < 1 and np.median(means) > 0.02


def test_rare_large_losses_count_for_their_mean():
    rng = np.random.default_rng(0)
    tasks, speeds = rng.random((2, 300, 1))
    speed = speeds[:, 0]
    losses = (rng.random(300) < 0.6 * speed**2) * rng.exponential(4, 300)
    agent = Auto(Problem(None, [(0, 1)], [(0, 1)], minimize=True), seed=0)
    agent.tell(tasks, speeds, (2 - speed) * rng.lognormal(0, 0.1, 300) + losses)
    # The mean is lowest at a speed of 0.21, and the median at about 0.8.
    assert np.abs(agent.solve(TASKS) - 0.21).max() < 0.2


def test_three_grades_of_an_objective_lead_to_the_best():
    def grade(x, t):
        return np.digitize(-np.abs(x - t).max(axis=1), [-0.45, -0.33])

    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((150, 1)), rng.random((150, 2))
    agent = Auto(Problem(None, *BOX), seed=0)
    agent.tell(tasks, solutions, grade(solutions, tasks))
    assert (grade(agent.solve(TASKS), TASKS) == 2).all()
    assert agent.forecast(TASKS)[0].mean() > 1.5


def test_a_label_that_always_crashes_is_not_tried_for_ever():
    def run(x, t):
        return np.nan if x[0] >= 2 else (x[1] - t[0]) ** 2 + 0.1 * x[0]

    problem = Problem(run, [Choice(*"abcd"), (0, 1)], [(0, 1)], minimize=True)
    with pytest.warns(UserWarning, match="failed"):
        agent = Auto(problem, seed=0, on_error="skip").learn(120)
    assert (agent.evaluations.solutions[60:, 0] >= 2).mean() < 0.2


def test_wild_readings_of_a_limit_lower_the_chance_to_be_feasible():
    agent = log_of(90, lambda over, _: every(3, over - 100, 1e6), 0)
    assert agent.chance_feasible(TASKS).mean() == pytest.approx(2 / 3, abs=0.1)


def test_the_policy_keeps_from_where_runs_begin_to_crash():
    def chance(x, t):
        return 1 / (1 + np.exp(-(x[:, 0] - 0.4 - 0.3 * t[:, 0]) / 0.04))

    rng = np.random.default_rng(0)
    tasks = rng.random((400, 1))
    solutions = 0.3 * tasks + rng.normal(0.4, 0.1, (400, 1))
    crashed = rng.random(400) < chance(solutions, tasks)
    agent = Auto(Problem(None, [(-1, 2)], [(0, 1)]), seed=0, on_error="skip")
    agent.tell(tasks, solutions, np.where(crashed, np.nan, solutions[:, 0]))
    assert 0.001 < chance(agent.solve(TASKS), TASKS).mean() < 0.15


def test_noise_that_grows_along_a_value_is_forecast_and_lures_no_policy():
    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((2, 150, 1))
    costs = (solutions - 0.2 - 0.2 * tasks) ** 2 + 0.002 * 300**solutions * rng.normal(
        size=(150, 1)
    )
    agent = Auto(Problem(None, [(0, 1)], [(0, 1)], minimize=True), seed=0)
    agent.tell(tasks, solutions, costs[:, 0])
    np.testing.assert_allclose(agent.solve(TASKS), 0.2 + 0.2 * TASKS, atol=0.05)
    at = np.array([0.2, 0.8])
    deviations = agent.forecast([0.5], solutions=at[:, None])[1]
    np.testing.assert_allclose(np.log2(deviations), np.log2(0.002 * 300**at), atol=1)


def test_an_objective_that_is_only_passed_or_failed():
    def passes(x, t):
        return 1.0 * (np.abs(x[:, 0] - 0.2 - 0.6 * t[:, 0]) < 0.15)

    agent = Auto(Problem(passes, [(0, 1)], [(0, 1)], vectorized=True), seed=0).learn(80)
    assert passes(agent.solve(TASKS), TASKS).all()
    assert agent.forecast(TASKS)[0] == pytest.approx(1, abs=0.1)


def test_every_one_of_many_limits_is_kept():
    angles = np.linspace(0, np.pi / 2, 500)
    normals = np.array([np.cos(angles), np.sin(angles)])

    def run(x, t):
        return {"gain": x[:, 0] * t[:, 0] + x[:, 1] * (1 - t[:, 0]), "loads": x @ normals}

    options = {"objective": "gain", "constraints": {"loads": (None, 0.8)}, "vectorized": True}
    found = Auto(Problem(run, *BOX, **options), seed=0).learn(30).solve(TASKS)
    assert ((found @ normals).max(axis=1) <= 0.8).mean() >= 0.95
    assert np.linalg.norm(found, axis=1).mean() > 0.77
