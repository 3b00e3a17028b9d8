import numpy as np
import pytest

from ptme_gym import PTME, Problem, UsageError, load_agent, make_agent

SEARCHERS = ["ptme", "ptes", "ccmaes", "mtme", "cmaes", "random"]


@pytest.mark.parametrize("name", SEARCHERS)
@pytest.mark.usefixtures("brief_training")
def test_any_batch_size_any_order_missing_results_and_a_file_between(name, line, same_evaluations):
    problem, rng = line(), np.random.default_rng(0)
    agent, reloaded = make_agent(name, problem, seed=0), make_agent(name, problem, seed=0)
    told = 0
    for size in (1, 7, 300, 64, 2):
        tasks, solutions = agent.ask(size)
        np.testing.assert_array_equal(reloaded.ask(size)[1], solutions)
        assert tasks.shape == solutions.shape == (size, 1)
        if size in (1, 64):
            reloaded.save("between.ptme")
            reloaded = load_agent("between.ptme")
        for rows in np.array_split(rng.permutation(size)[: size - size // 10], 2):
            for one in (agent, reloaded):
                one.tell(
                    tasks[rows], solutions[rows], problem.fitness(solutions[rows], tasks[rows])
                )
            told += len(rows)
    assert len(agent.evaluations) == told
    same_evaluations(agent.learn(50), load_agent_on(reloaded, problem).learn(50))


def load_agent_on(agent, problem):
    agent.save("again.ptme")
    return load_agent("again.ptme", problem)


def test_a_warm_start_guides_the_next_proposals(line):
    agent, tasks = PTME(line(), seed=0, n_cells=20), np.linspace(1, 4, 100)[:, None]
    agent.tell(tasks, 2 * tasks, np.zeros(100))
    tasks, solutions = agent.ask(200)
    assert np.median(np.abs(solutions - 2 * tasks)) < 0.4


@pytest.mark.parametrize(
    ("tasks", "solutions", "fitness", "message"),
    [
        ([[2], [3]], [[1], [1]], [0], "one of each"),
        ([[2], [9]], [[1], [1]], [0, 0], "t of the task in row 1 is 9, out of bounds"),
        ([[2], [3]], [[1], [11]], [0, 0], "x of the solution"),
        ([[2], [3]], [[1], [1]], [0, np.nan], "row 1 is NaN"),
    ],
)
def test_a_refused_tell_changes_nothing(tasks, solutions, fitness, message, line):
    agent = PTME(line(), seed=0)
    with pytest.raises(UsageError, match=message):
        agent.tell(tasks, solutions, fitness)
    assert len(agent.evaluations) == 0
    np.testing.assert_array_equal(agent.ask(5), PTME(line(), seed=0).ask(5))


@pytest.mark.parametrize("name", SEARCHERS)
def test_given_tasks_come_back_as_they_are_each_with_its_own_solution(name, line):
    problem, rng = line(), np.random.default_rng(0)
    agent = make_agent(name, problem, seed=0)
    for size in [1] * 40 + [7, 300] * 6:
        given = rng.uniform(1, 4, (size, 1))
        kept = given.copy()
        tasks, solutions = agent.ask(tasks=given)
        assert (tasks == kept).all() and (given == kept).all() and solutions.shape == (size, 1)
        agent.tell(tasks, solutions, problem.fitness(solutions, tasks))
    slow_or_blind = name in ("mtme", "cmaes", "random")
    assert slow_or_blind or np.median(agent.evaluations.fitness[-300:]) > -0.5
    assert agent.ask(3, tasks={"t": 2.5})[0].tolist() == [[2.5]] * 3
    with pytest.raises(UsageError, match="n=3 and 2 tasks"):
        agent.ask(3, tasks=[[2], [3]])


def test_a_rig_learns_from_one_given_task_at_a_time():
    def cost(x, t):
        return (x[:, 0] - 10 * t[:, 0]) ** 2 + (x[:, 1] - t[:, 0]) ** 2

    rig = Problem(None, {"kp": (0, 50), "kd": (0, 5)}, {"mass": (0.5, 4)}, minimize=True)
    agent, masses = make_agent("ptes", rig, seed=0), np.random.default_rng(0).uniform(0.5, 4, 1_000)
    for mass in masses:
        tasks, solutions = agent.ask(tasks=[mass])
        agent.tell(tasks, solutions, cost(solutions, tasks))
    tasks = np.linspace(0.5, 4, 100)[:, None]
    assert cost(agent.solve(tasks), tasks).mean() < 0.3


def test_an_own_optimiser_gets_the_given_tasks_if_it_takes_them(line):
    class Chooser:
        def ask(self, n):
            return np.full((n, 1), 2.0), np.zeros((n, 1))

        def tell(self, tasks, solutions, fitness):
            pass

    class Summer(Chooser):
        total = 0.0

        def ask(self, n, tasks=None):
            self.total += tasks.sum()
            return tasks, np.full((n, 1), self.total)

    with pytest.raises(UsageError, match=r"ask\(self, n, tasks=None\)"):
        make_agent(Chooser(), line()).ask(tasks=[2])
    agent = make_agent(Summer(), line())
    agent.ask(tasks=[2])
    agent.save("agent.ptme")
    assert load_agent("agent.ptme", optimizer=Summer()).ask(tasks=[3])[1] == pytest.approx(5)


@pytest.mark.parametrize("name", [name for name in SEARCHERS if name != "random"])
@pytest.mark.parametrize("before", [0, 500])
def test_one_told_solution_that_beats_all_else_is_searched_around_at_once(name, before):
    best = np.array([0.8, 0.2, 0.7, 0.9, 0.3, 0.15])

    def fitness(x, t):
        return np.maximum(0, 1 - np.linalg.norm(x - best, axis=1) / 0.15)

    agent = make_agent(name, Problem(fitness, [(0, 1)] * 6, [(0, 1)], vectorized=True), seed=0)
    if before:
        agent.learn(before)
    agent.tell([0.5], best + 0.01, 0.8)
    assert (agent.learn(100).evaluations.fitness[-100:] > 0).sum() >= 10


def test_old_rows_outside_the_bounds_can_be_dropped_with_a_count(line):
    agent, rows = PTME(line()), ([[2], [9], [3], [3]], [[1], [1], [-1], [2]], [1, 2, np.nan, 4])
    with pytest.raises(UsageError, match="drop_outside=True"):
        agent.tell(*rows)
    with pytest.warns(UserWarning, match="Dropped 2 of 4 rows"):
        assert agent.tell(*rows, drop_outside=True) == 2
    assert agent.evaluations.fitness.tolist() == [1, 4]
