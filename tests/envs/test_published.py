import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

from ptme_gym import UsageError, make_agent
from ptme_gym.envs import SETS
from ptme_gym.envs.published import Gate, Hartmann, Large, QuadraticProgram

#: The costs at `unit_points`, from a separate implementation that agrees with the sources' code.
COSTS = {
    "Branin": [24.1299644136, 5.64645767845, 28.0570525419],
    "Hartmann": [-0.505314991702, -0.204272373194, -0.339499499107],
    "Sphere": [14.7125722326, 10.9418682802, 15.7249219492],
    "WavySphere": [1.915456, 8.25430159656, 3.81045688768],
    "Ackley": [6.70356088886, 7.69847229595, 8.21971734917],
    "Rastrigin": [441.689017938, 313.959953495, 435.701557778],
    "LinearSphere": [70.2061295635, 289.119530952, 361.618091579],
    "Rosenbrock": [29620.0661156, 1121703.34754, 1170208.05777],
    "Gate": [-100.00002734, 0.0, -99.8364631078],
    "QuadraticProgram": [0.0, 9816.92370918, 4039.52809505],
    "Large": [0.0111505077656, 0.0415862391229, 0.0575284285945],
}


def make(name):
    return gym.make(f"PTME{name}-v0").unwrapped.problem


def unit_points(dx, dt):
    solutions = [
        np.full(dx, 0.5),
        np.linspace(0.2, 0.7, dx),
        0.5 + 0.3 * np.cos(np.r_[:dx] * 2 + 1),
    ]
    tasks = [np.full(dt, 0.5), np.linspace(0.9, 0.1, dt), np.linspace(0.3, 0.6, dt)]
    return np.array(solutions), np.array(tasks)


def sample(problem, n):
    rng = np.random.default_rng(0)
    boxes = problem.solution_bounds, problem.task_bounds
    return [box.from_unit(rng.random((n, len(box)))) for box in boxes]


def test_the_sets_name_their_problems():
    assert SETS["published"] == tuple(f"PTME{name}-v0" for name in COSTS)
    assert len(SETS["suite"]) == 6 and "PTMEJump-v0" in SETS["suite"]


@pytest.mark.parametrize("name", COSTS)
def test_the_cost_is_the_source_s(name):
    problem = make(name)
    x, t = unit_points(len(problem.solution_bounds), len(problem.task_bounds))
    costs = problem.fitness(problem.solution_bounds.from_unit(x), problem.task_bounds.from_unit(t))
    assert problem.minimize
    np.testing.assert_allclose(costs, COSTS[name], rtol=1e-10, atol=1e-10)


def test_the_textbook_minima_of_branin_and_hartmann():
    assert make("Branin").best_fitness([np.pi]) == pytest.approx(0.397887, abs=1e-6)
    task = [0.20169, 0.150011, 0.476874, 0.275332]
    assert Hartmann().best_fitness(task) == pytest.approx(-3.32237, abs=1e-5)
    np.testing.assert_allclose(Hartmann().optimum(task), [0.311652, 0.6573], atol=1e-4)


def test_the_same_flight_passes_one_gate_and_hits_the_wall_beside_another():
    gains = [3, -1, -8, 8, -3, -6, 3, 8, -4, 0, 4, -8, 2, 0]
    assert Gate().fitness(gains, [1.0, 0.5]) == pytest.approx(-106.4843573901742)
    assert Gate().fitness(gains, [-3.0, 0.5]) > -101


@pytest.mark.parametrize("name", COSTS)
def test_the_cost_does_not_depend_on_the_batch(name):
    problem = make(name)
    solutions, tasks = sample(problem, 30)
    singly = [problem.fitness(x, t) for x, t in zip(solutions, tasks, strict=True)]
    np.testing.assert_array_equal(problem.fitness(solutions, tasks), singly)


@pytest.mark.parametrize("name", [name for name in COSTS if name != "Gate"])
def test_nothing_near_or_far_beats_the_optimum(name):
    problem = make(name)
    solutions, tasks = sample(problem, 300)
    best, optimum = problem.best_fitness(tasks), problem.optimum(tasks)
    for share in (1e-3, 0.03, 1.0):
        assert (problem.fitness(optimum + share * (solutions - optimum), tasks) >= best).all()
    if name not in ("Branin", "Hartmann", "QuadraticProgram"):
        np.testing.assert_allclose(best, 0, atol=1e-12)


def test_no_point_of_a_grid_beats_hartmann_s_optimum():
    problem, side = Hartmann(), np.linspace(0, 1, 61)
    grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    for task in sample(problem, 100)[1]:
        on_grid = problem.fitness(grid, np.tile(task, (len(grid), 1))).min()
        assert on_grid * 1.01 < problem.best_fitness(task) <= on_grid


def test_the_quadratic_program_s_optimum_is_the_published_one():
    problem = QuadraticProgram()
    tasks = sample(problem, 200)[1]
    assert problem.best_fitness(tasks).mean() == pytest.approx(-27.26, abs=0.05)
    task = tasks[0]
    polished = minimize(problem.fitness, problem.optimum(task), (task,), options={"maxiter": 3})
    assert polished.fun > problem.best_fitness(task) - 1e-8


@pytest.mark.parametrize("name", ["Archery", "Arm", "Sparse", "Valley"])
def test_the_best_fitness_of_our_other_problems_can_be_reached(name):
    problem = make(name)
    solutions, tasks = sample(problem, 50_000)
    if hasattr(problem, "optimum"):
        solutions = problem.optimum(np.tile(tasks[0], (len(tasks), 1)))
    reached = problem.fitness(solutions, np.tile(tasks[0], (len(tasks), 1))).max()
    assert reached - 1e-3 <= problem.best_fitness(tasks[0]) <= reached + 0.03
    assert problem.best_fitness(tasks[:3]).shape == (3,)


def test_the_quadratic_program_starts_at_the_centre():
    solutions = make_agent("ptme", QuadraticProgram(), seed=0).ask(100)[1]
    assert abs(solutions.mean()) < 0.01 and solutions.std() == pytest.approx(0.01 * 20, rel=0.05)


def test_large_takes_any_size():
    assert gym.make("PTMELarge-v0", solution_dim=1_000).action_space.shape == (1_000,)
    with pytest.raises(UsageError, match="solution_dim"):
        Large(0)
