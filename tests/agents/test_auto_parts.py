"""Auto's numerical parts, against finite differences and scipy."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime, minimize

from ptme_gym.agents.auto import sqp, stretch, warps
from ptme_gym.agents.auto.failures import stand_ins
from ptme_gym.agents.auto.kernel import Kernel, detrended, held_out
from ptme_gym.agents.auto.process import Process
from ptme_gym.agents.auto.solver import Solver

RNG = np.random.default_rng(0)
POINTS = RNG.random((40, 3)) - 0.5
VALUES = np.column_stack([np.sin(4 * POINTS).prod(axis=1), POINTS @ [1.0, -2.0, 0.5] + 3])
STRETCH = np.array([[1.0, 0.3, 0.0], [-0.2, 0.6, 0.1], [0.4, 0.0, 1.5]])
KERNEL = Kernel(Kernel.first(3).parameters + 0.2 * RNG.normal(size=16), STRETCH, 1)


def ridge(points):
    return points[:, 2:] ** 2 * [1.0, -1.0, 0.0]


def process():
    made = Process(KERNEL, POINTS, ridge, 2)
    made.learn(VALUES, 1.0)
    return made


def test_the_likelihood_has_the_slope_that_it_states():
    def surprise(parameters):
        return Kernel(parameters, STRETCH, 1).surprise(POINTS, ridge(POINTS), VALUES[:, 0])

    measured = approx_fprime(KERNEL.parameters, lambda one: surprise(one)[0], 1e-6)
    np.testing.assert_allclose(surprise(KERNEL.parameters)[1], measured, atol=2e-3)


def test_a_hidden_output_s_likelihood_has_the_slope_that_it_states():
    def surprise(parameters):
        noises = np.linspace(0.01, 1, len(POINTS))
        return Kernel(parameters, STRETCH, 1).surprise(POINTS, ridge(POINTS), VALUES[:, 0], noises)

    measured = approx_fprime(KERNEL.parameters, lambda one: surprise(one)[0], 1e-6)
    np.testing.assert_allclose(surprise(KERNEL.parameters)[1], measured, atol=2e-3)


def test_the_stretch_has_the_slope_that_it_states():
    def surprise(change):
        kernel = KERNEL._replace(stretch=STRETCH @ (np.eye(3) + change.reshape(3, 3)))
        return kernel.surprise(POINTS, ridge(POINTS), detrended(POINTS, VALUES[:, 0])[1])[0]

    measured = approx_fprime(np.zeros(9), surprise, 1e-6).reshape(3, 3)
    np.testing.assert_allclose(process().stretch_slope(VALUES[:, 0]), measured, atol=2e-3)
    assert not process().stretch_slope(VALUES[:, 1]).any()


def test_an_output_that_is_predicted_almost_exactly_leaves_the_stretch_alone():
    points, kernel = np.random.default_rng(2).random((200, 2)) - 0.5, Kernel.first(2)
    kernel.parameters[0] = -20.0
    made = Process(kernel, points, np.zeros_like, 1)
    assert not made.stretch_slope((points**2).sum(axis=1)).any()
    assert made.stretch_slope(np.sin(30 * points[:, 0])).any()


def test_the_stretch_finds_an_oblique_direction_that_no_output_depends_on():
    rng, kernel, idle = np.random.default_rng(1), Kernel.first(4), np.array([1, -1, 1, -1]) / 2
    mixing = (np.eye(4) - np.outer(idle, idle)) @ rng.normal(size=(4, 3))
    for _ in range(20):
        points = rng.random((60, 4)) - 0.5
        made = Process(kernel, points, np.zeros_like, 3)
        slopes = [made.stretch_slope(values) for values in np.cos(3 * points @ mixing).T]
        kernel = kernel._replace(stretch=stretch.improved(kernel.stretch, slopes, 1.0))
    directions, lengths, _ = np.linalg.svd(kernel.stretch)
    assert abs(directions[:, -1] @ idle) > 0.99
    assert lengths[-1] < lengths[0] / 4
    np.testing.assert_allclose(lengths.prod(), 1.0)


def test_held_out_rows_are_predicted_as_by_a_model_without_them():
    covariance = KERNEL.covariance(POINTS, POINTS)[0]
    used, noises = np.arange(40) % 3 > 0, np.linspace(0.01, 0.1, 40)
    means, variances = held_out(covariance, VALUES[:, 0], noises, used)
    for row in (3, 4):
        rest = used & (np.arange(40) != row)
        own = covariance[row, rest]
        weights = np.linalg.solve(covariance[rest][:, rest] + np.diag(noises[rest]), own)
        expected = weights @ VALUES[rest, 0], covariance[row, row] - weights @ own
        np.testing.assert_allclose((means[row], variances[row]), expected)


def test_the_hidden_output_agrees_with_draws_that_show_the_same_sides():
    points, failed = np.linspace(-1, 1, 6)[:, None], np.array([0, 0, 0, 1, 1, 0], bool)
    covariance, rng = Kernel.first(1).covariance(points, 3 * points)[0], np.random.default_rng(0)
    draws = rng.multivariate_normal(np.zeros(6), covariance, 400_000)
    draws = draws[((draws + 0.1 * rng.normal(size=draws.shape) > 0) == failed).all(axis=1)]
    used, values, noises = stand_ins(covariance, 0.01, failed)
    weights = np.linalg.solve(covariance[used][:, used] + np.diag(noises + 0.01), values)
    np.testing.assert_allclose(covariance[:, used] @ weights, draws.mean(axis=0), atol=0.05)


def test_a_process_has_the_derivatives_that_it_states():
    model, point, steps = process(), np.array([[0.1, -0.2, 0.3]]), 1e-5 * np.eye(3)[:2]
    for caution in (np.array([2.0, 2.0]), np.zeros(2)):
        here, up, down = (model.expand(point + s, caution) for s in (0, steps, -steps))
        np.testing.assert_allclose(
            here.values, model.mean(point) + caution * model.deviation(point)
        )
        np.testing.assert_allclose(here.slopes[0].T, (up.values - down.values) / 2e-5, atol=1e-5)
    bends = (up.slopes - down.slopes)[:, 0] / 2e-5
    np.testing.assert_allclose(here.curvature(np.array([[1.0, 0.0]]))[0], bends, atol=1e-4)


def test_a_linear_output_is_known_exactly_far_from_the_data():
    far = np.array([[2.0, -2.0, 1.0]])
    np.testing.assert_allclose(process().mean(far)[0, 1], 9.5, atol=1e-6)
    assert process().deviation(far)[0, 1] < 1e-6 < process().deviation(far)[0, 0]


def test_a_promised_cost_does_not_outweigh_a_failure_whose_model_has_levelled_off():
    def predict(_, solutions, caution=None):
        x = solutions[:, 0]
        return np.column_stack([-x, 0.01 * np.tanh(100 * (x - 0.3))])

    domain = SimpleNamespace(solution_dim=1, choices=[], steps=np.zeros(1))
    patch = SimpleNamespace(predict=predict, can_fail=True)
    solver, starts = Solver(domain, patch, np.zeros(2), np.empty(0, int)), [[[0.1], [0.29], [0.9]]]
    assert solver.promise(np.zeros((1, 1)), np.array(starts)).argmin() == 1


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
    for bend in warps.bends(values):
        warped = warps.warp(values, bend)
        assert (np.diff(warped, axis=0) >= 0).all()
        np.testing.assert_array_equal(np.sign(warped), np.sign(values))
        np.testing.assert_allclose(warps.unwarp(warped, bend), values, atol=1e-9)
