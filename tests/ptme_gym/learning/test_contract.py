"""What holds for every agent."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor

from ptme_gym import PTME, Problem, UsageError, evaluate, load_agent, make_agent
from ptme_gym.harness.registry import AGENTS

ARM = "PTMEArm-v0"
#: At these budgets ``auto`` runs the search of ``ptbo``, and so stands for both.
KINDS = ["ptme", "ptes", "ccmaes", "cmaes", "random", "ppo", "auto", "table"]
#: Agents that model every evaluation take a tenth of the budgets below.
SHARES = {"ptbo": 10, "auto": 10, "botorch": 10}


@pytest.mark.parametrize("name", [name for name in AGENTS if not name.endswith("-steps")])
def test_the_budget_is_exact_and_every_evaluation_is_kept(name, line):
    calls = []
    problem = line(lambda value, x, t: calls.append((t[0], x[0], value)) or value)
    settings, more = {}, 336 // SHARES.get(name, 1)
    if name == "botorch":
        pytest.importorskip("botorch", reason="the bo extra is not installed")
        settings = {"batch_size": 10}
    record = make_agent(name, problem, seed=0, **settings).learn(1).learn(more).evaluations
    assert len(calls) == 1 + more
    np.testing.assert_array_equal(
        np.column_stack([record.tasks, record.solutions, record.fitness]), calls
    )


@pytest.mark.parametrize("name", [*KINDS, "mtme", "a2c", "sac", "td3"])
@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_a_saved_run_goes_on_bit_for_bit(name, same_evaluations):
    first, more = (count // SHARES.get(name, 1) for count in (777, 457))
    whole = make_agent(name, ARM, seed=0).learn(first + more)
    make_agent(name, ARM, seed=0).learn(first).save("agent.ptme")
    resumed = load_agent("agent.ptme", ARM).learn(more)
    same_evaluations(whole, resumed)
    np.testing.assert_array_equal(whole.solve([0.3, 0.8]), resumed.solve([0.3, 0.8]))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_neither_workers_nor_looking_change_the_result(name, same_evaluations, read_log, tmp_path):
    tests = [10, 30, 60] if name in SHARES else [100, 300, 600]
    plain = make_agent(name, ARM, seed=0).learn(tests[-1])
    watched = make_agent(name, ARM, seed=0, workers=2, tensorboard_log="log").learn(tests[-1])
    same_evaluations(plain, watched)
    log, scores = read_log(tmp_path / "log" / f"{name}_1"), evaluate(plain)
    for tag in ("inference_score", "mr_qd_score"):
        assert [event.step for event in log.Scalars(f"eval/{tag}")] == tests
        assert log.Scalars(f"eval/{tag}")[-1].value == pytest.approx(getattr(scores, tag))
    steps, rewards = zip(
        *((e.step, e.value) for e in log.Scalars("rollout/ep_rew_mean")), strict=True
    )
    stretches = np.split(plain.evaluations.fitness, steps[:-1])
    np.testing.assert_allclose(rewards, [stretch.mean() for stretch in stretches], 1e-6)
    assert log.Images("eval/fitness_map")[-1].encoded_image_string.startswith(b"\x89PNG")
    assert log.PluginTagToContent("hparams")
    own = {"ptme": "search/tournament_size", "ppo": "train/value_loss"}
    assert name not in own or log.Scalars(own[name])


@pytest.mark.parametrize("name", KINDS)
def test_seeds_differ_and_the_global_generators_are_left_alone(name):
    def draws(between):
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(5)
        return between(), (random.random(), np.random.rand(), torch.rand(1).item())

    budget = 300 // SHARES.get(name, 1)
    first, after = draws(lambda: make_agent(name, ARM, seed=0).learn(budget))
    assert after == draws(lambda: None)[1]
    other = make_agent(name, ARM, seed=1).learn(budget)
    least = 0.1 if name == "table" else 0.9  # its grid is the same for every seed
    assert (first.evaluations.fitness != other.evaluations.fitness).mean() > least


def test_noise_from_the_global_generator_stays_noise_under_sb3(line):
    agent = make_agent("ppo", line(lambda *_: np.random.rand()), seed=0).learn(300)
    assert len(set(agent.evaluations.fitness)) == 300


def test_predict_has_sb3_s_signature():
    env = gym.make("PTMEArchery-v0")
    agent = PTME(env, seed=0).learn(5_000)
    action, state = agent.predict(np.array([0.5, 0.25]), deterministic=True)
    assert env.action_space.contains(action) and state is None
    np.testing.assert_allclose(action * np.pi / 12, agent.solve([22.5, -5]), atol=1e-7)
    np.testing.assert_array_equal(
        agent.solve({"wind": -5, "distance": 22.5}), agent.solve([22.5, -5])
    )
    env.reset(seed=0)
    mean, _ = evaluate_policy(agent, Monitor(env), n_eval_episodes=300)
    assert mean == pytest.approx(evaluate(agent, env).inference_score, abs=0.05)


def test_a_plain_learn_never_loads_torch(python):
    code = "import sys, ptme_gym; ptme_gym.PTME('PTMEArm-v0').learn(50).solve([1, 1]); "
    assert python("-c", code + "print('torch' in sys.modules)") == "False\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make_agent("pmte", ARM), "Did you mean ptme"),
        (lambda: PTME("PTMEArchry-v0"), "Did you mean PTMEArchery-v0"),
        (lambda: PTME(ARM, cells=3), "Did you mean n_cells"),
        (lambda: PTME(ARM, workers=0), "workers"),
        (lambda: PTME(ARM, seed=-1), "seed"),
        (lambda: PTME(ARM, tournament_sizes=[]), "tournament_sizes"),
        (lambda: PTME(len), "Wrap a function"),
        (lambda: PTME(ARM).learn(0), "budget .* at least 1"),
        (lambda: PTME(ARM).learn(2.5), "budget .* whole"),
        (lambda: PTME(ARM).learn(10**12), "limit"),
        (lambda: PTME(gym.make(ARM, n_joints=1_000)).learn(10**7), "limit"),
        (lambda: PTME(ARM).solve([0, 0]), "learn"),
        (lambda: PTME(ARM).learn(5).solve([0, 2]), "length .* out of bounds"),
        (lambda: PTME(Problem(None, [(0, 1)], [(0, 1)])).learn(5), "ask"),
        (lambda: Problem(max, {"x": (1, 1)}, [(0, 1)]), "x .* low < high"),
        (lambda: Problem(max, (0, 1), [(0, 1)]), "list of"),
        (lambda: Problem(max, [(0, np.inf)], [(0, 1)]), "finite"),
        (lambda: Problem(max, [(0, 1)], [(0, 1)] * 101), "limit of 100"),
        (lambda: Problem(max, [(0, 1)], [(0, 1)], fitness_bounds=(1, 0)), "worst < best"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(UsageError, match=message):
        call()
