"""Other people's environments."""

import sys

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from stable_baselines3 import PPO

from ptme_gym import PTME, FitnessError, UsageError, compare, evaluate, load_agent, make_agent


class Foreign(gym.Env):
    observation_space = gym.spaces.Box(-3.0, 5.0, (1,))
    action_space = gym.spaces.Box(10.0, 30.0, (1, 2))

    def __init__(self, obeys=0, seeded=True):
        self.obeys, self.seeded, self.steps = obeys, seeded, []

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed if self.seeded else None)
        self.task = self.np_random.uniform(-3, 5, 1).astype(np.float32)
        if options and self.obeys > 0:
            self.task, self.obeys = np.float32(options["task"]), self.obeys - 1
        return self.task, {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps.append([*self.task, *action.ravel()])
        return self.task, -float(np.abs(action - 20 - self.task).sum()), True, False, {}


@pytest.mark.parametrize("name", ["ptme", "ptes", "ccmaes", "mtme", "cmaes", "random", "ppo"])
@pytest.mark.parametrize("options", [{"obeys": np.inf}, {}, {"seeded": False}])
def test_the_record_is_what_was_evaluated(name, options):
    env = Foreign(**options)
    record = make_agent(name, env, seed=0).learn(130).learn(170).evaluations
    np.testing.assert_allclose(np.hstack([record.tasks, record.solutions]), env.steps, atol=1e-5)


@pytest.mark.parametrize("name", ["ptme", "ptes"])
@pytest.mark.usefixtures("brief_training")
def test_it_learns_on_dealt_tasks_and_acts_in_the_environment_s_own_spaces(name):
    agent = make_agent(name, Foreign(), seed=0).learn(2_500)
    np.testing.assert_allclose(agent.predict([2.0])[0], [[22, 22]], atol=1)
    assert evaluate(agent, n_test_tasks=100).inference_score > 0.95
    agent.export_sb3("policy.zip")
    exported, _ = PPO.load("policy.zip").predict(np.array([2.0]), deterministic=True)
    np.testing.assert_allclose(exported, agent.predict([2.0])[0], atol=1e-4)


@pytest.mark.usefixtures("no_pictures")
def test_a_study_runs_on_dealt_tasks():
    cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests
    options = {"budget": 100, "n_test_tasks": 20, "n_policy_tests": 1, "quiet": True}
    results = compare(Foreign(), ["ptme"], seeds=1, **options)
    assert [run.env for run in results] == ["Foreign"] and not results.failures


def test_an_environment_that_stops_obeying_is_noticed():
    with pytest.raises(FitnessError, match="another task"):
        PTME(Foreign(obeys=10), seed=0).learn(50)


def test_wrappers_stay_in_the_path():
    arm = gym.make("PTMEArm-v0")
    record = PTME(gym.wrappers.TransformReward(arm, lambda r: 10 * r), seed=0).learn(50).evaluations
    bare = arm.unwrapped.problem.fitness(record.solutions, record.tasks)
    np.testing.assert_allclose(record.fitness, 10 * bare, atol=1e-5)


def test_a_harmless_wrapper_keeps_units_and_scores():
    env = gym.wrappers.RecordEpisodeStatistics(gym.make("PTMEArm-v0"))
    agent = PTME(env, seed=0).learn(300)
    assert env.episode_count == 300
    scores = [evaluate(agent, on, n_test_tasks=100).inference_score for on in (env, "PTMEArm-v0")]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


@pytest.mark.parametrize("env", ["CartPole-v1", "Pendulum-v1", "FrozenLake-v1"])
def test_other_environments_are_pointed_to_the_adapter(env):
    with pytest.raises(UsageError, match="episodic_problem"):
        PTME(env)


class Oven(gym.Env):
    """Its best action is the task less 1000."""

    action_space = spaces.Box(0, 1, (1,), np.float64)

    def __init__(self, low=1000.0, high=1001.0):
        self.observation_space = spaces.Box(low, high, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.task = np.array((options or {}).get("task", self.np_random.uniform(1000, 1001, 1)))
        return self.task, {}

    def step(self, action):
        return self.task, -abs(action[0] - self.task[0] + 1000), True, False, {}


def test_a_float64_environment_takes_tasks_and_loads_its_export():
    PTME(Oven(), seed=0).learn(1_000).save("agent.ptme")
    agent = load_agent("agent.ptme")
    assert 1000 < agent.ask(1)[0] < 1001 and not PTME(Oven()).problem.deals_tasks
    agent.export_sb3("policy.zip")
    action, _ = PPO.load("policy.zip", env=Oven()).predict([1000.25], deterministic=True)
    assert action == pytest.approx(0.25, abs=0.05)


def test_a_box_far_wider_than_the_tasks_is_warned_of():
    with pytest.warns(UserWarning, match="TransformObservation"):
        PTME(Oven(0, 1e4))


@pytest.mark.parametrize("end", [np.inf, float(np.finfo(np.float32).max)])
def test_an_unbounded_box_is_refused_with_the_wrapper_that_mends_it(end):
    with pytest.raises(UsageError, match=r"TransformObservation\(env, lambda obs: obs") as caught:
        PTME(Oven(-end, end))
    assert "episodic_problem" not in str(caught.value)
    mended = wrappers.TransformObservation(Oven(-end, end), lambda obs: obs, spaces.Box(1000, 1001))
    assert PTME(mended, seed=0).learn(1_000).solve([1000.25]) == pytest.approx(0.25, abs=0.05)


def test_dict_spaces_are_refused_with_the_wrappers_that_mend_them():
    class Named(Oven):
        action_space = spaces.Dict(heat=Oven.action_space)

        def __init__(self):
            self.observation_space = spaces.Dict(load=Oven().observation_space)

        def reset(self, *, seed=None, options=None):
            return {"load": super().reset(seed=seed)[0]}, {}

        def step(self, action):
            return {"load": self.task}, *super().step(action["heat"])[1:]

    with pytest.raises(UsageError, match=r"FlattenObservation\(env\)"):
        PTME(Named())
    env = wrappers.FlattenObservation(Named())
    with pytest.raises(UsageError, match=r"TransformAction.*unflatten"):
        PTME(env)
    mended = wrappers.TransformAction(
        env,
        lambda action: spaces.unflatten(env.action_space, action),
        spaces.flatten_space(env.action_space),
    )
    assert PTME(mended, seed=0).learn(1_000).solve([1000.25]) == pytest.approx(0.25, abs=0.1)
