import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import UsageError, episodic_problem
from ptme_gym.envs.cartpole import cartpole


def test_cartpole_equals_gymnasium_s_own_episode():
    weights = np.array([0.0, 0.0, 0.5, 0.0, 0.0])
    env = gym.make("CartPole-v1")
    observation, steps, done = env.reset(options={"low": 0.04, "high": 0.04})[0], 0, False
    while not done:
        observation, _, fell, ended, _ = env.step(int(weights[:4] @ observation > 0))
        steps, done = steps + 1, fell or ended
    assert 20 < steps < 500
    assert cartpole().fitness(weights, [1.0, 0.1]) == pytest.approx(steps / 500)


def test_a_batch_equals_single_episodes_and_the_task_matters():
    rng = np.random.default_rng(0)
    solutions = rng.normal([0.1, 0.3, 0.8, 0.5, 0], 0.1, (20, 5))
    tasks = rng.uniform([0.2, 0.05], [4, 2], (20, 2))
    fitness = cartpole().fitness(solutions, tasks)
    np.testing.assert_array_equal(fitness, cartpole(vectorized=False).fitness(solutions, tasks))
    assert fitness.max() == 1 and (fitness != cartpole().fitness(solutions, tasks[::-1])).any()


def test_attributes_are_set_by_name_and_episodes_repeat():
    problem = episodic_problem("Pendulum-v1", {"g": (1, 10)}, max_steps=20, n_episodes=2)
    light, again, heavy = problem.fitness(np.full((3, 4), 0.1), [[1], [1], [10]])
    assert light == again != heavy


@pytest.mark.parametrize(
    ("env", "message"), [("CartPole-v1", "Did you mean length"), ("FrozenLake-v1", "must be a Box")]
)
def test_an_unsuitable_environment_is_refused(env, message):
    with pytest.raises(UsageError, match=message):
        episodic_problem(env, {"lenght": (0.1, 1)})
