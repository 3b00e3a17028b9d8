import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib import pyplot
from stable_baselines3.common.env_checker import check_env as check_env_sb3

from ptme_gym import PTME, UsageError, register_problem
from ptme_gym.envs import PROBLEMS

ARCHERY = "PTMEArchery-v0"


@pytest.fixture(params=PROBLEMS)
def env(request):
    try:
        made = gym.make(request.param)
    except ImportError as error:
        pytest.skip(str(error))
    yield made
    made.close()


def test_both_checkers_pass_without_a_warning(env):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_env(env.unwrapped)
        check_env_sb3(env)
    assert [str(warning.message) for warning in caught] == []


def test_a_pickled_copy_gives_the_same_one_step_episodes(env):
    twin = pickle.loads(pickle.dumps(env))
    env.action_space.seed(0)
    for seed in range(3):
        action = env.action_space.sample()
        np.testing.assert_array_equal(env.reset(seed=seed)[0], twin.reset(seed=seed)[0])
        _, reward, terminated, truncated, info = env.step(action)
        assert (reward, True, False) == (twin.step(action)[1], terminated, truncated)
        problem = env.unwrapped.problem
        # HalfCheetah's start state is new in every evaluation.
        if "HalfCheetah" not in problem.name and not problem.output_spec.limits:
            assert reward == problem.reward_sign * problem.fitness(info["solution"], info["task"])
    twin.close()


def test_a_task_is_chosen_in_own_units_and_an_action_is_clipped():
    env = gym.make(ARCHERY)
    observation, _ = env.reset(options={"task": [22.5, -5.0]})
    np.testing.assert_allclose(observation, [0.5, 0.25])
    np.testing.assert_allclose(env.step([7, -np.inf])[4]["solution"], [np.pi / 12, -np.pi / 12])


@pytest.mark.parametrize(
    ("task", "message"),
    [
        ([1, 2, 3], r"shape \(3,\)"),
        ([[20, 0]], "give one"),
        ([20, np.nan], "wind .* NaN"),
        ([41, 0], "distance .* out of bounds.* 5 to 40"),
        ("far", "numbers"),
    ],
)
def test_a_bad_task_is_refused_and_changes_nothing(task, message):
    env = gym.make(ARCHERY)
    _, info = env.reset(seed=0)
    with pytest.raises(UsageError, match=message):
        env.reset(options={"task": task})
    np.testing.assert_array_equal(env.step(np.zeros(2))[4]["task"], info["task"])


def test_bad_steps_are_refused():
    env = gym.make(ARCHERY).unwrapped
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        env.step(np.zeros(2))
    env.reset()
    for action, message in (([0.0], "shape"), ([0, np.nan], "NaN")):
        with pytest.raises(UsageError, match=message):
            env.step(action)


@pytest.mark.parametrize("env_id", [ARCHERY, "PTMEArm-v0"])
def test_the_picture_shows_the_solution(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.full(env.action_space.shape, 0.1))
    assert (before.dtype, before.shape) == (np.uint8, (320, 480, 3))
    assert (env.render() != before).any()


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize("env_id", ["PTMECartPole-v0", "PTMEMotor-v0"])
def test_what_cannot_be_drawn_says_so_when_it_is_made(make, env_id):
    with pytest.raises(UsageError, match="cannot be drawn"):
        make(env_id, render_mode="rgb_array")


def test_same_step_autoreset_evaluates_on_every_step():
    envs = gym.make_vec("PTMEArm-v0", 5, n_joints=4, autoreset_mode="SameStep")
    assert envs.metadata["autoreset_mode"] == gym.vector.AutoresetMode.SAME_STEP
    observations, _ = envs.reset(seed=0)
    for _ in range(4):
        actions = envs.action_space.sample()
        expected = envs.unwrapped.problem.fitness((actions + 1) / 2, observations)
        following, rewards, terminated, truncated, info = envs.step(actions)
        np.testing.assert_allclose(rewards, expected, atol=1e-6)
        np.testing.assert_array_equal(info["final_obs"], observations)
        assert terminated.all() and not truncated.any() and (following != observations).all()
        observations = following


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_an_agent_given_a_vector_environment_counts_no_dummy_step(mode):
    agent = PTME(gym.make_vec("PTMEArm-v0", 4, mode), seed=0).learn(50)
    assert len(agent.evaluations) == 50 and agent.evaluations.fitness.min() > 0


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_human_rendering_shows_the_picture_in_a_window_until_it_is_closed():
    env, before = gym.make(ARCHERY, render_mode="human"), pyplot.get_fignums()
    env.reset(seed=0)
    info = env.step(np.zeros(2))[4]
    picture = env.unwrapped.problem.picture(info["solution"], info["task"])
    np.testing.assert_array_equal(pyplot.gca().images[0].get_array(), picture)
    env.close()
    assert pyplot.get_fignums() == before


def test_a_registered_problem_is_an_environment_that_rewards_low_cost(line):
    register_problem("Line-v0", line(lambda value, *_: -value, minimize=True))
    env = gym.make("Line-v0")
    env.reset(options={"task": [1.0]})
    assert env.step([0.0])[1] == -3.0
    assert gym.make_vec("Line-v0", 2).reset()[0].shape == (2, 1)
    with pytest.raises(UsageError, match="taken"):
        register_problem(ARCHERY, line())


def test_the_prefix_needs_no_import_and_loads_nothing_heavy(python):
    code = (
        "import sys, gymnasium; gymnasium.make('ptme_gym:PTMEArchery-v0').reset();"
        "print({'torch', 'stable_baselines3', 'cma', 'matplotlib', 'pybullet'} & set(sys.modules))"
    )
    assert python("-c", code) == "set()\n"
