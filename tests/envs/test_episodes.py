"""Every episode runs on its task and to its end, in environments as other people write them."""

import json
import warnings
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete, Tuple, flatten
from gymnasium.vector.utils import batch_space, iterate

from ptme_gym import UsageError, episodic_problem, evaluate, load_agent, make_agent

pytestmark = pytest.mark.usefixtures("brief_training")

TASKS = {"g": (-2, 2)}


class Gauge(gym.Env):
    """Shows its `g` from the first observation on, and pays it at each of three steps."""

    observation_space, action_space = Box(-99, 99, (1,), np.float64), Box(-1, 1, (1,))
    g, length = 0.0, 3

    def __init__(self):
        self.parts = {"offsets": np.zeros(1)}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.extra = 0, (options or {}).get("extra", 0.0)
        return self.parts["offsets"] + self.g + self.extra, {}

    def step(self, action):
        self.time += 1
        value = self.parts["offsets"] + self.g + self.extra
        return value, value[0], self.time == self.length, False, {}


class Lazy(Gauge):
    def reset(self, **arguments):
        if not hasattr(self, "time"):
            self.g, self.parts = 0.0, {"offsets": np.zeros(1)}
        return super().reset(**arguments)


class Demanding(Gauge):
    g = None


class Randomizer(gym.Wrapper):
    def reset(self, **arguments):
        self.unwrapped.g = 7.0
        first = self.env.reset(**arguments)
        self.unwrapped.g = 8.0
        return first


def assign(env, task):
    env.g = task["g"]


def add(env, task):
    env.g += task["g"]


def add_in_place(env, task):
    env.parts["offsets"] += task["g"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("make", "options"),
    [
        *((env, {"set_task": how}) for env in (Gauge, Lazy) for how in (None, add, add_in_place)),
        *((lambda: Randomizer(Gauge()), {"set_task": how}) for how in (None, assign)),
        (lambda: gym.wrappers.PassiveEnvChecker(Demanding()), {"set_task": assign}),
        (Lazy, {"set_task": assign, "reuse_env": True}),
    ],
)
@pytest.mark.parametrize("check_env", [False, True])
def test_every_episode_runs_on_the_task_that_was_asked_for(make, options, check_env):
    problem, tasks = episodic_problem(make, TASKS, check_env=check_env, **options), [-1.5, -1.5, 1]
    assert problem.fitness(np.zeros((3, 2)), np.c_[tasks]).tolist() == [3 * g for g in tasks]
    drawing, fixed = problem.make_env(), problem.make_env([0.5])
    for g in tasks:
        assert drawing.reset(options={"task": [g]})[0][0] == drawing.step(np.zeros(1, "f"))[1] == g
        assert fixed.reset()[0][0] == fixed.step(np.zeros(1, "f"))[1] == 0.5


def test_an_environment_is_only_made_anew_for_a_set_task_that_may_need_it():
    def count(**options):
        made = []
        problem = episodic_problem(
            lambda: made.append(0) or Gauge(), TASKS, check_env=False, **options
        )
        problem.fitness(np.zeros((4, 2)), np.ones((4, 1)))
        return len(made)

    assert [count(), count(set_task=assign, reuse_env=True), count(set_task=assign)] == [1, 1, 4]
    with pytest.warns(UserWarning, match="set_task outlast a reset"):
        episodic_problem(Gauge, TASKS, add, reuse_env=True)


def test_a_renewed_environment_goes_on_with_its_random_numbers():
    problems = (episodic_problem("Pendulum-v1", TASKS, how) for how in (None, assign))
    starts = [
        [env.reset(seed=seed)[0].tolist() for seed in (1, None, None)]
        for env in (problem.make_env([1]) for problem in problems)
    ]
    assert starts[0] == starts[1] and starts[0][1] != starts[0][2]


@pytest.mark.filterwarnings("error")
def test_a_task_goes_through_reset_s_options_and_attributes_alike():
    tasks = {**TASKS, "push": (0, 1)}
    problem = episodic_problem(Gauge, tasks, reset_options=lambda task: {"extra": task["push"]})
    assert problem.fitness([0, 0], [2, 0.5]) == 7.5
    assert problem.make_env([1, 0.25]).reset()[0] == [1.25]


def endless():
    env = Gauge()
    env.length = None
    return env


def test_an_episode_runs_to_the_environment_s_own_limit():
    def steps(make, **options):
        return episodic_problem(make, TASKS, check_env=False, **options).fitness([0, 0], [1])

    def daily():
        env = Gauge()
        env.length = 1_440
        return env

    with warnings.catch_warnings(action="error"):
        assert steps(lambda: gym.wrappers.TimeLimit(endless(), 10_500)) == 10_500
        assert [steps(daily), steps(endless, max_steps=7)] == [1_440, 7]
    with pytest.warns(UserWarning, match="states no time limit"):
        assert steps(endless) == 10_000


def test_start_states_vary_by_default_in_a_vector_environment_too():
    with pytest.warns(UserWarning, match="starts each row differently"):
        batched = episodic_problem("CartPole-v1", {"gravity": (1, 9)}, vectorized=True)
    for problem in (batched, episodic_problem("CartPole-v1", {"gravity": (1, 9)})):
        assert len({problem.fitness([0, 0, 1, 0, 0], [9]) for _ in range(12)}) > 1


def as_format_3(path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    header = json.loads(members["header.json"])
    for key in ("episodes", "observations", "action_kind"):
        del header["problem"]["meaning"][key]
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize("is_old", [False, True])
def test_a_stored_agent_keeps_its_start_states_and_its_episodes_length(is_old, same_evaluations):
    def problem(**options):
        pendulum = {"env_kwargs": {"max_episode_steps": 1_003}, "check_env": False}
        return episodic_problem("Pendulum-v1", TASKS, fitness_bounds=(-9, 0), **pendulum, **options)

    then = problem(max_steps=1_000, vary_start_states=False)
    agent = make_agent("random", then, seed=0).learn(2)
    agent.save("agent.ptme")
    if is_old:
        as_format_3(Path("agent.ptme"))
    with pytest.warns(UserWarning, match="max_steps=1000 and vary_start_states=False"):
        loaded = load_agent("agent.ptme", problem())
    same_evaluations(loaded.learn(1), agent.learn(1))
    with warnings.catch_warnings(action="error"):
        load_agent("agent.ptme", then)
        assert evaluate(loaded, problem(max_steps=1), n_test_tasks=2).mean_fitness > -17


NESTED = Dict(
    goal=Box(-1, 1, (2, 2)), mode=Discrete(3, start=1), pair=Tuple([Box(0, 1), Discrete(2)])
)


def nested():
    space = Dict({**NESTED.spaces, "empty": Dict()})
    return gym.wrappers.TransformObservation(Gauge(), lambda _: NESTED.sample(), space)


def test_nested_observations_are_flattened_as_gymnasium_does():
    problem, rng = episodic_problem(nested, TASKS, check_env=False), np.random.default_rng(0)
    weights = rng.uniform(-0.09, 0.09, 11)
    controller, batch = problem.controller(weights), batch_space(NESTED, 4).sample()
    singles = list(iterate(batch_space(NESTED, 4), batch))
    expected = [[weights[:-1] @ flatten(NESTED, one) + weights[-1]] for one in singles]
    np.testing.assert_allclose(controller.predict(batch)[0], expected, atol=1e-6)
    np.testing.assert_allclose(controller.predict(singles[0])[0], expected[0], atol=1e-6)
    assert problem.fitness(weights, [1]) == 3 and set(problem.make_env([1]).reset()[0]) == {*NESTED}
    env = problem.make_env()
    assert env.observation_space.contains(env.reset()[0]) and env.observation_space.shape == (11,)
    with pytest.raises(UsageError, match="does not fit"):
        controller.predict({"goal": np.zeros((2, 2))})


@pytest.mark.parametrize("observe_task", [False, True])
def test_a_step_agent_learns_on_nested_observations(observe_task):
    problem = episodic_problem(nested, TASKS, check_env=False, fitness_bounds=(-6, 6))
    settings = {"n_steps": 8, "batch_size": 8, "observe_task": observe_task}
    agent = make_agent("ppo-steps", problem, seed=0, **settings).learn(6)
    assert agent.model.observation_space.shape == (10 + observe_task,)
    observation, _ = problem.make_env(observe_task=observe_task).reset()
    assert agent.predict(observation)[0].shape == (1,)
    assert evaluate(agent, n_test_tasks=8).inference_score == pytest.approx(0.5, abs=0.1)
