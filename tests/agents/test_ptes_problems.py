"""PT-ES with limits, labels, linear constraints, tables of tasks and starts."""

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import PTES, Choice, Integer, Levels, Linear, Problem, load_agent, make_agent
from ptme_gym.agents.ptes import factors, polynomials, space
from ptme_gym.agents.ptes.search import PTESSearch
from ptme_gym.agents.search import Domain

LINE = np.linspace(0, 1, 101)[:, None]


def answers(agent, tasks):
    """What the network would be fitted to, in own units."""
    problem = agent.problem
    return problem.solution_bounds.from_unit(
        agent._search.answers(problem.task_bounds.to_unit(tasks))
    )


def disc(scale=1.0, fails=False, **options):
    """Go as far as a circle allows, in the task's direction. The best fitness is 0.8."""

    def fitness(x, t):
        reach = x[:, 0] * np.cos(t[:, 0]) + x[:, 1] * np.sin(t[:, 0])
        reach = np.where(fails & (x[:, 1] < -0.3), np.nan, reach)
        return {"reach": reach / scale, "radius": scale * np.hypot(*x.T[:2])[:, None]}

    limits = {"radius": (None, 0.8 * scale)}
    box = [(-1, 1)] * 2
    return Problem(
        fitness, box, [(0, 1)], vectorized=True, objective="reach", constraints=limits, **options
    )


def test_it_ends_just_inside_a_limit_that_binds():
    outputs = disc().outputs(PTES(disc(), seed=0).learn(3_000).solve(LINE), LINE)
    assert (outputs["radius"] <= 0.8).mean() > 0.95 and outputs["reach"].mean() > 0.79


def test_the_units_of_outputs_change_no_evaluation():
    first, second = (PTES(disc(scale), seed=0).learn(400).evaluations for scale in (1, 2.0**20))
    np.testing.assert_allclose(first.solutions, second.solutions, atol=1e-6)


def test_it_keeps_a_limit_on_given_tasks_and_after_a_first_batch_of_failures():
    problem, rng = disc(fails=True, start=[0.0, 0.0]), np.random.default_rng(0)
    agent = PTES(problem, seed=0, on_error="skip")
    agent.tell(*agent.ask(tasks=LINE[:20]), dict.fromkeys(["reach", "radius"], np.full(20, np.nan)))
    for _ in range(100):
        tasks, solutions = agent.ask(tasks=rng.random((20, 1)))
        agent.tell(tasks, solutions, disc().outputs(solutions, tasks))
    outputs = disc().outputs(answers(agent, LINE), LINE)
    assert (outputs["radius"] <= 0.8).mean() > 0.95 and outputs["reach"].mean() > 0.75


def test_the_quadratic_program_with_stated_constraints_has_the_same_optimum():
    plain = gym.make("PTMEQuadraticProgram-v0").unwrapped.problem
    stated = gym.make("PTMEQuadraticProgram-v0", constraints=True).unwrapped.problem
    tasks = np.random.default_rng(0).uniform(-1, 1, (5, 10))
    outputs = stated.outputs(plain.optimum(tasks), tasks)
    np.testing.assert_allclose(outputs["cost"], plain.best_fitness(tasks), atol=1e-6)
    np.testing.assert_allclose(outputs["excess"].max(axis=1), 0, atol=1e-8)
    beyond = 2 * plain.optimum(tasks)
    assert (stated.fitness(beyond, tasks) < plain.fitness(beyond, tasks) - 1).all()


def right_label(tasks):
    return (tasks[:, 0].astype(int) + (tasks[:, 1] > 0.4 + 0.2 * tasks[:, 0])) % 3


def labelled():
    """A wrong label costs less than another label's best values do."""
    best = np.array([[0.2, 0.8], [0.8, 0.7], [0.4, 0.15]])

    def cost(x, t):
        errors = ((x[:, 1:] - best[x[:, 0].astype(int)] - 0.1 * t[:, 1:]) ** 2).sum(axis=1)
        return errors + 0.05 * (x[:, 0] != right_label(t))

    solutions = {"fluid": Choice("a", "b", "c"), "x": (0, 1), "y": (0, 1)}
    tasks = {"season": Choice("summer", "winter"), "load": (0, 1)}
    return Problem(cost, solutions, tasks, vectorized=True, minimize=True)


def test_it_picks_the_label_that_a_choice_and_a_threshold_call_for():
    tasks = np.vstack([np.hstack([0 * LINE + season, LINE]) for season in (0, 1)])
    solutions = PTES(labelled(), seed=0).learn(6_000).solve(tasks)
    assert (solutions[:, 0] == right_label(tasks)).mean() > 0.95
    assert labelled().fitness(solutions, tasks).max() < 0.06  # no blend of two labels' values


def test_choices_beyond_the_modes_and_levels_are_learnt_too():
    def cost(x, t):
        wanted = np.column_stack([t > 0.5, t < 0.3, 0 * t + 2])
        return (x[:, :3] != wanted).sum(axis=1) + abs(
            x[:, 3] - np.where(t[:, 0] > 0.7, 32, 10)
        ) / 20

    bounds = [Choice(*"abc")] * 3 + [Levels(10, 25, 32)]
    problem = Problem(cost, bounds, [(0, 1)], vectorized=True, minimize=True)
    assert (cost(answers(PTES(problem, seed=0).learn(6_000), LINE), LINE) == 0).mean() > 0.85


def test_it_searches_along_linear_constraints_and_on_a_table_of_tasks():
    rows = np.random.default_rng(0).uniform(20, 24, (40, 1))

    def cost(x, t):  # its lowest point has too much in all, and too much of a
        return ((x - [70, 30, 10] - (t - 22) * [0, 2, -2]) ** 2).sum(axis=1)

    problem = Problem(
        cost,
        dict.fromkeys("abc", (0, 100)),
        {"t": (0, 100)},
        vectorized=True,
        minimize=True,
        linear_constraints=[Linear(dict.fromkeys("abc", 1), 100, 100), Linear({"a": 1}, None, 50)],
        tasks=rows,
    )
    agent = PTES(problem, seed=0).learn(2_000)
    assert np.isin(agent.evaluations.tasks, rows).all()
    best = [50, 35, 15] + (rows - 22) * [0, 2, -2]
    np.testing.assert_allclose(answers(agent, rows), best, atol=0.3)


def peak(offset):
    start = np.array([0.3, 0.6, 0.45, 0.7, 0.5, 0.4])

    def fitness(x, t):
        return np.exp(-((x - start - offset - 0.02 * t) ** 2).sum(axis=1) / 0.1**2)

    return Problem(fitness, [(0, 1)] * 6, [(0, 1)], start=start, vectorized=True), start


@pytest.mark.parametrize("given", [False, True])
def test_the_policy_stays_at_a_start_that_the_search_has_not_beaten(given):
    problem, start = peak(0.0)
    agent = PTES(problem, seed=0)
    for task in np.random.default_rng(0).random((150, 1, 1)):
        tasks, solutions = agent.ask(tasks=task) if given else agent.ask()
        agent.tell(tasks, solutions, problem.fitness(solutions, tasks))
    assert problem.fitness(answers(agent, LINE), LINE).mean() < 0.8 * problem.fitness(start, [0.5])
    np.testing.assert_allclose(agent.solve([0.5]), start, atol=1e-6)


def test_the_policy_leaves_a_start_that_the_search_has_beaten():
    problem, start = peak(0.1)
    assert problem.fitness(start, [0.5]) < 0.01
    assert problem.fitness(PTES(problem, seed=0).learn(600).solve(LINE), LINE).mean() > 0.7


def test_it_takes_over_a_policy_and_keeps_it_until_it_has_a_better_one():
    problem = Problem(
        lambda x, t: -((x - 0.2 - 0.5 * t) ** 2).sum(axis=1),
        [(0, 1)] * 3,
        [(0, 1)],
        vectorized=True,
    )
    agent = make_agent("random", problem, seed=0).learn(300)
    policy = agent._search.policy()
    search, restored = (PTESSearch(Domain(problem, 0), agent._history, agent._rng) for _ in "ab")
    search.take_over(policy)
    assert search.policy() is policy
    restored.restore(search.state())
    agent._scheduler.search = restored
    agent.learn(1_000)
    before, after = (problem.fitness(p(LINE), LINE).mean() for p in (policy, restored.policy()))
    assert after > 0.05 * before


def test_an_agent_that_is_made_anew_from_its_log_asks_for_new_tasks():
    rig, rows = Problem(None, [(0, 1)] * 2, [(0, 1)]), np.empty((0, 3))
    for _ in range(30):
        agent = PTES(rig, seed=0)
        agent.tell(rows[:, :1], rows[:, 1:], -((rows[:, 1:] - rows[:, :1]) ** 2).sum(axis=1))
        rows = np.vstack([rows, np.hstack(agent.ask())])
    assert len(np.unique(rows[:, 0])) == 30 and np.ptp(rows[:, 0]) > 0.7


def test_it_warns_if_it_spends_its_budget_on_repeats():
    box = [Integer(0, 5)] * 2
    problem = Problem(lambda x, t: -abs(x - t).sum(axis=1), box, box[:1], vectorized=True)
    with pytest.warns(UserWarning, match="repeated an earlier one"):
        PTES(problem, seed=0).learn(500)


@pytest.mark.parametrize(
    ("module", "constant", "value"),
    [
        (polynomials, "_MAX_DEGREE", 9),
        (polynomials, "_MAX_TERMS", 6),
        (polynomials, "_MAX_BASELINE_TERMS", 3),
        (factors, "_MAX_FULL_DIM", 1),
        (space, "_MAX_MODES", 2),
    ],
)
def test_a_checkpoint_outlasts_a_change_of_constants(module, constant, value, monkeypatch):
    agent = PTES(labelled(), seed=0).learn(601, checkpoint="agent.ptme")
    tasks = agent.evaluations.tasks
    monkeypatch.setattr(module, constant, value)
    loaded = load_agent("agent.ptme", labelled())
    np.testing.assert_array_equal(answers(loaded, tasks), answers(agent, tasks))
    before, after = (answers(each, tasks) for each in (agent, loaded.learn(1_500)))
    assert labelled().fitness(after, tasks).mean() < labelled().fitness(before, tasks).mean()


@pytest.mark.parametrize("problem", [labelled(), disc(start=[0.0, 0.0])], ids=["labels", "limits"])
def test_a_checkpoint_goes_on_exactly(problem, same_evaluations):
    agent = PTES(problem, seed=0).learn(301, checkpoint="agent.ptme")
    same_evaluations(load_agent("agent.ptme", problem).learn(500), agent.learn(500))


def test_a_resolution_gets_a_warning():
    with pytest.warns(UserWarning, match="resolution has no effect"):
        PTES(disc(), resolution=20)


@pytest.mark.parametrize(
    ("radius", "least"),
    [
        (lambda r, t: np.where(r > 0.8, 1.0, 0.8), 0.7),
        (lambda r, t: r + 2 * (t > 0.85), 0.75),
    ],
    ids=["pass or fail", "beside tasks without a feasible solution"],
)
def test_it_keeps_an_awkward_limit(radius, least):
    def fitness(x, t):
        return {**disc().outputs(x, t), "radius": radius(np.hypot(*x.T), t[:, 0])}

    limits = {"objective": "reach", "constraints": {"radius": (None, 0.8)}}
    problem = Problem(fitness, [(-1, 1)] * 2, [(0, 1)], vectorized=True, **limits)
    outputs = problem.outputs(answers(PTES(problem, seed=0).learn(5_000), LINE[:80]), LINE[:80])
    assert (outputs["radius"] <= 0.8).mean() > 0.9 and outputs["reach"].mean() > least
