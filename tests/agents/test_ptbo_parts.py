"""PT-BO's numerical parts, against finite differences, sampling and scipy."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import approx_fprime, minimize

from ptme_gym import PTBO, Choice, Levels, Problem
from ptme_gym.agents.ptbo import sqp
from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.frame import Frame
from ptme_gym.agents.ptbo.grid import Cube, keys
from ptme_gym.agents.ptbo.kernel import Kernel
from ptme_gym.agents.ptbo.process import Process
from ptme_gym.agents.ptbo.readings import held_out, stand_ins
from ptme_gym.agents.ptbo.warps import Warp

RNG = np.random.default_rng(0)
STRETCH = np.eye(4) + 0.2 * RNG.normal(size=(4, 4))


def final_patch(problem, tasks, solutions, outputs):
    agent = PTBO(problem, seed=0)
    agent.tell(tasks, solutions, outputs)
    return next(agent._search.taught().model.patches(np.full((1, tasks.shape[1]), 0.5)))[0]


@pytest.fixture(scope="module")
def sample():
    """A kernel with every term, its inputs, and a curved and a linear output."""
    rng = np.random.default_rng(1)
    sides = {"x": (0, 1), "y": (0, 1), "size": Levels(1, 2, 3), "kind": Choice("a", "b", "c")}
    tasks = rng.random((40, 1))
    solutions = np.c_[rng.random((40, 2)), rng.integers(1, 4, 40), rng.integers(3, size=40)]
    patch = final_patch(Problem(None, sides, [(0, 1)]), tasks, solutions, rng.random(40))
    inputs = replace(Frame(patch.space, patch.data).inputs(patch.data), plates=np.arange(40) // 8)
    inputs.points[:, 4] = np.linspace(1, 0, 40)
    first = Kernel.first(patch.space.layout)
    parameters = first.parameters + 0.2 * rng.normal(size=len(first.parameters))
    values = np.c_[
        np.sin(4 * inputs.points[:, :3]).prod(axis=1), inputs.points[:, :2] @ [1, -2] + 3
    ]
    return (
        Kernel(first.layout, parameters, STRETCH, ("drift", "plates", "noise_slopes")),
        inputs,
        values,
    )


def learnt(kernel, inputs, values):
    process = Process(kernel, inputs, np.zeros(len(inputs)))
    process.learn(values)
    return process


@pytest.mark.parametrize(
    "noises", [np.zeros(40), np.linspace(0.01, 1, 40)], ids=["plain", "hidden"]
)
def test_the_likelihood_has_the_slope_that_it_states(sample, noises):
    kernel, inputs, values = sample

    def loss(parameters):
        return replace(kernel, parameters=parameters).loss(inputs, values[:, 0], noises)

    measured = approx_fprime(kernel.parameters, lambda one: loss(one)[0], 1e-6)
    np.testing.assert_allclose(loss(kernel.parameters)[1], measured, atol=2e-3)


def test_the_stretch_has_the_slope_that_it_states(sample):
    kernel, inputs, values = sample
    process = learnt(*sample)

    def loss(change):
        other = replace(kernel, stretch=STRETCH @ (np.eye(4) + change.reshape(4, 4)))
        return other.loss(inputs, process.residuals(values[:, 0]), np.zeros(40))[0]

    measured = approx_fprime(np.zeros(16), loss, 1e-6).reshape(4, 4)
    np.testing.assert_allclose(process.stretch_slope(0), measured, atol=2e-3)
    assert not process.stretch_slope(1).any()


def test_a_linear_output_is_known_exactly_far_from_the_data(sample):
    far = sample[1][:1]
    far = replace(far, points=far.points + 2 * np.eye(1, far.points.shape[1]))
    means, deviations = learnt(*sample).predict(far, True)
    np.testing.assert_allclose(means[0, 1], sample[2][0, 1] + 2, atol=1e-6)
    assert deviations[0, 1] < 1e-6 < deviations[0, 0]


@pytest.mark.parametrize(
    ("shape", "cost"),
    [
        ("smooth", lambda x, t: np.sin(5 * x[:, 0] + t[:, 0]) * np.cos(4 * x[:, 1])),
        ("bowl", lambda x, t: np.hypot(0.1, np.linalg.norm(x - 0.3 - 0.4 * t, axis=1))),
        ("step", lambda x, t: np.sin(2 * x[:, 1]) - x[:, 0] + (x[:, 0] > 0.6 + 0.3 * t[:, 0])),
    ],
)
def test_each_shape_of_the_cost_is_found_and_has_the_slopes_that_it_states(shape, cost):
    rng = np.random.default_rng(0)
    tasks, solutions = rng.random((120, 1)), rng.random((120, 2))
    problem = Problem(None, [(0, 1)] * 2, [(0, 1)], minimize=True)
    patch = final_patch(problem, tasks, solutions, cost(solutions, tasks))
    assert patch.shape == shape
    task, point = np.array([[0.5]]), np.array([[0.2, 0.4]])
    for caution in (patch.caution(0.0, 0.0), patch.caution(2.0, 0.0)):

        def value(x, caution=caution):
            return np.add(*patch.predict(task, x[None], caution))[0, 0]

        values, slopes, _ = patch.expand(task, point, caution)
        assert values[0, 0] == pytest.approx(value(point[0]), abs=1e-6)
        measured = [(value(point[0] + s) - value(point[0] - s)) / 2e-3 for s in 1e-3 * np.eye(2)]
        np.testing.assert_allclose(slopes[0, 0], measured, atol=0.01)


def test_a_process_has_the_curvature_that_it_states(sample):
    process, here = learnt(*sample), sample[1][:1]
    steps = 1e-5 * np.eye(3, here.points.shape[1])
    up, down = (
        process.expand(replace(here[[0] * 3], points=here.points + one), np.zeros(2)).slopes
        for one in (steps, -steps)
    )
    stated = process.expand(here, np.zeros(2)).curvature(np.array([[1.0, 0.0]]))[0]
    np.testing.assert_allclose(stated, (up - down)[:, 0] / 2e-5, atol=1e-3)


def test_held_out_rows_are_predicted_as_by_a_model_without_them(sample):
    covariance, values = sample[0].covariance(sample[1])[0], sample[2][:, 0]
    used, noises = np.arange(40) % 3 > 0, np.linspace(0.01, 0.1, 40)
    means, variances = held_out(covariance, values, noises, used)
    for row in (3, 4):
        rest = used & (np.arange(40) != row)
        own = covariance[row, rest]
        weights = np.linalg.solve(covariance[rest][:, rest] + np.diag(noises[rest]), own)
        expected = weights @ values[rest], covariance[row, row] - weights @ own
        np.testing.assert_allclose((means[row], variances[row]), expected)


@pytest.mark.parametrize("sides", [[-1, -1, -1, 1, 1, -1], [0, 0, 1, 1, -1, 0]])
def test_stand_ins_agree_with_draws_that_show_the_same_readings(sides):
    points, sides = np.linspace(-1, 1, 6)[:, None], np.array(sides, float)
    covariance, plain = 1 + np.exp(-np.abs(3 * (points - points.T))), sides == 0
    values = np.where(plain, 0.5, 0.0)
    found = stand_ins(covariance, 0.01, values, sides)
    noisy = found.size**2 * (covariance + 0.01 * np.eye(6))
    gain = noisy[:, plain] @ np.linalg.inv(noisy[plain][:, plain])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(6), noisy, 400_000)
    draws += (values - draws)[:, plain] @ gain.T
    draws = draws[(sides * draws >= 0).all(axis=1)]
    used, values, noises = found[:3]
    weights = np.linalg.solve(covariance[used][:, used] + np.diag(noises + 0.01), values)
    np.testing.assert_allclose(covariance[:, used] @ weights, draws.mean(axis=0), atol=0.05)


@pytest.mark.parametrize("floor", [-3.0, 0.0, 2.0])
def test_the_amplitude_of_censored_readings_is_that_of_scipy_s_censored_fit(floor):
    hidden = np.random.default_rng(0).normal(0, 3, 300)
    data = stats.CensoredData.left_censored(hidden.clip(floor), hidden < floor)
    found = stand_ins(1e-9 * np.eye(300), 1.0, hidden.clip(floor), -1.0 * (hidden < floor))
    assert found.size == pytest.approx(stats.norm.fit(data, floc=0)[1], rel=0.02)


def test_the_bowls_jacobian():
    rng = np.random.default_rng(0)
    size = len(Bowl.plain(2, 3).values) + 3 * 4
    bowl = Bowl(2, 3, 0.4 * rng.normal(size=size), np.array([0, 3, 5]))
    tasks, points = rng.random((5, 2)), rng.random((5, 3))

    def costs(values):
        other = replace(bowl, values=values)
        return other.terms(points, other.heads(tasks)).cost

    jacobian = bowl.jacobian(tasks, bowl.terms(points, bowl.heads(tasks)))
    np.testing.assert_allclose(jacobian, approx_fprime(bowl.values, costs, 1e-7), atol=1e-4)


def test_sqp_agrees_with_slsqp_on_balls_that_cut_off_the_optimum():
    goals, centres = RNG.uniform(-0.3, 1.3, (20, 3)), RNG.uniform(0.4, 0.6, (20, 2, 3))

    def expand(rows, x):
        gaps = x[:, None] - np.concatenate([goals[rows, None], centres[rows]], axis=1)
        values = (gaps**2).sum(axis=2) - [0.0, 0.25, 0.25]
        return sqp.Expansion(values, 2 * gaps, lambda w: 2 * w.sum(1)[:, None, None] * np.eye(3))

    found = sqp.minimise(expand, np.full((20, 3), 0.5), np.arange(3), np.full(2, 20.0), 0.1, 12)
    for row, ours in enumerate(found):

        def values(x, row=row):
            return expand([row], x[None]).values[0]

        limits = {"type": "ineq", "fun": lambda x: -values(x)[1:]}
        theirs = minimize(
            lambda x: values(x)[0], [0.5] * 3, bounds=[(0, 1)] * 3, constraints=limits, tol=1e-10
        )
        np.testing.assert_allclose(ours, theirs.x, atol=1e-3)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(-1_000, 1_000), min_size=1, max_size=12))
def test_every_warp_keeps_order_and_sign_and_can_be_undone(numbers):
    values = np.sort(numbers)[:, None] / 1_000
    tries = Warp.tries(values)
    for warp in (tries[index] for index in range(len(tries.centre))):
        warped = warp(values)
        assert (np.diff(warped, axis=0) >= 0).all()
        np.testing.assert_array_equal(np.sign(warped), np.sign(values))
        np.testing.assert_allclose(warp.undo(warped), values, atol=1e-9)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.lists(st.tuples(st.booleans(), st.integers(2, 7)), min_size=1, max_size=4))
def test_a_grid_lists_each_legal_point_once_with_a_key_of_its_own(kinds):
    sides = [Choice(*"abcdefg"[:n]) if is_label else Levels(*range(n)) for is_label, n in kinds]
    bounds = Problem(None, sides, [(0, 1)]).solution_bounds
    points = Cube(bounds.steps, bounds.choices).points
    assert len(np.unique(keys(points))) == np.prod([n for _, n in kinds])
    np.testing.assert_array_equal(keys(points), keys(bounds.to_unit(bounds.from_unit(points))))
