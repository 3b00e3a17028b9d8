"""Archery and Arm against outside values.

The fitness in reference/ was computed by the functions that Anne and Mouret published with their
paper. Arm's bounds are ones on which CMA-ES and a coordinate search agree to 1e-4.
"""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

from ptme_gym.envs.archery import Archery
from ptme_gym.envs.arm import Arm


def reference(name):
    return np.loadtxt(Path(__file__).parent / "reference" / name, delimiter=",", skiprows=1)


@pytest.mark.parametrize(("problem", "file"), [(Archery, "archery.csv"), (Arm, "arm.csv")])
def test_fitness_is_the_authors(problem, file):
    rows = reference(file)
    np.testing.assert_allclose(problem().fitness(rows[:, 2:-1], rows[:, :2]), rows[:, -1], 0, 1e-9)


def test_arm_bounds_match_the_reference():
    rows = reference("arm_bounds.csv")
    np.testing.assert_allclose(
        np.transpose(Arm().fitness_bounds(rows[:, :2])), rows[:, 2:], 0, 1e-3
    )


@pytest.mark.parametrize("n_joints", [1, 2, 3, 10])
def test_arm_bounds_match_numerical_optimisation(n_joints):
    arm, rng = Arm(n_joints), np.random.default_rng(n_joints)
    tasks = np.vstack([rng.random((4, 2)), rng.uniform((0.3, 0.7), 1, (8, 2))])
    for task, *bounds in zip(tasks, *arm.fitness_bounds(tasks), strict=True):
        for sign, bound in zip((1, -1), bounds, strict=True):

            def cost(solution, sign=sign, task=task):
                return -sign * np.log(arm.fitness(solution, task)) ** 2

            box = [(0, 1)] * n_joints
            ends = [
                minimize(cost, start, bounds=box, tol=1e-10) for start in rng.random((6, n_joints))
            ]
            found = arm.fitness(min(ends, key=lambda end: end.fun).x, task)
            assert found == pytest.approx(bound, abs=1e-3)


def test_arm_bounds_meet_where_a_task_value_is_zero():
    worst, best = Arm().fitness_bounds(np.array([[0, 0.6], [0.4, 0], [0, 0]]))
    np.testing.assert_allclose(worst, best, atol=1e-12)


def test_the_number_of_joints_is_an_argument():
    assert gym.make("PTMEArm-v0", n_joints=3).action_space.shape == (3,)
    with pytest.raises(ValueError, match="Did you mean n_joints"):
        gym.make("PTMEArm-v0", joints=3)


def test_most_random_shots_miss():
    archery, rng = Archery(), np.random.default_rng(0)
    shots = archery.solution_bounds.from_unit(rng.random((20_000, 2)))
    tasks = archery.task_bounds.from_unit(rng.random((20_000, 2)))
    assert (archery.fitness(shots, tasks) == 0).mean() == pytest.approx(0.98, abs=0.005)
