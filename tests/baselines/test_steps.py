"""SB3 on every step of an episodic problem."""

import base64
import copy
import json
import os
import re
import signal
import subprocess
import zipfile
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from ptme_gym import FitnessError, UsageError, episodic_problem, evaluate, load_agent, make_agent
from ptme_gym.baselines.sb3 import rollouts
from ptme_gym.envs.cartpole import cartpole


class Dial(gym.Env):
    """Each step pays for an action near `target`, which only the task shows. Episodes vary."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-2, 2, (1,))
    target, fault = 0.0, staticmethod(lambda: 0.0)
    log: ClassVar[list] = []  # the seed, task and steps of every episode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.log.append([seed, self.target, 0])
        self.left = self.np_random.integers(3, 9)
        return np.array([self.np_random.normal(900, 50), 7.0]), {}

    def step(self, action):
        self.log[-1][2] += 1
        self.left -= 1
        reward = self.fault() - abs(np.sum(action) - self.target)
        return np.array([self.np_random.normal(900, 50), 7.0]), reward, not self.left, False, {}


class Switch(Dial):
    action_space = gym.spaces.Discrete(3)


def dial(env=Dial, **options):
    defaults = {"max_steps": 6, "check_env": False, "n_test_tasks": 16}
    problem = episodic_problem(
        env, {"target": (-1, 1)}, fitness_bounds=(-6, 0), **defaults | options
    )
    problem.episodes.simulator.session.set_task(np.zeros(1))  # its first reset is no episode
    Dial.log.clear()
    return problem


ON = {"n_steps": 32, "batch_size": 32, "n_epochs": 2}
OFF = {
    "learning_starts": 20,
    "buffer_size": 64,
    "batch_size": 16,
    "policy_kwargs": {"net_arch": [8]},
}
SMALL = {"ppo-steps": ON, "sac-steps": OFF}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("n_episodes", [1, 2])
def test_the_budget_is_exact_and_a_run_resumes_without_another_step(
    name, n_episodes, same_evaluations
):
    problem = dial(n_episodes=n_episodes, reward_scale=3)
    whole = make_agent(name, problem, seed=0, **SMALL[name]).learn(30)
    episodes = list(Dial.log)
    assert len(episodes) == 30 * n_episodes and whole.n_steps == sum(n for *_, n in episodes)
    assert [target for _, target, _ in episodes[::n_episodes]] == list(
        whole.evaluations.tasks[:, 0]
    )
    Dial.log.clear()
    agent = make_agent(name, problem, seed=0, **SMALL[name])
    for more in (1, 6, 10):
        agent.learn(more, checkpoint="agent.ptme")
        agent = load_agent("agent.ptme", problem)
    agent.learn(99, callback=lambda agent: len(agent.evaluations) < 22).learn(8)
    same_evaluations(agent, whole)
    assert Dial.log == episodes and agent.predict([900, 7, 0.2]) == whole.predict([900, 7, 0.2])


def test_ppo_learns_the_task_and_is_tested_as_any_agent_is(read_log):
    problem = dial(n_policy_tests=1)
    settings = {"n_steps": 128, "batch_size": 64, "learning_rate": 3e-3, "gamma": 0.1}
    agent = make_agent("ppo-steps", problem, seed=0, tensorboard_log="ours", **settings).learn(300)
    ours = Dial.log[300:]
    make_agent("random", problem, seed=0, tensorboard_log="theirs").learn(10)
    assert ours == Dial.log[-16:] and not {seed for seed, *_ in ours} & {
        s for s, *_ in Dial.log[:300]
    }
    tags = [
        set(read_log(next(Path(name).iterdir())).Tags()["scalars"]) for name in ("ours", "theirs")
    ]
    assert tags[0] > tags[1]
    assert evaluate(agent).mean_fitness > -0.6  # the best constant action earns -2.5


@pytest.mark.parametrize(
    ("algorithm", "env", "settings"),
    [
        (PPO, Dial, ON),
        (PPO, Switch, ON),
        (SAC, Dial, OFF),
        (TD3, Dial, {**OFF, "action_noise": 0.1}),
        (DQN, Switch, OFF),
    ],
)
@pytest.mark.filterwarnings("error:The policy is untrained")
def test_the_zip_is_sb3_s_own_and_holds_the_scaling(algorithm, env, settings):
    problem = dial(env)
    agent = make_agent(algorithm, problem, seed=0, steps=True, **settings).learn(20)
    agent.save("agent.ptme")
    load_agent("agent.ptme").export_sb3("policy.zip")
    model = algorithm.load("policy.zip", env=problem.make_env())
    raw = np.random.default_rng(0).normal([900, 7, 0.5], [50, 0, 0.2], (50, 3))
    raw[:5, 1] = 70  # far beyond where training clips
    scaling = agent.model.get_vec_normalize_env()
    vars(scaling.obs_rms).update(agent._method.trainer()._mark["statistics"]["obs_rms"])
    wanted, _ = agent.model.predict(scaling.normalize_obs(raw), deterministic=True)
    for one in (model, agent):
        np.testing.assert_allclose(one.predict(raw, deterministic=True)[0], wanted, atol=2e-3)
    with zipfile.ZipFile("policy.zip") as archive:
        entries = [one for one in json.loads(archive.read("data")).values() if type(one) is dict]
    pickles = b"".join(base64.b64decode(one.get(":serialized:", "")) for one in entries)
    assert not re.search(rb"numpy\._?core|Schedule|ptme_gym|cloudpickle", pickles)
    model.learn(1).save("again.zip")
    algorithm.load("again.zip")
    model = algorithm.load("policy.zip")
    scores = [evaluate(one, problem).mean_fitness for one in (model, agent)]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


@pytest.mark.skipif("PTME_GYM_LOWEST_PYTHON" not in os.environ, reason="no lowest versions")
def test_the_zips_open_on_the_lowest_versions():
    seen, expected = [[900, 7, 0.5], [850, 70, 0.1]], []
    for name, settings in SMALL.items():
        agent = make_agent(name, dial(), seed=0, **settings).learn(12)
        agent.export_sb3(name)
        expected.append(agent.predict(seen)[0])
    code = (
        "import sys, numpy; sys.modules['ptme_gym'] = None; from stable_baselines3 import PPO, SAC;"
        "models = PPO.load('ppo-steps'), SAC.load('sac-steps');"
        f"print([m.predict(numpy.array({seen}), deterministic=True)[0].tolist() for m in models])"
    )
    printed = subprocess.check_output([os.environ["PTME_GYM_LOWEST_PYTHON"], "-c", code])
    np.testing.assert_allclose(json.loads(printed), expected, atol=2e-3)


def test_an_export_keeps_a_copy_only_of_a_zip_that_was_trained_further():
    agent = make_agent("ppo-steps", dial(), seed=0, **ON).learn(12)
    for _ in range(2):
        agent.export_sb3("policy")
    assert len(list(Path().iterdir())) == 1
    PPO.load("policy.zip", env=dial().make_env()).learn(32).save("policy.zip")
    with pytest.warns(UserWarning, match="policy.zip"):
        agent.export_sb3("policy")
    assert len(list(Path().iterdir())) == 2


def test_an_agent_reloads_with_a_tuple_and_acts_without_its_schedule(same_evaluations):
    schedule = {"learning_rate": lambda left: 1e-3}
    settings = {**OFF, "train_freq": (1, "episode"), "observe_task": False, **schedule}
    agent = make_agent("sac-steps", dial(), seed=0, **settings).learn(8)
    agent.save("agent.ptme")
    assert load_agent("agent.ptme").predict([900, 7]) == agent.predict([900, 7])
    with pytest.raises(UsageError, match="learning_rate="):
        load_agent("agent.ptme", dial()).learn(1)
    same_evaluations(load_agent("agent.ptme", dial(), **schedule).learn(3), agent.learn(3))


@pytest.mark.filterwarnings("error:.*stay unscaled")
def test_a_recurrent_class_is_scaled_in_its_zip_too():
    network = {"lstm_hidden_size": 4, "net_arch": []}
    agent = make_agent("ppo-steps", dial(), seed=0, algorithm=RecurrentPPO, **network, **ON)
    agent.learn(10).export_sb3("policy")
    assert Path("policy.zip").exists()
    assert evaluate(agent).mean_fitness == pytest.approx(
        evaluate(RecurrentPPO.load("policy.zip"), dial()).mean_fitness
    )


def test_a_vectorised_problem_is_tested_in_batches_with_the_same_result():
    agent = make_agent("ppo-steps", "PTMECartPole-v0", seed=0, **ON).learn(5)
    batched, single = (evaluate(agent, cartpole(flag), n_test_tasks=8) for flag in (True, False))
    assert batched.mean_fitness == pytest.approx(single.mean_fitness) and single.mean_fitness > 0


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize(
    ("fault", "cause"), [(lambda: 1 / 0, "ZeroDivision"), (lambda: np.nan, "NaN")]
)
def test_a_failed_episode_stops_the_run_or_is_skipped(name, fault, cause):
    def make():
        env = Dial()
        env.fault = lambda: fault() if env.target > 0.7 and env.left < 3 else 0.0
        return env

    problem = dial(make, max_steps=9)
    with pytest.raises(FitnessError, match=cause) as caught:
        make_agent(name, problem, seed=1, **SMALL[name]).learn(30, checkpoint="agent.ptme")
    agent = load_agent("agent.ptme", problem, on_error="skip")
    assert caught.value.task[0] > 0.7 and len(agent.evaluations) == len(Dial.log) - 1
    with pytest.warns(UserWarning, match="evaluations failed"):
        record = agent.learn(30 - len(agent.evaluations)).evaluations
    np.testing.assert_array_equal(np.isnan(record.fitness), record.tasks[:, 0] > 0.7)
    assert cause in record.reasons[np.isnan(record.fitness)][-1]
    assert np.isfinite(agent.predict([900, 7, 0.5])[0]).all()


def test_sigterm_inside_an_episode_waits_for_its_end(same_evaluations):
    def signal_in_the_tenth():
        if len(Dial.log) == 10 and Dial.log[-1][2] == 2:
            signal.raise_signal(signal.SIGTERM)
        return 0.0

    def make():
        env = Dial()
        env.fault = signal_in_the_tenth
        return env

    with pytest.raises(SystemExit):
        make_agent("sac-steps", dial(make), seed=0, **OFF).learn(20, checkpoint="agent.ptme")
    agent = load_agent("agent.ptme", dial())
    assert len(agent.evaluations) == 10
    same_evaluations(agent.learn(10), make_agent("sac-steps", dial(), seed=0, **OFF).learn(20))


def test_what_it_cannot_do_is_explained():
    with pytest.raises(UsageError, match="one-step problem"):
        make_agent("sac-steps", "PTMEArm-v0")
    agent = make_agent("ppo-steps", dial(), **ON).learn(1)
    for call in (lambda: agent.solve([0.0]), agent.plot, lambda: agent.export_onnx("policy.onnx")):
        with pytest.raises(UsageError, match=r"no controller's weights.*predict"):
            call()
    with pytest.warns(UserWarning, match="untrained"):
        agent.predict([900, 7, 0.5])
    with pytest.raises(UsageError, match=r"give shape \(3,\).*make_env\(\) without a task"):
        agent.learn(10).predict([900, 7])


def test_a_model_that_learnt_on_make_env_is_tested_with_its_own_scaling():
    problem = dial()
    envs = VecNormalize(DummyVecEnv([problem.make_env]))
    model = PPO("MlpPolicy", envs, seed=0, **ON).learn(64)
    model.save("model.zip")
    assert evaluate(PPO.load("model.zip"), envs) == evaluate(model, problem)
    with pytest.raises(UsageError, match=r"VecNormalize\.load"):
        evaluate(PPO.load("model.zip"), problem)


@pytest.mark.parametrize("env", [Dial, Switch])
def test_fast_rollouts_fill_the_buffer_as_sb3_does(env, monkeypatch):
    def buffers():
        unscaled = {"scale_observations": False, "scale_reward": False}
        agent, filled = make_agent("ppo-steps", dial(env), seed=0, **ON, **unscaled), []
        policy = agent.model.policy
        policy.action_net.weight.data *= 1e7 if env is Switch else 1  # so that no noise matters
        getattr(policy, "log_std", policy.action_net.bias).data.fill_(-9)
        agent.model.train = lambda: filled.append(copy.deepcopy(agent.model.rollout_buffer))
        agent.learn(20)
        return filled

    ours = buffers()
    monkeypatch.setattr(rollouts, "suits", lambda model: False)
    assert len(ours) > 1
    for fast, usual in zip(ours, buffers(), strict=True):
        for name in (
            "observations",
            "actions",
            "episode_starts",
            "values",
            "returns",
            "advantages",
        ):
            np.testing.assert_allclose(getattr(fast, name), getattr(usual, name), atol=5e-3)
        assert fast.log_probs.mean() == pytest.approx(usual.log_probs.mean(), abs=0.6)
