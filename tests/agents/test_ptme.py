import numpy as np
import pytest
from scipy import stats

from ptme_gym import PTME, Problem, evaluate
from ptme_gym.agents.distillation import select_elites
from ptme_gym.agents.ptme.archive import Archive
from ptme_gym.agents.ptme.bandit import TournamentBandit
from ptme_gym.agents.ptme.operators import nearest_random_tasks, sbx
from ptme_gym.agents.ptme.regression import LocalRegression
from ptme_gym.spaces.cells import centroids


@pytest.mark.parametrize(
    ("env", "published", "inference"),
    [("PTMEArchery-v0", 0.9495, 0.998), ("PTMEArm-v0", 0.955, 0.975)],
)
def test_it_reproduces_the_score_of_the_authors_code(env, published, inference):
    scores = evaluate(PTME(env, seed=0).learn(100_000))
    assert scores.mr_qd_score == pytest.approx(published, abs=0.005)
    assert scores.inference_score > inference


def test_it_begins_on_the_centroids_and_keeps_the_best_of_each_cell():
    agent = PTME("PTMEArm-v0", seed=0, n_cells=20, batch_size=1).learn(300)
    record = agent.evaluations
    np.testing.assert_array_equal(record.tasks[:20], centroids(20, 2))
    cells = np.linalg.norm(record.tasks[:, None] - centroids(20, 2), axis=2).argmin(axis=1)
    best = [record.fitness[cells == cell].max() for cell in range(20)]
    np.testing.assert_array_equal(agent._search._archive.fitness, best)


def test_sbx_has_deb_s_spread_and_stays_in_the_cube():
    rng, parents = np.random.default_rng(0), np.ones((5_000, 1))
    spread = np.abs(sbx(0.49 * parents, 0.51 * parents, 10, rng).ravel() - 0.5) / 0.01

    def cdf(beta):
        return np.where(beta <= 1, beta**11 / 2, 1 - beta**-11 / 2)

    assert stats.kstest(spread, cdf).pvalue > 0.01
    children = sbx(0.001 * parents, 0.9 * parents, 10, rng)
    assert (children > 0).all() and (children < 1).all()
    np.testing.assert_array_equal(sbx(parents, parents, 10, rng), parents)


@pytest.mark.parametrize("size", [1, 50])
def test_the_tournament_is_distributed_as_the_plain_one(size):
    rng, targets = np.random.default_rng(0), np.tile([0.1, 0.7], (3_000, 1))
    winners = nearest_random_tasks(targets, [(slice(0, len(targets)), size)], rng)
    fast = np.linalg.norm(winners - targets, axis=1)
    plain = np.linalg.norm(rng.random((3_000, size, 2)) - targets[0], axis=2).min(axis=1)
    assert stats.ks_2samp(fast, plain).pvalue > 0.01


def test_one_pull_at_a_time_is_ucb1():
    bandit, rng = TournamentBandit([1, 5, 10]), np.random.default_rng(0)
    for step in range(300):
        arm = bandit.choose(1).argmax()
        if step >= 3:
            bonus = np.sqrt(2 * np.log(step) / bandit.selected)
            assert arm == np.argmax(bandit.successes / bandit.selected + bonus)
        bandit.update(np.array([arm]), rng.random(1) < [0.1, 0.8, 0.3][arm])
    assert bandit.selected.argmax() == 1


@pytest.mark.parametrize("dim", [1, 2, 3, 8])
def test_regression_is_least_squares_with_an_intercept(dim):
    rng, archive = np.random.default_rng(dim), Archive(40, dim, 3)
    archive.add(np.arange(40), archive.centroids, rng.uniform(0.45, 0.55, (40, 3)), np.zeros(40))
    tasks, regression = rng.random((10, dim)), LocalRegression(archive)
    regression(tasks, 0.0, rng)  # what it keeps of this must give way to the new elites
    some = np.arange(0, 40, 9)
    archive.add(some, archive.centroids[some], rng.uniform(0.45, 0.55, (5, 3)), np.ones(5))
    for task, solution in zip(tasks, regression(tasks, 0.0, rng), strict=True):
        cell = archive.cells_of(task[None])[0]
        cells = [other for other in archive.neighbourhoods[cell] if other >= 0]
        design = np.column_stack([archive.tasks[cells], np.ones(len(cells))])
        model = np.linalg.lstsq(design, archive.solutions[cells])[0]
        assert cell in cells
        np.testing.assert_allclose(solution, np.append(task, 1) @ model, atol=1e-6)


@pytest.mark.parametrize("n_cells", [1, 2, 3, 4])
def test_rank_deficient_neighbourhoods_give_finite_solutions(n_cells):
    agent = PTME("PTMEArm-v0", seed=0, n_cells=n_cells, regression_probability=1).learn(200)
    assert np.isfinite(agent.evaluations.solutions).all()


def test_it_learns_with_20_task_and_100_solution_dimensions():
    problem = Problem(
        lambda x, t: -np.square(x - np.tile(t, 5)).mean(axis=1),
        [(0, 1)] * 100,
        [(0, 1)] * 20,
        vectorized=True,
    )
    fitness = PTME(problem, seed=0).learn(5_000).evaluations.fitness
    assert fitness[-500:].mean() > fitness[:200].mean() + 0.02


def test_elites_leave_out_failures_and_misses():
    tasks = np.array([[0.1], [0.1], [0.1], [0.5], [0.9]])
    assert select_elites(tasks, np.array([2, 2, 1, 0, -np.inf]), 3).tolist() == [1]
    assert select_elites(tasks, np.array([0, 0, 0, 0, -np.inf]), 3).tolist() == [2, 3]
