import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from ptme_gym import PTME, evaluate, make_agent
from ptme_gym.harness.statistics import differences, seeds_needed, summarize
from ptme_gym.scores.coverage import qd_scores
from ptme_gym.spaces import cells
from ptme_gym.spaces.tasks import spread_tasks


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_grid_scores_equal_a_plain_loop(dim):
    rng = np.random.default_rng(dim)
    tasks, scores = np.vstack([rng.random((200, dim)), np.ones(dim)]), rng.uniform(-0.2, 1, 201)
    expected = []
    for side in sorted({int(side) for side in np.logspace(0, 5 / dim, 50)}):
        best = {}
        for task, score in zip(tasks, scores, strict=True):
            cell = tuple(min(int(value * side), side - 1) for value in task)
            best[cell] = max(best.get(cell, 0), score)
        expected.append(sum(best.values()) / side**dim)
    np.testing.assert_allclose(qd_scores(tasks, scores)[1], expected)


def test_perfect_solutions_on_random_tasks_reach_the_known_ceiling():
    sizes, scores = qd_scores(np.random.default_rng(0).random((100_000, 2)), np.ones(100_000))
    assert len(sizes) == 39 and scores.mean() == pytest.approx(0.971, abs=0.001)


def test_cvt_scores_follow_the_chance_that_a_cell_is_hit():
    sizes, scores = qd_scores(np.random.default_rng(0).random((5_000, 1)), np.ones(5_000), "cvt")
    assert (len(sizes), sizes[-1]) == (50, 100_000)
    np.testing.assert_allclose(scores, 1 - (1 - 1 / sizes) ** 5_000, atol=0.02)


@pytest.mark.parametrize(("n_centres", "dim"), [(50, 2), (2_000, 3), (2_000, 20)])
def test_nearest_is_the_nearest(n_centres, dim):
    rng = np.random.default_rng(0)
    centres, points = rng.random((n_centres, dim)), rng.random((300, dim))
    np.testing.assert_array_equal(cells.nearest(centres, points), cdist(points, centres).argmin(1))


def test_centroids_are_even_cached_and_survive_a_damaged_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("PTME_GYM_CACHE", str(tmp_path))
    compute = cells.centroids.__wrapped__
    points = compute(1_000, 2)
    sizes = np.bincount(cells.nearest(points, spread_tasks(100_000, 2)))
    assert sizes.std() / sizes.mean() < 0.33  # random centres give 0.53
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:100])
    np.testing.assert_array_equal(compute(1_000, 2), points)
    monkeypatch.setattr(cells, "_lloyd", None)
    np.testing.assert_array_equal(compute(1_000, 2), points)


@pytest.mark.usefixtures("brief_training")
def test_scores_do_not_depend_on_the_sign_or_scale_of_the_fitness(line):
    problems = (line(), line(lambda v, *_: 1e6 * v - 1e8), line(lambda v, *_: 3 - v, minimize=True))
    scores = [evaluate(PTME(problem, seed=0, n_cells=20).learn(1_000)) for problem in problems]
    for other in scores[1:]:
        assert other.inference_score == pytest.approx(scores[0].inference_score)
        assert other.mr_qd_score == pytest.approx(scores[0].mr_qd_score)
    assert scores[2].mean_fitness == pytest.approx(3 - scores[0].mean_fitness)


def test_a_bare_model_is_scored_on_evenly_spread_tasks(line):
    class Middle:
        def predict(self, observations, deterministic):
            return np.zeros((len(observations), 1)), None

    scores = evaluate(Middle(), line(fitness_bounds=(-3, 0)), n_test_tasks=10_000)
    assert scores.mr_qd_score is None
    assert (scores.inference_score, scores.mean_fitness) == pytest.approx((0.5, -1.5), abs=1e-3)


def test_testing_spends_no_budget(line):
    agent = make_agent("random", line(), seed=0).learn(10)
    assert evaluate(agent) == evaluate(agent) and len(agent.evaluations) == 10


def test_statistics_agree_with_scipy():
    rng = np.random.default_rng(0)
    scores = {name: rng.normal(mean, 1, 12) for name, mean in zip("abc", (0, 0.3, 3), strict=True)}
    for (first, second), test in differences(scores).items():
        p = stats.mannwhitneyu(scores[first], scores[second], alternative="two-sided").pvalue
        assert test.p == pytest.approx(min(1, 3 * p)) and test.significant == (
            "c" in first + second
        )
    summary = summarize(scores["a"])
    assert summary.iqm == pytest.approx(np.sort(scores["a"])[3:9].mean())
    assert summary.quartiles == pytest.approx(tuple(stats.scoreatpercentile(scores["a"], [25, 75])))


@pytest.mark.filterwarnings("ignore:Precision loss")
def test_the_interval_ends_where_scipy_s_trimmed_t_test_turns():
    scores = np.random.default_rng(0).normal(size=9)
    for end in summarize(scores).interval:
        test = stats.ttest_ind(scores, np.full(9, end), equal_var=False, trim=0.25)
        assert test.pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("seeds", [2, 3, 4, 6, 20])
def test_the_interval_holds_the_true_value_as_often_as_it_says(seeds):
    samples = np.random.default_rng(0).normal(size=(300, seeds))
    intervals = np.array([summarize(sample).interval for sample in samples])
    assert 0.9 <= (intervals.prod(axis=1) <= 0).mean() <= 0.99


def test_too_few_seeds_are_never_significant():
    assert [seeds_needed(n) for n in (2, 4, 5)] == [4, 5, 6]
    test = differences({"a": np.zeros(3), "b": np.ones(3)})["a", "b"]
    assert not test.enough_seeds and not test.significant
    assert differences({"a": np.ones(9), "b": np.ones(9)})["a", "b"].p == 1


@pytest.mark.usefixtures("brief_training")
def test_evaluate_announces_the_calls_that_nobody_asked_for(line, capsys):
    calls = []
    agent = PTME(line(lambda value, *_: calls.append(1) or value), seed=0).learn(10)
    for count, cost, announced in ((20, 276, True), (20, 20, False), (None, 64, True)):
        calls.clear()
        evaluate(agent, n_test_tasks=count)
        assert len(calls) == cost
        assert (f"takes {cost} evaluations" in capsys.readouterr().err) == announced
