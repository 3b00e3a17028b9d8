"""Noise is fresh in every evaluation, and the same when a run is repeated."""

import collections
import functools
import random
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from ptme_gym import PTME, Problem, compare, evaluation_seed, load_agent, make_agent, train
from ptme_gym import register_problem as register
from ptme_gym.evaluation.noise import Seeds

BOX = [(0, 1)]


def draws(agent):
    return agent.evaluations.fitness.tolist()


def test_no_two_rows_of_a_run_share_a_seed():
    assert len({Seeds(7)[row] for row in range(50_000)}) == 50_000
    assert Seeds(7).after(5)[0] == Seeds(7)[5] != Seeds(8)[5]


def test_an_evaluation_s_seed_depends_on_neither_workers_nor_stops():
    problem = Problem(lambda x, t: evaluation_seed(), BOX, BOX)
    whole = draws(PTME(problem, seed=0).learn(60))
    assert whole == draws(PTME(problem, seed=0, workers=2).learn(25).learn(35))
    assert len({*whole, *draws(PTME(problem, seed=1).learn(60))}) == 120


def test_an_environment_s_noise_differs_on_one_task_and_repeats_with_the_seed():
    class Noise(gym.Env):
        observation_space = action_space = gym.spaces.Box(0, 1, (1,))

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.task = np.float32((options or {}).get("task", [0.5]))
            return self.task, {}

        def step(self, action):
            return self.task, self.np_random.normal(), True, False, {}

    first, second = (draws(make_agent("cmaes", Noise(), seed=0).learn(50)) for _ in range(2))
    assert first == second and len(set(first)) == 50


def test_our_environments_repeat_their_noise_after_a_seeded_reset():
    register("Seeds-v0", Problem(lambda x, t: evaluation_seed(), BOX, BOX))
    envs, rewards = gym.make_vec("Seeds-v0", 2, autoreset_mode="SameStep"), []
    for _ in range(2):
        envs.reset(seed=3)
        rewards.append([*envs.step(np.zeros((2, 1)))[1], *envs.step(np.zeros((2, 1)))[1]])
    assert rewards[0] == rewards[1] and len(set(rewards[0])) == 4


def simulators():
    generator, legacy = np.random.default_rng(0), np.random.RandomState(0)
    frozen, modern = stats.norm(), np.random.RandomState(np.random.PCG64(0))
    held = collections.deque([functools.partial(np.random.default_rng(0).normal, 0)])

    class Simulator:
        def __init__(self):
            self.parts = {"noise": random.Random(0)}

        def __call__(self, x, t):
            return self.parts["noise"].random()

    normal, sequence = legacy.normal, np.random.SeedSequence(0)
    return [
        lambda x, t: generator.normal(),
        lambda x, t: normal(),
        Simulator(),
        lambda x, t: frozen.rvs(),
        lambda x, t: modern.normal(),
        lambda x, t: held[0](),
        lambda x, t: generator.spawn(1)[0].random(),
        lambda x, t: np.random.default_rng(sequence.spawn(1)[0]).random(),
    ]


@pytest.mark.parametrize("kind", range(8))
def test_copies_of_a_generator_do_not_replay_each_other(kind):
    with ThreadPoolExecutor(2) as executor:
        agent = PTME(Problem(simulators()[kind], BOX, BOX), seed=0, executor=executor)
        assert len(set(draws(agent.learn(40).learn(40)))) == 80


def test_workers_draw_fresh_repeatable_noise_from_a_module_that_seeds_itself(monkeypatch):
    Path("seeded.py").write_text(
        "import numpy as np\nrng = np.random.default_rng(0)\nnp.random.seed(0)\n"
        "held = {'noise': np.random.RandomState(0)}\n"
        "def run(x):\n    return [rng, np.random, held['noise']][int(2.9 * x)].normal()\n"
    )
    monkeypatch.syspath_prepend(Path.cwd())
    import seeded

    problem = Problem(lambda x, t: seeded.run(x[0]), BOX, BOX)
    first, second = (draws(PTME(problem, seed=0, workers=n).learn(60)) for n in (2, 3))
    assert first == second and len(set(first)) == 60


@pytest.mark.usefixtures("no_pictures")
def test_the_seeds_of_a_study_meet_different_noise():
    problem = Problem(simulators()[0], BOX, BOX, n_test_tasks=0)
    compare(problem, ["random"], seeds=2, budget=20, workers=1, out="study", quiet=True)
    runs = [draws(load_agent(path)) for path in Path("study").rglob("agent.ptme")]
    assert len({*runs[0], *runs[1]}) == 40


@pytest.mark.usefixtures("brief_training")
def test_a_restarted_program_does_not_replay_its_seeded_generator():
    for budget in (20, 40):
        problem = Problem(simulators()[0], BOX, BOX, n_test_tasks=0)
        agent = train(problem, "random", budget=budget, out="run", quiet=True)
    assert len(set(draws(agent))) == 40


def test_a_generator_in_this_process_is_the_user_s_own():
    agent = PTME(Problem(simulators()[0], BOX, BOX), seed=0).learn(10)
    assert draws(agent) == np.random.default_rng(0).normal(size=10).tolist()


class Stateful:
    def __init__(self, how):
        self.how, self.rng, self.calls = how, None, 0
        self.scratch, self.cache, self.ready = np.zeros(1), {}, False

    def __call__(self, x, t):
        return getattr(self, self.how)(x[0])

    def lazy(self, x):
        self.rng = self.rng or np.random.default_rng(0)
        return self.rng.random()

    def seeded_by_us(self, x):
        self.calls, self.rng = self.calls + 1, np.random.default_rng(evaluation_seed())
        return self.rng.random()

    def without_noise(self, x):
        self.scratch[0] = self.cache[x] = self.last = x
        self.ready = True
        return x


def test_a_generator_that_each_copy_makes_alike_is_reseeded_and_warned_of_once():
    problem = Problem(Stateful("lazy"), BOX, BOX)
    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning) as caught:
        agent = PTME(problem, seed=0, executor=executor).learn(40)
    (warning,) = caught
    assert "makes a random generator" in str(warning.message)
    assert len(set(draws(agent))) >= 39  # all but each copy's first draw


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", ["seeded_by_us", "without_noise"])
def test_harmless_state_is_not(how):
    with ThreadPoolExecutor(2) as executor:
        agent = PTME(Problem(Stateful(how), BOX, BOX), seed=0, executor=executor).learn(40)
    assert len(set(draws(agent))) > 30
