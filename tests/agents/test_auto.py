"""Auto as a user meets it, on problems whose optima are known."""

import numpy as np
import pytest

from ptme_gym import PTES, Choice, Integer, Linear, Problem, UsageError, load_agent
from ptme_gym.agents.auto import Auto, handover
from ptme_gym.agents.ptbo import model

TASKS = np.linspace(0, 1, 201)[:, None]
SIDES = {"x": (0, 2), "y": (0, 2)}
quick = pytest.mark.usefixtures("quick_fits")


def hyperbola(solutions, tasks):
    """The least x + y with x * y >= 0.5 + t lies at x = y. The task sets the cost's level."""
    (x, y), t = solutions.T[:2], tasks[:, 0]
    spare = x * y - 0.5 - t
    return {"cost": x + y + 100 * t**2, "spare": spare, "sides": np.column_stack([x, 3 * y])}


def problem(outputs=hyperbola, sides=SIDES, tasks=None, **options):
    options = {"constraints": {"spare": (0, None)}, **options}
    box = {"t": (0, 1)}
    return Problem(
        outputs,
        sides,
        box,
        vectorized=True,
        minimize=True,
        objective="cost",
        tasks=tasks,
        **options,
    )


def judge(agent, tasks=TASKS):
    """The mean cost above the optimum's, and the share of the tasks with a broken limit."""
    solutions = agent.solve(tasks)
    excess = solutions[:, :2].sum(axis=1) - 2 * np.sqrt(0.5 + tasks[:, 0])
    return excess.mean(), (hyperbola(solutions, tasks)["spare"] < 0).mean()


def noisy(seed):
    rng = np.random.default_rng(seed)
    return lambda x, t: {k: v + 0.02 * rng.normal(size=v.shape) for k, v in hyperbola(x, t).items()}


@quick
def test_it_follows_a_limit_that_moves_with_the_task():
    excess, broken = judge(Auto(problem(), seed=0).learn(50))
    assert excess < 0.01
    assert broken <= 0.05


def test_a_level_that_dwarfs_the_solution_s_effect_neither_blinds_nor_stalls_it():
    def outputs(solutions, tasks):  # the best solution has all values at 0.5 + t
        t, u = tasks.T
        spare = solutions.prod(axis=1) ** (1 / 5) - 0.5 - t
        return {"cost": solutions.mean(axis=1) + 100 * t**2 + 20 * np.sin(3 * u), "spare": spare}

    limits = {"objective": "cost", "minimize": True, "constraints": {"spare": (0, None)}}
    sides = {f"x{index}": (0.1, 2) for index in range(5)}
    wide = Problem(outputs, sides, {"t": (0, 1), "u": (0, 1)}, vectorized=True, **limits)
    tasks = np.random.default_rng(0).random((200, 2))
    solutions = Auto(wide, seed=0).learn(150).solve(tasks)
    assert (solutions.mean(axis=1) - 0.5 - tasks[:, 0]).mean() < 0.012
    assert (outputs(solutions, tasks)["spare"] < 0).mean() <= 0.05


@quick
def test_the_margin_trades_fitness_for_feasibility_under_noise():
    bold, usual = (Auto(problem(noisy(0)), seed=0, margin=m).learn(80) for m in (0, 3))
    assert judge(bold)[0] < judge(usual)[0] < 0.08
    assert judge(usual)[1] <= 0.05 < judge(bold)[1]
    assert bold.chance_feasible(TASKS).mean() < 0.65 < usual.chance_feasible(TASKS).mean()


@quick
def test_forecasts_cover_each_output_with_its_noise():
    agent = Auto(problem(noisy(0)), seed=0).learn(80)
    truth = noisy(1)(agent.solve(TASKS), TASKS)
    for name in (None, "spare", "sides"):
        means, deviations = agent.forecast(TASKS, name)
        assert means.shape == deviations.shape == truth[name or "cost"].shape
        assert (np.abs(truth[name or "cost"] - means) < 2 * deviations).mean() > 0.8
        assert np.median(deviations) < 0.06
    assert isinstance(agent.forecast([0.5])[0], float)
    with pytest.raises(UsageError, match="no output 'spar'"):
        agent.forecast(TASKS, "spar")


@quick
def test_before_there_is_a_model_the_deviation_is_infinite():
    assert Auto(problem(), seed=0).learn(3).forecast([0.5])[1] == np.inf


@quick
def test_the_policy_changes_label_without_a_blend():
    def outputs(solutions, tasks):
        (x, is_high), t = solutions.T, tasks[:, 0]
        return {"cost": x + np.where(is_high, -0.1 - t, 0), "spare": x - 0.2 - 0.6 * is_high}

    sides = {"x": (0, 1), "gear": Choice("low", "high")}
    x, is_high = Auto(problem(outputs, sides), seed=0).learn(60).solve(TASKS).T
    assert (is_high == (TASKS[:, 0] > 0.5)).mean() > 0.93
    np.testing.assert_allclose(x, 0.2 + 0.6 * is_high, atol=0.02)


@quick
def test_real_values_make_up_for_whole_ones():
    agent = Auto(problem(sides={"x": Integer(1, 4), "y": (0, 2)}), seed=0).learn(50)
    x, y = agent.solve(TASKS).T
    assert (x == 1).all()
    np.testing.assert_allclose(y, 0.5 + TASKS[:, 0], atol=0.03)


@quick
def test_it_moves_along_a_linear_constraint():
    tied = problem(linear_constraints=[Linear({"x": 1, "y": -2}, 0, 0)])
    y = Auto(tied, seed=0).learn(40).solve(TASKS)[:, 1]
    np.testing.assert_allclose(y, np.sqrt((0.5 + TASKS[:, 0]) / 2), atol=0.02)


@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize("crash", [np.nan, 1e12])
@pytest.mark.usefixtures("brief_training")
def test_the_policy_keeps_back_from_crashes(crash):
    def outputs(solutions, tasks):
        found = hyperbola(solutions, tasks)
        return {**found, "cost": np.where(solutions[:, 0] > 0.9, crash, found["cost"])}

    agent = Auto(problem(outputs), seed=0, on_error="skip").learn(120)
    assert (agent.solve(TASKS)[:, 0] > 0.9).mean() <= 0.05
    assert judge(agent)[0] < 0.15


@quick
def test_dear_tasks_are_not_taken_for_crashes():
    def outputs(solutions, tasks):
        return {
            "cost": np.exp(14 * tasks[:, 0]) * (1 + solutions[:, 0]),
            "spare": solutions[:, 0] - 1,
        }

    agent = Auto(problem(outputs, {"x": (0, 2)}), seed=0).learn(40)
    assert ((agent.solve(TASKS) >= 1) & (agent.solve(TASKS) < 1.1)).all()
    assert agent.forecast([0.95])[0] == pytest.approx(2 * np.exp(14 * 0.95), rel=0.1)


@quick
def test_a_told_log_needs_no_budget_and_patches_agree(monkeypatch):
    monkeypatch.setattr(model, "PATCH_ROWS", 60)
    rng, agent = np.random.default_rng(0), Auto(problem(), seed=0)
    tasks, solutions = rng.random((150, 1)), 2 * rng.random((150, 2))
    agent.tell(tasks, solutions, hyperbola(solutions, tasks))
    excess, broken = judge(agent)
    assert excess < 0.02
    assert broken <= 0.05


@quick
def test_a_log_that_is_sorted_and_too_long_still_serves_its_first_tasks(monkeypatch):
    monkeypatch.setattr(model, "PATCH_ROWS", 40)
    monkeypatch.setattr(model, "_REGIONS", (2, 2))
    rng, agent = np.random.default_rng(0), Auto(problem(), seed=0)
    tasks, solutions = np.linspace(0, 1, 400)[:, None], 2 * rng.random((400, 2))
    agent.tell(tasks, solutions, hyperbola(solutions, tasks))
    assert judge(agent, TASKS[:40])[0] < 0.03


@quick
def test_it_keeps_to_a_table_of_tasks_and_to_a_start():
    table = np.array([[0.1], [0.5], [0.9]])
    agent = Auto(problem(tasks=table, start=[1.3, 1.3]), seed=0).learn(60)
    assert np.isin(agent.evaluations.tasks, table).all()
    assert np.abs(agent.evaluations.solutions[:8] - 1.3).max() < 0.7
    assert judge(agent, table)[0] < 0.02


@pytest.mark.parametrize("stop", [21, 37])
@pytest.mark.usefixtures("brief_training")
@quick
def test_a_run_resumes_exactly_before_and_after_the_handover(stop, tmp_path, monkeypatch):
    monkeypatch.setattr(handover, "_MOST_MODELLED", 30)
    whole, part = Auto(problem(), seed=1).learn(44), Auto(problem(), seed=1).learn(stop)
    part.solve(TASKS)
    part.save(tmp_path / "agent.npz")
    resumed = load_agent(tmp_path / "agent.npz", problem()).learn(44 - stop)
    np.testing.assert_array_equal(resumed.evaluations.solutions, whole.evaluations.solutions)


@quick
def test_a_model_that_has_not_been_tested_claims_no_deviation():
    agent = Auto(problem(), seed=0).learn(12)
    means, deviations = agent.forecast(TASKS)
    assert np.isfinite(means).all()
    assert np.isinf(deviations).all()


@pytest.mark.usefixtures("brief_training")
@quick
def test_a_wide_problem_goes_to_ptes_and_says_that_the_margin_is_idle():
    wide = problem(sides=[(0, 2)] * 60, start=[1.0] * 60)
    agent, alone = Auto(wide, seed=0, margin=1).learn(150), PTES(wide, seed=0).learn(150)
    np.testing.assert_array_equal(agent.evaluations.solutions, alone.evaluations.solutions)
    with pytest.warns(UserWarning, match="margin has no effect"):
        assert agent.forecast([0.5])[1] == np.inf


@pytest.mark.parametrize("setting", [{"margin": -1}, {"margin": "wide"}, {"resolution": 10}])
def test_bad_settings_are_refused(setting):
    with pytest.raises(UsageError, match=next(iter(setting))):
        Auto(problem(), **setting)
