import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import UsageError

ARM = "PTMEArm-v0"
FIRST = np.array([True, False, False])


def make():
    return gym.make_vec(ARM, 3, autoreset_mode="SameStep")


def next_observations(envs):
    return envs.step(np.zeros(envs.action_space.shape))[0]


@pytest.fixture
def envs():
    return make()


def test_rows_with_their_own_seeds_draw_what_single_environments_would(envs):
    observations, _ = envs.reset(seed=[7, np.int64(2), 7])
    following = next_observations(envs)
    for row, seed in enumerate([7, 2, 7]):
        single = gym.make(ARM)
        np.testing.assert_array_equal(observations[row], single.reset(seed=seed)[0])
        np.testing.assert_array_equal(following[row], single.reset()[0])


def test_one_seed_fixes_every_row_whatever_came_before(envs):
    first, _ = envs.reset(seed=0)
    envs.reset(seed=[1, None, 3])
    np.testing.assert_array_equal(envs.reset(seed=0)[0], first)
    np.testing.assert_allclose(first, np.random.default_rng(0).random((3, 2)), rtol=1e-6)


@pytest.mark.parametrize("seed", [None, 5, [5, 6, None]])
def test_a_mask_leaves_the_other_rows_and_their_future_alone(envs, seed):
    undisturbed = make()
    undisturbed.reset(seed=0)
    before, _ = envs.reset(seed=0)
    options = {"reset_mask": FIRST}
    after, info = envs.reset(seed=seed, options=options)
    assert (after != before).all(axis=1).tolist() == info["_task"].tolist() == FIRST.tolist()
    np.testing.assert_array_equal(after[1:], before[1:])
    np.testing.assert_array_equal(next_observations(envs)[1:], next_observations(undisturbed)[1:])
    assert list(options) == ["reset_mask"]
    if seed:
        np.testing.assert_array_equal(after[0], gym.make(ARM).reset(seed=5)[0])


def test_a_chosen_task_goes_to_the_masked_rows(envs):
    before, _ = envs.reset(seed=0)
    envs.reset(options={"reset_mask": FIRST, "task": [0.25, 0.5]})
    evaluated = envs.step(envs.action_space.sample())[4]["final_obs"]
    np.testing.assert_array_equal(evaluated, [[0.25, 0.5], *before[1:]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seed": [1, 2]}, "list of 3"),
        ({"seed": [1, 2, -3]}, "at least 0"),
        ({"seed": 1.5}, "whole number"),
        ({"seed": 1, "options": {"reset_mask": np.array([1, 0, 0])}}, "boolean"),
        ({"options": {"reset_mask": FIRST[:2]}}, r"shape \(3,\)"),
        ({"options": {"reset_mask": FIRST & False}}, "at least one True"),
    ],
)
def test_a_refused_reset_changes_nothing(envs, arguments, message):
    undisturbed = make()
    undisturbed.reset(seed=0)
    envs.reset(seed=0)
    with pytest.raises(UsageError, match=message):
        envs.reset(**arguments)
    np.testing.assert_array_equal(next_observations(envs), next_observations(undisturbed))


def test_the_first_reset_must_be_of_all_rows(envs):
    with pytest.raises(gym.error.ResetNeeded, match="without a reset_mask"):
        envs.reset(options={"reset_mask": FIRST})
