from dataclasses import replace

import numpy as np
import pytest

from ptme_gym import Problem
from ptme_gym.agents.ptbo import waves
from ptme_gym.agents.ptbo.acquisition import _LIMIT_WEIGHT, Aims, acquisition, minimise
from ptme_gym.agents.ptbo.bowl import Bowl
from ptme_gym.agents.ptbo.bowl_fit import first_guess, improve
from ptme_gym.agents.ptbo.data import Data
from ptme_gym.agents.ptbo.fitting import refit
from ptme_gym.agents.ptbo.kernel import Kernel
from ptme_gym.agents.ptbo.model import Model, Posterior
from ptme_gym.agents.ptbo.parts import Parts
from ptme_gym.agents.ptbo.region import Region
from ptme_gym.agents.ptbo.warps import RECIPES, Warp
from ptme_gym.agents.search import Batch, Domain

ALL = Parts()


def differences(function, values, step=1e-6):
    """The derivatives by the last axis of ``values``, as the last axis."""
    steps = step * np.eye(values.shape[-1])
    return np.stack([function(values + s) - function(values - s) for s in steps], -1) / (2 * step)


def data_of(tasks, points, fitness, constraints=None):
    constraints = np.empty((len(tasks), 0)) if constraints is None else constraints
    known = Batch(tasks, points, fitness=fitness, objective=fitness, constraints=constraints)
    return Data.of(known, points, len(known))


def model_of(tasks, points, costs, constraints=None):
    data = data_of(tasks, points, -costs, constraints)
    return Model(refit(None, data, ALL, np.random.default_rng(0)), data, ALL)


def test_the_bowls_jacobian():
    rng = np.random.default_rng(0)
    size = len(Bowl.plain(2, 3).values) + 3 * 4
    bowl = Bowl(2, 3, 0.4 * rng.normal(size=size), np.array([0, 3, 5]))
    tasks, points = rng.random((5, 2)), rng.random((5, 3))

    def costs(values):
        other = replace(bowl, values=values)
        return other.terms(points, other.heads(tasks)).cost

    heads = bowl.heads(tasks)
    jacobian = bowl.jacobian(tasks, bowl.terms(points, heads))
    np.testing.assert_allclose(jacobian, differences(costs, bowl.values), atol=1e-6)


def test_the_gradient_of_the_kernels_loss():
    rng = np.random.default_rng(0)
    inputs, guide = rng.random((30, 5)), rng.random(30)
    values = np.sin(4 * inputs).sum(axis=1) + 0.5 * guide
    settings = Kernel.first(3, 2, ALL, rng).settings + 0.3 * rng.normal(size=13)
    expected = differences(lambda s: Kernel(3, 2, s).loss(inputs, values, guide)[0], settings)
    slope = Kernel(3, 2, settings).loss(inputs, values, guide)[1]
    np.testing.assert_allclose(slope, expected, atol=1e-5)


def test_the_slope_of_the_acquisition_function():
    rng = np.random.default_rng(0)
    tasks, points = rng.random((2, 80, 2))
    costs = ((points - tasks) ** 2).sum(axis=1) + 0.02 * rng.normal(size=80)
    model = model_of(tasks, points, np.where(points[:, 0] > 0.7, np.inf, costs), points - 0.4)
    assert model.best.guided
    posterior, at = Posterior(model, model.best, tasks[:8]), rng.random((8, 2))
    assert posterior.risk(at, 0.0)[0].any()
    for aims in (Aims.best(8, -1.0), Aims.best(8, 0.5, safe=True)):

        def values(points, aims=aims):
            value, _, limits = acquisition(posterior, points, aims)
            pasts = np.array([past for past, _ in limits])
            return np.vstack([value - _LIMIT_WEIGHT * pasts.clip(0).sum(axis=0), pasts])

        _, slope, limits = acquisition(posterior, at, aims)
        slopes = [slope, *(normal for _, normal in limits)]
        np.testing.assert_allclose(slopes, differences(values, at, 1e-5), atol=1e-3)


def test_a_hard_task_has_elites_of_its_own():
    tasks, points = np.random.default_rng(0).random((2, 400, 1))
    costs = np.abs(points - 0.5)[:, 0] + 100 * (tasks[:, 0] > 0.5)
    rows = data_of(tasks, points, -costs).elites(np.array([[0.9]]))[0]
    assert np.abs(tasks[rows] - 0.9).max() < 0.1 and np.abs(points[rows] - 0.5).max() < 0.2
    assert (np.diff(costs[rows]) >= 0).all()


def test_a_trust_region_holds_a_search_near_the_best_known_point():
    rng = np.random.default_rng(0)
    tasks, points = rng.random((60, 1)), 0.5 + 0.02 * rng.normal(size=(60, 8))
    model = model_of(tasks, points, points.sum(axis=1))
    region = Region.of(Domain(Problem(None, [(0, 1)] * 8, [(0, 1)]), 0), tasks[:1])

    def found(reach):
        aims = Aims(-np.ones(1), np.zeros(1, bool), np.array([reach]))
        return minimise(model, model.plain, region, aims, np.random.default_rng(0))

    near, far = (np.abs(found(reach) - found(0.0)).max() for reach in (0.01, 0.1))
    assert 0 < near < 0.01 and far == pytest.approx(10 * near)


def test_the_bowl_finds_a_wavy_floor_and_steps_aside_where_there_is_none():
    rng = np.random.default_rng(0)
    tasks, points = rng.random((2, 150, 2))
    floor = 0.5 + 0.3 * np.sin(tasks * [11, 4])
    model = model_of(tasks, points, ((points - floor) ** 2).sum(axis=1))
    assert model.fit.bowl_helps
    assert np.abs(model.centres(tasks) - floor).max() < 1e-3
    assert not model_of(tasks, points, np.sin(9 * points + tasks).sum(axis=1)).fit.bowl_helps


def test_a_wave_that_only_looks_spare_is_not_dropped(monkeypatch):
    rng = np.random.default_rng(0)
    tasks = rng.random((300, 1))
    centres = 0.5 + 0.2 * np.sin(9 * tasks)
    points = rng.random((300, 1))
    data = data_of(tasks, points, -((points - centres)[:, 0] ** 2) + rng.normal(0, 1e-3, 300))
    fit = improve(first_guess(data), data, 12, ALL, rng)
    monkeypatch.setattr(waves, "_needed", lambda bowl, root: np.zeros(len(bowl.owners), bool))
    assert improve(fit, data, 2, ALL, rng).rank_error(data) < 1.25 * fit.rank_error(data)
    assert improve(fit, data, 2, Parts("careful_pruning"), rng).rank_error(
        data
    ) > 5 * fit.rank_error(data)


def test_penalties_are_set_apart_but_dear_tasks_are_not():
    rng = np.random.default_rng(0)
    tasks, points = rng.random((2, 100, 1))
    costs, outside = rng.random(100), points[:, 0] > 0.4
    data = data_of(tasks, points, -(costs + 1e6 * outside * (1 + points[:, 0])))
    np.testing.assert_array_equal(data.failed[:, :1], points[outside])
    np.testing.assert_allclose(data.zero + data.unit * data.costs, costs[~outside])
    assert len(data_of(tasks, points, -(costs + 1e6 * (tasks[:, 0] > 0.4)))) == 100
    converged = np.concatenate([1e-12 * costs[:50], 1e-3 + costs[50:]])
    assert len(data_of(tasks, points, -converged)) == 100


def test_warps_keep_the_ends_and_can_be_undone():
    costs = np.linspace(0, 1, 50) ** 6
    for warp in (Warp.of(recipe, costs) for recipe in RECIPES):
        assert warp(costs[[0, -1]]) == pytest.approx([0, 1])
        np.testing.assert_allclose(warp.undo(warp(costs)), costs, atol=1e-12)
