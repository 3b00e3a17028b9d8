import numpy as np
import pytest

from ptme_gym import PTES, Integer, Log, Problem, UsageError, evaluate, load_agent
from ptme_gym.agents.ptes.pairs import Pairs, twice
from ptme_gym.agents.ptes.parts import Parts
from ptme_gym.agents.ptes.polynomials import Polynomials
from ptme_gym.agents.ptes.ranks import breakthroughs, pair_utilities
from ptme_gym.agents.ptes.relevance import relevance
from ptme_gym.agents.ptes.revisits import Revisits, stragglers
from ptme_gym.agents.ptes.tasks import MAX_GAP, TaskPairs
from ptme_gym.agents.ptes.territory import Territory
from ptme_gym.envs.suite import Jump, Noisy, Sparse, Valley


def unit_problem(fitness, task_dim=2, solution_dim=3):
    return Problem(fitness, [(0, 1)] * solution_dim, [(0, 1)] * task_dim, vectorized=True)


def bowl(solutions, tasks):
    return -((solutions - 0.2 - 0.5 * tasks[:, :1] ** 2) ** 2).sum(axis=1)


def recent(agent, n=200):
    """The median fitness of the latest evaluations, which needs no network."""
    return np.median(agent.evaluations.fitness[-n:])


@pytest.mark.parametrize(
    ("env", "budget", "least"), [("PTMEArchery-v0", 2_000, 0.99), ("PTMEArm-v0", 3_000, 0.975)]
)
def test_it_solves_the_toy_problems_in_few_evaluations(env, budget, least):
    agent = PTES(env, seed=0).learn(budget)
    assert evaluate(agent, env).inference_score > least


def test_scouts_and_duels_find_every_basin_and_the_network_keeps_the_jumps():
    assert evaluate(PTES(Jump(), seed=0).learn(30_000), Jump()).inference_score > 0.95
    stuck = PTES(Jump(), seed=0, scout_share=0).learn(30_000)
    assert stuck.evaluations.fitness[-2_000:].mean() < 0.9


@pytest.mark.parametrize("kind", [Sparse, Noisy, Valley])
def test_it_learns_hard_landscapes(kind):
    assert recent(PTES(kind(), seed=0, scout_share=0).learn(20_000), 1_000) > 0.85


def test_the_scale_and_the_sign_of_the_fitness_do_not_matter():
    for scale, offset in [(1e-9, 0.0), (1e9, -1e9), (1.0, 1e6)]:
        problem = unit_problem(lambda x, t, a=scale, b=offset: a * bowl(x, t) + b)
        seen = PTES(problem, seed=0, scout_share=0).learn(2_000).evaluations
        assert np.median(bowl(seen.solutions, seen.tasks)[-200:]) > -1e-3


def test_the_units_do_not_matter_amid_failures_and_plateaus_either():
    def run(scale):
        def fitness(solutions, tasks):
            terraces = np.floor(5 * bowl(solutions, tasks))
            return np.where(solutions[:, 0] > 0.4, np.nan, scale * terraces)

        with pytest.warns(UserWarning, match="failed"):
            agent = PTES(unit_problem(fitness), seed=0, on_error="skip").learn(1_500)
        return agent.evaluations.solutions

    np.testing.assert_array_equal(run(2.0**-40), run(2.0**40))


def answers(agent, tasks):
    """What the network would be fitted to, in unit cubes."""
    return agent._search.answers(tasks)


def test_easy_tasks_do_not_hide_hard_ones():
    problem = unit_problem(lambda x, t: 3 * np.sin(6 * t[:, 1]) + np.exp(4 * t[:, 0]) * bowl(x, t))
    agent = PTES(problem, seed=0).learn(5_000)
    tasks = np.random.default_rng(0).random((500, 2))
    assert bowl(answers(agent, tasks), tasks).mean() > -2e-3


@pytest.mark.parametrize(("task_dim", "solution_dim"), [(1, 1), (1, 8), (8, 1), (20, 100)])
def test_it_learns_in_any_dimensions(task_dim, solution_dim):
    agent = PTES(unit_problem(bowl, task_dim, solution_dim), seed=0).learn(12_000)
    assert recent(agent) > 0.5 * np.median(agent.evaluations.fitness[:8])


def test_one_solution_dimension_converges_rather_than_oscillates():
    assert recent(PTES(unit_problem(bowl, 1, 1), seed=0, scout_share=0).learn(3_000)) > -1e-6


def test_it_keeps_searching_at_random_while_all_is_flat():
    agent = PTES(unit_problem(lambda x, t: np.zeros(len(x))), seed=0).learn(3_000)
    assert agent.evaluations.solutions[-1_000:].std(axis=0).min() > 0.27


def test_a_huge_penalty_beside_the_optimum_does_not_swamp_the_baseline():
    def cliff(solutions, tasks):
        over = solutions[:, 0] > 0.24 + 0.5 * tasks[:, 0] ** 2
        return np.where(over, -1e9, bowl(solutions, tasks))

    assert recent(PTES(unit_problem(cliff), seed=0, scout_share=0).learn(4_000)) > -3e-3


def test_it_steers_clear_of_failures():
    problem = unit_problem(lambda x, t: np.where(x[:, 1] > 0.75, np.nan, bowl(x, t)))
    with pytest.warns(UserWarning, match="failed"):
        agent = PTES(problem, seed=0, on_error="skip", scout_share=0).learn(3_000)
    assert recent(agent) > -1e-3


@pytest.mark.parametrize("mishap", ["shuffled", "lost", "rounded"])
def test_it_learns_from_untidy_results(mishap):
    rng = np.random.default_rng(0)
    agent = PTES(unit_problem(None), seed=0)
    for _ in range(150):
        tasks, solutions = agent.ask(37)
        rows = rng.permutation(37)[: 18 if mishap == "lost" else 37]
        if mishap == "rounded":  # these come back as evaluations that were never asked for
            solutions = solutions.round(4)
        for part in np.array_split(rows, 2):
            agent.tell(tasks[part], solutions[part], bowl(solutions[part], tasks[part]))
    assert recent(agent) > -3e-3


def test_a_warm_start_saves_the_search_for_a_sparse_target():
    problem, rng = Sparse(), np.random.default_rng(0)
    tasks = rng.random((100, 2))
    solutions = (problem.optimum(tasks) + rng.normal(0, 0.03, (100, 4))).clip(0, 1)
    warm = PTES(problem, seed=0)
    warm.tell(tasks, solutions, problem.fitness(solutions, tasks))
    assert recent(warm.learn(150), 50) > 0.5
    assert recent(PTES(problem, seed=0).learn(150), 50) < 0.2


@pytest.mark.usefixtures("brief_training")
def test_a_saved_agent_goes_on_exactly_amid_scouts_and_duels(same_evaluations):
    agent = PTES(Jump(), seed=2).learn(8_001)
    assert agent._search.diagnostics()["search/duels_won"]
    tasks, solutions = agent.ask(5)
    agent.save("agent.ptme")
    loaded = load_agent("agent.ptme", Jump())
    for each in (agent, loaded):
        each.tell(tasks[:3], solutions[:3], Jump().fitness(solutions[:3], tasks[:3]))
        each.learn(15_000)
    same_evaluations(agent, loaded)


def test_the_settings_switch_their_parts_off():
    agent = PTES(Jump(), seed=0, max_experts=1, scout_share=0).learn(5_000)
    assert agent._search.diagnostics()["search/experts"] == 1
    agent = PTES(Jump(), seed=0, duels=False).learn(10_000)
    assert not agent._search.diagnostics()["search/duels_won"]


def test_a_linear_problem_is_learnt_by_one_expert_with_few_terms():
    slopes = np.random.default_rng(0).normal(0, 0.05, (2, 20))
    problem = unit_problem(lambda x, t: -((x - 0.5 - t @ slopes) ** 2).sum(axis=1), 2, 20)
    agent = PTES(problem, seed=0).learn(4_000)
    assert recent(agent) > -1e-5
    assert agent._search.diagnostics()["search/experts"] == 1
    assert agent._search.diagnostics()["search/terms"] < 10  # of 36


@pytest.mark.usefixtures("brief_training")
def test_hundreds_of_values_that_move_together_are_learnt_together():
    rng = np.random.default_rng(0)
    offset, direction = rng.normal(0, 0.05, 300), rng.normal(0, 0.1, 300)

    def fitness(solutions, tasks):
        best = 0.5 + offset + np.sin(3 * tasks[:, :1] - 2 * tasks[:, 1:]) * direction
        return -((solutions - best) ** 2).mean(axis=1)

    agent = PTES(unit_problem(fitness, 2, 300), seed=0).learn(20_000)
    tasks = rng.random((200, 2))
    assert fitness(agent.solve(tasks), tasks).mean() > 0.1 * fitness(0.5, tasks).mean()
    assert agent._search.diagnostics()["search/terms"] < 8  # of 36


def test_with_many_dimensions_it_opens_near_a_good_middle():
    problem = unit_problem(lambda x, t: -((x - 0.51) ** 2).mean(axis=1), 2, 100)
    assert recent(PTES(problem, seed=0).learn(300), 50) > -2e-3  # random solutions score -0.08


def test_it_refines_a_wiggly_start():
    def wiggle(tasks):
        return 0.5 + 0.3 * np.sin(40 * tasks + np.arange(3))

    def fitness(solutions, tasks):
        return -((solutions - wiggle(tasks) - 0.05) ** 2).sum(axis=1)

    box = [(0, 1)] * 3
    problem = Problem(fitness, box, box[:1], vectorized=True, start=wiggle, start_spread=0.02)
    agent = PTES(problem, seed=0).learn(1_000)
    first = agent.evaluations.solutions[:20] - wiggle(agent.evaluations.tasks[:20])
    assert first.std() == pytest.approx(0.02, rel=0.3)
    assert recent(agent) > -1e-5


def test_it_leaves_a_start_around_which_all_is_flat():
    def fitness(solutions, tasks):
        return np.maximum(0.0, 0.2 - np.linalg.norm(solutions - 0.7, axis=1))

    box = [(0, 1)] * 2
    problem = Problem(fitness, box, box[:1], vectorized=True, start=[0.4, 0.4], start_spread=0.01)
    assert recent(PTES(problem, seed=0).learn(1_500)) > 0.18


def gain_and_stages(seed, **options):
    """On what share of the tasks the gain is within 10%, and the integer right."""

    def misses(solutions, tasks):
        gain, stages = np.log10(solutions[:, 0]), solutions[:, 1]
        return np.abs([gain + 6 - 4 * tasks[:, 0], stages - np.round(2 + 4 * tasks[:, 0])])

    def cost(solutions, tasks):
        return (misses(solutions, tasks) ** 2).sum(axis=0)

    bounds, tasks = [Log(1e-8, 1), Integer(1, 8)], np.linspace(0, 1, 200)[:, None]
    problem = Problem(cost, bounds, [(0, 1)], vectorized=True, minimize=True, **options)
    agent = PTES(problem, seed=seed).learn(3_000)
    solutions = problem.solution_bounds.from_unit(answers(agent, tasks))
    return (misses(solutions, tasks) < np.log10(1.1)).mean(axis=1)


def test_it_tunes_a_gain_beside_an_integer():
    assert (np.median([gain_and_stages(seed) for seed in range(3)], axis=0) > 0.95).all()


def test_it_does_not_stall_on_an_integers_steps():
    assert gain_and_stages(0, start=[1e-4, 1], start_spread=1e-3)[1] > 0.95


def test_the_jumps_of_integers_do_not_drown_the_real_values():
    def errors(solutions, tasks):
        return ((solutions[:, :4] - 0.3 - 0.4 * np.sin(2 * tasks[:, :1] + range(4)) ** 2) ** 2).sum(
            1
        )

    def cost(solutions, tasks):
        return errors(solutions, tasks) + ((solutions[:, 4:] - np.round(2 + 3 * tasks)) ** 2).sum(1)

    bounds, tasks = [(0, 1)] * 4 + [Integer(1, 8)] * 2, np.random.default_rng(0).random((200, 2))
    problem = Problem(cost, bounds, [(0, 1)] * 2, vectorized=True, minimize=True)
    assert np.median(errors(answers(PTES(problem, seed=0).learn(3_000), tasks), tasks)) < 0.0025


@pytest.mark.parametrize("before", [0, 20, 100, 1_000])
def test_a_told_solution_that_beats_all_others_is_searched_around_at_once(before):
    peak = np.array([0.2, 0.8, 0.3, 0.7, 0.9, 0.15])

    def fitness(solutions, tasks):
        decoy = 0.4 - 0.3 * ((solutions - 0.5) ** 2).sum(axis=1)
        return np.maximum(decoy, 1 - np.linalg.norm(solutions - peak, axis=1) / 0.15)

    agent = PTES(unit_problem(fitness, 2, 6), seed=0)
    if before:
        agent.learn(before)
    agent.tell([0.5, 0.5], peak + 0.01, fitness(peak[None] + 0.01, None))
    seen = agent.learn(600).evaluations
    assert (np.linalg.norm(seen.solutions[-600:-450] - peak, axis=1) < 0.15).mean() > 0.15
    assert (seen.fitness[-200:] > 0.7).mean() > 0.25


def test_it_learns_where_the_world_always_deals_the_same_task():
    agent = PTES(unit_problem(None, 1, 1), seed=0)
    for _ in range(300):
        tasks, solutions = agent.ask(tasks=np.full((16, 1), 0.3))
        agent.tell(tasks, solutions, bowl(solutions, tasks))
    assert recent(agent) > -1e-9
    assert agent._search.diagnostics()["search/experts"] < 20


@pytest.mark.parametrize(("solution_dim", "budget"), [(3, 0), (3, 9), (3, 301), (150, 301)])
def test_a_checkpoint_goes_on_exactly_in_every_phase(solution_dim, budget, same_evaluations):
    problem = unit_problem(bowl, 2, solution_dim)
    agent = PTES(problem, seed=0)
    agent.tell([0.5, 0.5], np.full(solution_dim, 0.4), [-1.0])
    tasks, solutions = agent.ask(tasks=[[0.1, 0.2]])
    agent.learn(budget + 1, checkpoint="agent.ptme")
    loaded = load_agent("agent.ptme", problem)
    for each in (agent, loaded):
        each.tell(tasks, solutions, bowl(solutions, tasks))
        each.learn(400)
    same_evaluations(agent, loaded)


@pytest.mark.parametrize(("task_dim", "size"), [(1, 8), (2, 36), (5, 131), (6, 210), (70, 141)])
def test_the_polynomials_are_orthonormal_and_few(task_dim, size):
    terms = Polynomials.for_tasks(task_dim)(
        np.random.default_rng(0).uniform(-1, 1, (20_000, task_dim))
    )
    np.testing.assert_allclose(terms.T @ terms / len(terms), np.eye(size), atol=0.15)


def test_a_new_frame_leaves_an_experts_mean_as_it_was():
    mixture = PTES(unit_problem(bowl), seed=0).learn(300)._search.mixture
    tasks, rows = np.random.default_rng(0).uniform(0.5, 1, (50, 2)), np.zeros(50, int)
    before = mixture.means(rows, tasks), mixture.expected(rows, tasks)
    assert mixture.add(np.array([0.1, 0.1]), np.zeros(3), np.eye(3), level=0.0, volume=0.5)
    assert mixture.experts.radius[0].tolist() == [0.25, 0.5]
    np.testing.assert_allclose(mixture.means(rows, tasks), before[0], atol=1e-10)
    np.testing.assert_allclose(mixture.expected(rows, tasks), before[1], atol=1e-10)


def test_relevance_finds_a_weak_direction_among_noise():
    rng, degrees = np.random.default_rng(0), Polynomials.for_tasks(2).degrees[:21]
    noise, direction = rng.normal(size=(1, 21, 1_000)), np.r_[0, np.ones(20)] / np.sqrt(20)
    assert np.trace(relevance(noise, degrees)[0]) == pytest.approx(1, abs=0.01)
    passed = relevance(noise + 3 * direction[:, None] * rng.normal(size=1_000), degrees)[0]
    assert np.trace(passed) == pytest.approx(2, abs=0.2) and direction @ passed @ direction > 0.8


def test_a_rare_large_gain_outweighs_many_small_ones():
    fitness = np.column_stack([np.linspace(0.1, 0.2, 20), np.zeros(20)])[None]
    fitness[0, 0] = 0.0, 10.0
    pull, _ = pair_utilities(fitness, fitness, np.ones((1, 20), bool))
    assert pull.sum() < 0 < pull[0, 1:].min()


def test_neither_a_disaster_nor_the_scale_of_a_task_makes_a_breakthrough():
    rng, real = np.random.default_rng(0), np.ones((1, 40), bool)
    fitness = rng.uniform(0.5, 2.0, (1, 40, 1)) * rng.uniform(0.9, 1.0, (1, 40, 2))
    fitness[0, 0] = -1e9, np.median(fitness)
    assert (breakthroughs(fitness, real) == 1).all()


def test_a_breakthrough_earns_a_few_visits_near_its_task():
    rng, revisits = np.random.default_rng(0), Revisits(2, 20, Parts())
    pairs = Pairs.new(
        np.zeros(20, int), twice(rng.random((20, 2))), np.zeros((20, 0)), np.zeros((20, 3))
    )
    pairs.fitness[:] = 0.01 * rng.random((20, 2))
    revisits.learn(pairs)
    assert not len(revisits.draw(100, rng))
    pairs.tasks[7], pairs.fitness[7, 0] = [0.0, 0.6], 10.0
    for row in range(20):  # told one by one, as a rig does
        revisits.learn(pairs.take(np.array([row])))
    visits = revisits.draw(100, rng)
    assert len(visits) == 5 and (visits >= 0).all() and np.abs(visits - [0.0, 0.6]).max() < 0.2
    assert not len(revisits.draw(100, rng))


def test_a_straggler_is_far_behind_and_can_still_gain():
    fitness = -np.random.default_rng(0).random((40, 2))
    fitness[3] = -100.0, -110.0
    fitness[4] = -100.0, -100.1  # a hard task
    fitness[5] = -100.0, -0.5  # a step over a cliff
    assert np.flatnonzero(stragglers(fitness)).tolist() == [3]


@pytest.mark.parametrize("seed", range(3))
def test_the_few_tasks_that_cost_most_are_not_left_behind(seed):
    rng = np.random.default_rng(0)
    waves, tasks = rng.normal(0, 2, (2, 5)), rng.random((1_000, 2))

    def fitness(solutions, tasks):
        best = 0.5 + 0.25 * np.sin((tasks - 0.5) @ waves + np.arange(5))
        return -((solutions - best) ** 2) @ [1, 2, 4, 8, 16] * np.exp(8 * tasks.prod(axis=1))

    solutions = PTES(unit_problem(fitness, solution_dim=5), seed=seed).learn(10_000).solve(tasks)
    assert fitness(solutions, tasks).mean() > -0.03


@pytest.mark.parametrize(
    "setting", [{"max_experts": 0}, {"scout_share": 1}, {"duels": "no"}, {"task_sequence": "grid"}]
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(UsageError, match=next(iter(setting))):
        PTES(Jump(), **setting)


def test_task_pairs_are_close_and_together_fill_every_cell_once():
    sequence = TaskPairs(2, seed=0, sobol=True)
    pairs = np.concatenate([sequence.draw(n) for n in (1, 5_000, 11_383)])
    assert np.abs(pairs[:, 0] - pairs[:, 1]).max() <= MAX_GAP
    second_block = pairs[8_192:].reshape(-1, 2)  # in the first, the gaps are still opening
    assert len(np.unique((second_block * 128).astype(int) @ [128, 1])) == 128**2


def test_territory_changes_hands_by_halves_and_by_cells():
    tasks = np.random.default_rng(0).random((20_000, 2))
    territory = Territory.whole(2)
    territory.split(0, heir=1)
    np.testing.assert_array_equal(territory.owners(tasks), tasks[:, 0] >= 0.5)
    for owner, volume in [(2, 1 / 256), (3, 1 / 16)]:
        territory.claim(np.array([[0.1, 0.1]]), np.array([owner]), np.array([volume]))
        assert (territory.owners(tasks) == owner).mean() == pytest.approx(volume, rel=0.3)
    assert 2 not in territory.key


def test_a_pair_pulls_towards_its_better_half_and_a_tie_pulls_nowhere():
    fitness = np.array([[[3.0, 1.0], [10.0, 11.0], [5.0, 5.0], [3.0, 1.0]]])
    pull, spread = pair_utilities(fitness, fitness, np.array([[True, True, True, False]]))
    assert pull[0, 0] > -pull[0, 1] > 0 and not pull[0, 2:].any()
    assert spread[0, 1] > spread[0, 2] > spread[0, 0] and spread.sum() == pytest.approx(0)
