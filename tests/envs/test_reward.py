"""The reward of a problem with limits."""

import itertools
import json
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from ptme_gym import PTME, Problem, UsageError, load_agent, make_agent
from ptme_gym.evaluation.outputs import Outcomes
from ptme_gym.problem.reward import Reward

MOTOR = "PTMEMotor-v0"
SIZES = 10.0 ** np.array([*range(-15, 16), 30, 100])


def rewards(objective, limited, limits=(None, 0), **options):
    problem = Problem(None, [(0, 1)], [(0, 1)], constraints={"g": limits}, **options)
    objective, limited = np.broadcast_arrays(np.float64(objective), np.float64(limited))
    return Reward(problem)(Outcomes(objective, {"g": limited})).astype(np.float32)


@pytest.mark.parametrize("minimize", [False, True])
@pytest.mark.parametrize("bounds", [None, (-2, 3)])
def test_the_order_is_failed_infeasible_feasible_at_any_size_in_float32(minimize, bounds):
    sign = -1 if minimize else 1
    options = {"minimize": minimize, "fitness_bounds": bounds and tuple(sign * np.array(bounds))}
    sizes = SIZES if bounds is None else SIZES[10:]
    sizes = np.append(sizes, 1e308)
    feasible = rewards(sign * np.array([*-sizes[::-1], 0, *sizes]), 0, **options)
    infeasible = rewards(sign * 1e308, [1e308, *SIZES[::-1], 5e-324], **options)
    failed = rewards([np.nan], 0, **options)
    assert (np.diff([*failed, *infeasible, *feasible]) > 0).all() and np.isfinite(feasible).all()


def test_a_percent_shows_over_many_decades_and_bounds_remove_an_offset():
    for sizes in (SIZES, -SIZES):
        assert (rewards(sizes + 0.01 * abs(sizes), 0) > rewards(sizes, 0)).all()
    close = rewards(1e9 + np.array([0, 0.25, 1]), 0, fitness_bounds=(1e9, 1e9 + 1))
    assert close == pytest.approx([0.1, 0.35, 1.1])


def test_a_violation_counts_as_a_share_of_its_limit():
    in_pascal, in_bar = (
        rewards(0, unit * np.array([1, 7]), (2 * unit, 5 * unit)) for unit in (1e5, 1)
    )
    np.testing.assert_allclose(in_pascal, in_bar)


@pytest.mark.parametrize("task", [[1000, 20], [3500, 80]])
def test_the_motor_s_best_action_is_the_least_current_within_the_limits(task):
    actions = np.float32(list(itertools.product(np.linspace(-1, 1, 25), repeat=2)))
    envs, safe = (gym.make_vec(MOTOR, 625, reward=kind) for kind in ("feasible_first", "objective"))
    for one in (envs, safe):
        one.reset(options={"task": task})
    _, paid, _, _, info = envs.step(actions)
    current, best = info["outputs"]["current"], paid.argmax()
    assert ((paid > 0) == (info["cost"] == 0)).all()
    assert current[best] == current[info["cost"] == 0].min()
    np.testing.assert_array_equal(safe.step(actions)[1], -current)
    single = gym.make(MOTOR)
    single.reset(options={"task": task})
    assert single.step(actions[best])[1] == paid[best]
    with pytest.raises(UsageError, match="objective"):
        gym.make(MOTOR, reward="bare")


def test_an_agent_behind_wrappers_still_gets_the_objective():
    env = gym.wrappers.TransformReward(gym.make(MOTOR), lambda reward: 2 * reward)
    record = PTME(env, seed=0).learn(20).evaluations
    np.testing.assert_allclose(record.fitness, -2 * record.outputs["current"])
    env.reset()
    assert env.step(np.zeros(2, "f"))[1] > -2


def last_rollout(agent):
    paid = []
    agent.model.train = lambda: paid.append(agent.model.rollout_buffer.rewards.ravel().copy())
    agent.learn(20)
    return paid[-1]


def test_our_ppo_is_paid_what_outside_code_is_unless_it_learnt_on_another_reward():
    agent = make_agent("ppo", MOTOR, seed=0, n_envs=10, n_steps=2, batch_size=20)
    paid, env, outside = last_rollout(agent), gym.make(MOTOR), []
    spaces = agent.problem.gym_spaces
    for task, solution in zip(agent.evaluations.tasks, agent.evaluations.solutions, strict=True):
        env.reset(options={"task": task})
        outside.append(env.step(spaces.actions(solution[None])[0])[1])
    np.testing.assert_allclose(paid, outside, atol=1e-5)

    agent.save("agent.ptme")
    with zipfile.ZipFile("agent.ptme") as new, zipfile.ZipFile("old.ptme", "w") as old:
        header = json.loads(new.read("header.json"))
        del header["search"]["mark"]["pays_as_env"]
        for name in new.namelist():
            old.writestr(name, json.dumps(header) if name == "header.json" else new.read(name))
    assert last_rollout(load_agent("agent.ptme", MOTOR)).min() < 0
    loaded = load_agent("old.ptme", MOTOR)
    paid, ranked = last_rollout(loaded)[-10:], loaded._history.fitness(30)
    assert np.corrcoef(paid[paid > -1], ranked[paid > -1])[0, 1] == pytest.approx(1)


@pytest.mark.usefixtures("brief_training")
def test_an_export_expects_the_reward_that_the_environment_pays():
    PTME(MOTOR, seed=0).learn(2_000).save("agent.ptme")
    load_agent("agent.ptme").export_sb3("policy.zip")
    model, envs = PPO.load("policy.zip"), gym.make_vec(MOTOR, 100)
    observations, _ = envs.reset(seed=0)
    paid = envs.step(model.predict(observations, deterministic=True)[0])[1]
    values = model.policy.predict_values(torch.tensor(observations)).detach().numpy().ravel()
    assert np.median(np.abs(values - paid)) < 0.02
