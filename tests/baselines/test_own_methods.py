"""A user's own method is scored by its own policy, in each of the three forms."""

import copy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import FitnessError, UsageError, evaluate, load_agent, make_agent
from ptme_gym.agents.search import Batch, Search

pytestmark = pytest.mark.usefixtures("brief_training")


def stairs(tasks):
    """No small network fits this, and no search finds it. It takes and gives unit values."""
    return np.floor(tasks * 97) % 2


class Solver:
    def __init__(self, problem, seed, batch_size=7, resolution=None):
        self.rng = np.random.default_rng(seed)
        self.given = batch_size, resolution
        self.n_told = 0

    def ask(self, n):
        return self.rng.uniform(1, 4, (n, 1)), self.rng.uniform(0, 10, (n, 1))

    def tell(self, tasks, solutions, fitness):
        self.n_told += len(tasks)

    def solve(self, tasks):
        self.rng.random()  # this must not move the search
        return 10 * stairs((tasks[:, 0] - 1) / 3) * (self.n_told > 0)

    def diagnostics(self):
        return {"mine/told": self.n_told}


class Climber(Search):
    def batch_size(self):
        return 7

    def ask(self, n, tasks):
        return Batch(self.rng.random((n, 1)), self.rng.random((n, 1)))

    def policy(self):
        return stairs

    def diagnostics(self):
        return {"mine/told": len(self.history)}


class Script:
    """It learns in whole rollouts, draws from three kinds of generator, and catches errors."""

    def __init__(self, env, seed, rollout=8, rounding=np.ceil):
        self.env = env
        self.rng = np.random.default_rng(seed)
        self.rollout = rollout
        self.rounding = rounding
        self.steps = []

    def learn(self, total_timesteps):
        for _ in range(int(self.rounding(total_timesteps / self.rollout)) * self.rollout):
            observation = self.env.reset()[0]
            action = self.env.action_space.sample() * self.rng.random() * np.random.rand()
            try:
                self.steps.append((observation, action, self.env.step(action)[1]))
            except Exception:
                continue

    def predict(self, observation, deterministic=True):
        return 2 * stairs(observation.astype(float)) * bool(self.steps) - 1, None

    def diagnostics(self):
        return {"mine/told": len(self.steps)}


FORMS = [(Solver, {"optimizer": Solver}), (Climber, {}), (Script, {"script": Script})]


@pytest.mark.parametrize(("method", "again"), FORMS)
def test_its_own_policy_is_scored_logged_and_resumed(
    method, again, line, same_evaluations, read_log
):
    problem = line(fitness_bounds=(-10, 0), n_policy_tests=3)
    tasks = problem.task_source.for_tests(64)
    wanted = problem.fitness(10 * stairs((tasks - 1) / 3), tasks).mean()
    logged = make_agent(method, problem, seed=0, tensorboard_log="log").learn(30)
    log = read_log(next(Path("log").iterdir()))
    assert [point.step for point in log.Scalars("eval/mean_fitness")] == [10, 17, 30]
    assert log.Scalars("eval/mean_fitness")[-1].value == pytest.approx(wanted)
    assert log.Scalars("mine/told")[-1].value >= 28

    make_agent(method, problem, seed=0).learn(30).save("agent.ptme")
    loaded = load_agent("agent.ptme", problem, **again)
    assert evaluate(loaded).mean_fitness == pytest.approx(wanted)
    same_evaluations(loaded.learn(20), logged.learn(20))
    assert len(loaded.evaluations) == 50
    with pytest.warns(UserWarning, match="export cannot hold your policy's code"):
        loaded.export_c("policy.h")
    if again:
        with pytest.warns(UserWarning, match="file cannot hold your policy's code"):
            assert 0 <= load_agent("agent.ptme").solve([2]) <= 10


@pytest.mark.parametrize("settings", [{}, {"batch_size": 3, "resolution": 0.5}])
def test_a_class_gets_its_settings_even_if_we_have_such_names(settings, line):
    made = make_agent(Solver, line(), seed=0, **settings)
    made.learn(10).save("agent.ptme")
    for agent in (made, load_agent("agent.ptme", line(), optimizer=Solver)):
        size, resolution = agent._search._optimizer.given
        assert agent.settings["batch_size"] == size == settings.get("batch_size", 7)
        assert resolution == settings.get("resolution")


def test_a_script_gets_what_gym_make_gives():
    problem = gym.make("PTMEMotor-v0").unwrapped.problem
    agent = make_agent(Script, problem, seed=3).learn(20)
    script, outside = agent._method._script, gym.make("PTMEMotor-v0")
    assert not agent.evaluations.feasible.all() and len(script.steps) == 20
    assert script.env.action_space == outside.action_space
    for task, (observation, action, reward) in zip(
        agent.evaluations.tasks, script.steps, strict=True
    ):
        assert outside.reset(options={"task": task})[0] == pytest.approx(observation)
        assert outside.step(action)[1] == reward


def test_a_script_that_stops_short_has_its_budget_filled_by_its_policy(line):
    agent = make_agent(Script, line(), seed=0, rounding=np.floor)
    with pytest.warns(UserWarning, match="took 8 of the 13 steps"):
        agent.learn(13)
    assert len(agent._method._script.steps) == 8
    assert set(agent.evaluations.solutions[8:, 0]) <= {0, 10} and len(agent.evaluations) == 13


def test_the_copies_in_a_vector_environment_share_the_budget(line):
    class Vectorised(Script):
        def learn(self, total_timesteps):
            envs = gym.vector.SyncVectorEnv([lambda: copy.deepcopy(self.env)] * 3)
            envs.reset(seed=int(self.rng.integers(99)))
            for _ in range(total_timesteps):
                self.steps.append(envs.step(np.zeros((3, 1))))

    calls = []
    problem = line(lambda value, *_: calls.append(1) or value)
    assert len(make_agent(Vectorised, problem, seed=0).learn(20).evaluations) == len(calls) == 20


def test_a_failure_passes_a_script_s_handler_or_is_the_lowest_reward(line):
    problem = line(lambda value, x, t: np.nan if t[0] > 3 else value)
    with pytest.raises(FitnessError):
        make_agent(Script, problem, seed=0).learn(40)
    agent = make_agent(Script, problem, seed=0, on_error="skip")
    with pytest.warns(UserWarning, match="evaluations failed"):
        fitness = agent.learn(40).evaluations.fitness
    last = np.flatnonzero(np.isnan(fitness))[-1]
    assert agent._method._script.steps[last][2] == np.nanmin(fitness[:last])


def test_a_script_that_does_not_repeat_is_not_resumed(line):
    class Unseeded(Script):
        def __init__(self, env, seed):
            super().__init__(env, None)

    agent = make_agent(Unseeded, line(), seed=0).learn(5)
    with pytest.raises(UsageError, match="Seed each of its generators"):
        agent.learn(5)
    assert len(agent.evaluations) == 5


def test_a_script_may_take_single_observations_and_dealt_tasks():
    class Dealer(gym.Env):
        observation_space = action_space = gym.spaces.Box(0, 1, (2,))

        def reset(self, seed=None, options=None):
            super().reset(seed=seed)
            self.goal = self.np_random.random(2).astype(np.float32)
            return self.goal, {}

        def step(self, action):
            return self.goal, -float(np.abs(action - self.goal).sum()), True, False, {}

    class Single(Script):
        def predict(self, observation, deterministic=True):
            return np.array([float(observation[0].item()), observation[1]])

    agent = make_agent(Single, Dealer(), seed=0).learn(10)
    assert evaluate(agent, n_test_tasks=5).mean_fitness == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("budget", [40, 44, 50])
@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_a_vector_environment_learns_from_the_whole_budget(mode, budget, line):
    class Vectorised(Script):
        def learn(self, total_timesteps):
            copies = [lambda: copy.deepcopy(self.env)] * 4
            envs = gym.vector.SyncVectorEnv(copies, autoreset_mode=mode)
            envs.reset(seed=int(self.rng.integers(99)))
            for _ in range(total_timesteps // 4):
                self.steps.extend(np.flatnonzero(envs.step(np.zeros((4, 1)))[2]))

    agent = make_agent(Vectorised, line(), seed=0).learn(budget)
    assert len(agent._method._script.steps) == budget // 4 * 4


class Picker:
    def __init__(self, problem, seed):
        self.rng, self.bounds, self.total = np.random.default_rng(seed), problem.task_bounds, 0

    def ask(self, n):
        return self.rng.uniform(self.bounds.low, self.bounds.high, (n, 1)), np.zeros((n, 1))

    def tell(self, tasks, solutions, fitness):
        pass


class Taker(Picker):
    def ask(self, n, tasks=None):
        tasks = super().ask(n)[0] if tasks is None else tasks
        self.total += tasks.sum()
        return tasks, np.full((n, 1), self.total % 10)


@pytest.mark.parametrize("method", [Picker, Taker])
def test_ask_and_tell_spreads_over_the_tasks_to_learn_on(method, line, same_evaluations):
    problem = line(tasks=np.linspace(1, 3, 201), test_tasks=[3.5, 4], n_test_tasks=2)
    whole = make_agent(method, problem, seed=0).learn(256)
    counts, _ = np.histogram(whole.evaluations.tasks, 4, (1, 3))
    assert counts.sum() == 256 and counts.max() < 85
    make_agent(method, problem, seed=0).learn(100).save("agent.ptme")
    same_evaluations(load_agent("agent.ptme", problem, optimizer=method).learn(156), whole)
