import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptme_gym.policy.jumps import find_branches, fit_jumping_policy, refit
from ptme_gym.policy.network import Network

TASKS = np.random.default_rng(0).random((400, 2))
FRESH = np.random.default_rng(1).random((2_000, 2))


def two_basins(tasks):
    upper = tasks[:, :1] + 0.3 * tasks[:, 1:] > 0.6
    return np.hstack([np.where(upper, 0.8, 0.2) + 0.1 * tasks[:, 1:], tasks[:, :1]])


def test_no_task_gets_a_blend_of_two_basins():
    policy = fit_jumping_policy(TASKS, two_basins(TASKS), steps=200)
    for one in (policy, refit(policy, TASKS, policy(TASKS), steps=200)):
        solutions = one(FRESH)
        assert not ((solutions[:, 0] > 0.35) & (solutions[:, 0] < 0.75)).any()
        assert (np.abs(solutions - two_basins(FRESH)).max(axis=1) < 0.03).mean() > 0.96


@pytest.mark.parametrize(
    "smooth",
    [
        lambda t: 0.5 + 0.4 * np.sin(6 * t),
        lambda t: (5 * t - 2).clip(0, 1),
        lambda t: np.full_like(t, 0.3),
        lambda t: np.where(np.arange(len(t))[:, None] == 7, 1.0, t / 3),
    ],
    ids=["waves", "steep ramp", "constant", "one stray"],
)
def test_what_does_not_jump_keeps_the_plain_network(smooth):
    assert isinstance(fit_jumping_policy(TASKS, smooth(TASKS), steps=1), Network)


def test_each_label_and_whole_value_has_its_branch():
    labels, levels = (TASKS[:, 0] * 3).astype(int), (TASKS[:, 1] > 0.5) * 0.02
    solutions = np.column_stack([np.eye(3)[labels], levels])
    branches = find_branches(TASKS, solutions, [np.arange(3)], [3])
    assert len(set(branches)) == len(set(zip(branches, labels, levels, strict=True))) == 6


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.integers(1, 80), st.integers(1, 4), st.integers(2, 30), st.integers(0, 99))
def test_any_examples_get_branches_numbered_without_gaps(count, dim, n_labels, seed):
    rng = np.random.default_rng(seed)
    tasks, solutions = rng.random((count, dim)).round(1), rng.random((count, n_labels + 1))
    branches = find_branches(tasks, solutions, [np.arange(n_labels)])
    assert set(branches) == set(range(branches.max() + 1))
    assert branches.max() < 16
