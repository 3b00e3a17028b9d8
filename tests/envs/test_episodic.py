import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

from ptme_gym import (
    PTES,
    Choice,
    Integer,
    UsageError,
    episodic_problem,
    evaluate,
    load_agent,
    make_agent,
)
from ptme_gym.envs.cartpole import cartpole

FIXED = {"vary_start_states": False}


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
    problem = episodic_problem("Pendulum-v1", {"g": (1, 10)}, max_steps=20, n_episodes=2, **FIXED)
    light, again, heavy = problem.fitness(np.full((3, 4), 0.1), [[1], [1], [10]])
    assert light == again != heavy


@pytest.mark.parametrize(
    ("env", "message"), [("CartPole-v1", "Did you mean length"), (lambda: Wordy(), "must be a Box")]
)
def test_an_unsuitable_environment_is_refused(env, message):
    with pytest.raises(UsageError, match=message):
        episodic_problem(env, {"lenght": (0.1, 1)})


class Cart(gym.Env):
    """A cart to be brought to rest at 0. It counts its steps, and has the faults of real code."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, noise=lambda env: 0.0):
        self.mass, self.cached, self.overwritten, self.bonus, self.gears = 1.0, 1.0, 1.0, 0.0, 1
        self.noise, self.steps = noise, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.overwritten, self.time = 1.0, 0
        self.state = np.array([self.np_random.uniform(500, 1_500), 0.0])
        return self.state, {}

    def step(self, action):
        self.steps, self.time = self.steps + 1, self.time + 1
        push = sum(action[0] for _ in range(self.gears)) / self.mass / self.overwritten
        self.state = self.state + np.array([self.state[1], push + self.noise(self)])
        ended = self.time == 10
        return self.state, -abs(self.state[0]) + self.bonus * ended, ended, False, {}


class Wordy(Cart):
    observation_space = gym.spaces.Dict(news=gym.spaces.Text(9))


MASS = {"mass": (1, 2)}


@pytest.mark.parametrize("name", ["cached", "overwritten"])
def test_a_task_without_effect_is_named(name):
    with pytest.warns(UserWarning, match=f"episodic: {name} had no effect"):
        episodic_problem(Cart, {**MASS, name: (1, 2)})


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_set_task_without_effect_is_found_too(vectorized):
    def set_task(env, task):
        env.masscart = task["cart"]

    options = {"vectorized": vectorized, "reset_options": {"low": 0.01, "high": 0.01}}
    with pytest.warns(UserWarning, match="cart had no effect"):
        episodic_problem("CartPole-v1", {"cart": (1, 50)}, set_task, **options)


@pytest.mark.filterwarnings("error")
def test_the_check_is_cheap_and_finds_an_effect_that_shows_late():
    env = Cart()
    assert episodic_problem(lambda: env, MASS).setup_steps == env.steps == 6
    assert episodic_problem(Cart, {"bonus": (0, 1), "cached": (3, 3)}).setup_steps == 36
    assert episodic_problem(Cart, {"cached": (1, 2)}, check_env=False).setup_steps == 0


def test_misleading_noise_is_warned_of():
    def seeded():
        return Cart(lambda env: env.np_random.normal())

    def unseeded():
        rng = np.random.default_rng(0)
        return Cart(lambda env: rng.normal())

    with pytest.warns(UserWarning, match="replays the same noise"):
        episodic_problem(seeded, MASS, **FIXED)
    with pytest.warns(UserWarning, match="a seed will not fix"):
        episodic_problem(unseeded, MASS, lambda env, task: vars(env).update(task))
    with pytest.warns(UserWarning, match="a seed will not fix"):
        checked = episodic_problem(unseeded, MASS, **FIXED)
    unchecked = episodic_problem(unseeded, MASS, check_env=False, **FIXED)
    assert checked.fitness([0, 0, 0], [1]) == unchecked.fitness([0, 0, 0], [1])
    with pytest.warns(UserWarning, match="starts each row differently"):
        episodic_problem("CartPole-v1", {"gravity": (1, 9)}, vectorized=True)
    with warnings.catch_warnings(action="error"):
        episodic_problem(seeded, MASS)


def test_an_integer_task_reaches_the_environment_as_an_int():
    problem = episodic_problem(Cart, {"gears": Integer(1, 3), "mass": (2, 2)}, **FIXED)
    same_push = episodic_problem(Cart, MASS, **FIXED).fitness([0, 0, -1], [1])
    assert problem.fitness([0, 0, -1], {"mass": 2, "gears": 2}) == same_push


def test_varying_starts_are_fresh_and_repeat_whatever_the_workers(same_evaluations):
    def set_task(env, task):
        env.max_torque = 0.0  # so that only the start state matters

    options = {"max_steps": 3, "n_episodes": 2, "check_env": False}
    problem = episodic_problem("Pendulum-v1", {"g": (1, 9)}, set_task, **options)
    alone, shared, other = (
        make_agent("random", problem, seed=seed, workers=workers).learn(20).learn(20)
        for seed, workers in ((0, 1), (0, 2), (1, 1))
    )
    same_evaluations(alone, shared)
    assert len({*alone.evaluations.fitness, *other.evaluations.fitness}) == 80


def test_standardised_observations_and_a_hidden_layer_follow_the_formula():
    mean, deviation = np.array([1_000, 0]), np.array([300, 2])
    problem = episodic_problem(Cart, MASS, standardize=(mean, deviation), hidden_units=3)
    solution = np.random.default_rng(0).uniform(-0.5, 0.5, 13)
    assert problem.solution_bounds.names[2::7] == ("hidden_bias_0", "weight_0_0")
    observations = np.array([[1_200.0, 1.0], [700.0, -3.0]])
    first, last = solution[:9].reshape(3, 3), solution[9:]
    hidden = np.tanh((observations - mean) / deviation @ first[:, :2].T + first[:, 2])
    actions, _ = problem.controller(solution).predict(observations)
    np.testing.assert_allclose(actions[:, 0], hidden @ last[:3] + last[3], atol=1e-6)


def test_measured_statistics_are_counted_and_the_same_every_time():
    first, second = (episodic_problem(Cart, MASS, standardize=True) for _ in range(2))
    np.testing.assert_array_equal(first.observation_statistics, second.observation_statistics)
    mean, deviation = first.observation_statistics
    assert (mean[0], deviation[0]) == pytest.approx((1_000, 340), rel=0.15)  # 68% of 1,000, halved
    assert first.setup_steps == 20 * 10 + 6


def test_statistics_ignore_a_rare_fall_but_not_a_rare_contact():
    class Walker(Cart):
        observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), np.float64)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return self.step([0.0])[0], {}

        def step(self, action):
            _, *rest = super().step(action)
            lean = self.np_random.normal(2, 0.2) + np.pi * (self.mass > 1.9)
            return np.array([lean, self.time == 5, 7.0]), *rest

    problem = episodic_problem(Walker, MASS, standardize=True, check_env=False)
    mean, deviation = problem.observation_statistics
    assert mean == pytest.approx([2, 0.1, 7], rel=0.15)
    assert deviation == pytest.approx([0.2, 0.3, 1], rel=0.4)


@pytest.mark.parametrize("hidden_units", [0, 4])
def test_the_zero_start_is_silent_but_not_a_saddle(hidden_units):
    options = {"standardize": True, "hidden_units": hidden_units, "start_spread": 1e-3}
    problem = episodic_problem(Cart, MASS, start="zero", **options)
    tried = make_agent("ptme", problem, seed=0).ask(50)[1]
    pushes = [problem.controller(one).predict([1_400, 2])[0][0] for one in tried]
    assert 0 < np.abs(pushes).max() < 0.03
    assert (np.abs(tried[:, :-5]).mean() > 0.1) if hidden_units else (np.abs(tried).max() < 0.02)


@pytest.mark.parametrize("weight_bound", [1, 20])
@pytest.mark.parametrize("inputs", [8, 300])
def test_first_steps_from_zero_move_actions_alike_for_any_size(inputs, weight_bound):
    def make():
        space = gym.spaces.Box(-np.inf, np.inf, (inputs,), float)
        return gym.wrappers.TransformObservation(Cart(), lambda _: np.ones(inputs), space)

    problem = episodic_problem(make, MASS, start="zero", weight_bound=weight_bound, check_env=False)
    tried = make_agent("ptes", problem, seed=0).ask(400)[1]
    outputs = tried.sum(axis=1)
    assert outputs.std() == pytest.approx(0.4, rel=0.2)


@pytest.mark.filterwarnings("ignore:Evaluation environment")
@pytest.mark.parametrize(("env", "task"), [("Pendulum-v1", "g"), ("Acrobot-v1", "LINK_MASS_1")])
def test_the_controller_earns_its_fitness_in_the_original_environment(env, task):
    options = {"max_steps": 30, "standardize": True, "hidden_units": 2, **FIXED}
    problem = episodic_problem(env, {task: (1, 3)}, **options)
    solution = np.random.default_rng(0).uniform(-1, 1, len(problem.solution_bounds))
    controller = pickle.loads(pickle.dumps(problem.controller(solution)))
    envs = DummyVecEnv([lambda: problem.make_env({task: 2.5})])
    envs.seed(0)
    mean, _ = evaluate_policy(controller, envs, n_eval_episodes=1)
    assert mean == pytest.approx(problem.fitness(solution, [2.5]), rel=1e-6)
    assert controller.action_space.contains(controller.predict(envs.reset()[0])[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden_units": 1_000}, "5,001 weights.*fewer hidden_units"),
        ({"standardize": ([0, 0], [1, 1])}, "3 values in each"),
        ({"standardize": ([0, 0, 0], [1, 0, 1])}, "positive deviations"),
        ({"named": True}, "leave out named"),
        ({"start": "zeros"}, 'must be "zero"'),
        ({"reset_options": lambda: {}}, "function from a task"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        episodic_problem("Pendulum-v1", {"g": (1, 9)}, **options)


def test_a_controller_refuses_what_is_not_an_observation():
    problem = episodic_problem(Cart, MASS)
    for bad, message in (([1.0], "shape"), ([1, np.nan], "NaN"), (Cart().reset(), "alone")):
        with pytest.raises(UsageError, match=message):
            problem.controller([0, 0, 0]).predict(bad)
    with pytest.raises(UsageError, match=r"agent\.solve"):
        problem.controller(PTES(problem))


def test_arguments_reach_the_environment_or_are_refused():
    env = episodic_problem("Pendulum-v1", {"g": (1, 9)}).make_env([3], render_mode="rgb_array")
    assert (env.render_mode, env.unwrapped.g) == ("rgb_array", 3)
    with pytest.raises(UsageError, match="does not take render_mode"):
        episodic_problem(Cart, MASS).make_env([1], render_mode="human")
    with pytest.raises(UsageError, match="cannot render"):
        episodic_problem(lambda **_: Cart(), MASS).make_env(render_mode="human")


class Gain(gym.ActionWrapper, gym.utils.RecordConstructorArgs):
    gain = 1.0

    def action(self, action):
        return action * self.gain


def test_arguments_and_a_wrapper_s_attribute_can_be_set():
    def set_task(env, task, wrapped):
        wrapped.gain = {"half": 0.5, "full": 1.0}[task["power"]]

    heavy = episodic_problem(Cart, MASS, **FIXED).fitness([0, 0, -1], [2])
    by_name = episodic_problem(lambda: Gain(Cart()), {"gain": (0.5, 1)}, **FIXED)
    by_hand = episodic_problem(
        lambda: Gain(Cart()), {"power": Choice("half", "full")}, set_task, **FIXED
    )
    assert by_name.fitness([0, 0, -1], [0.5]) == heavy
    assert by_hand.fitness([0, 0, -1], {"power": "half"}) == heavy

    moon = episodic_problem("Pendulum-v1", {"m": (1, 2)}, env_kwargs={"g": 1.6}, **FIXED)
    same = episodic_problem("Pendulum-v1", {"g": (1, 2)}, **FIXED).fitness([0, 1, 0, 0], [1.6])
    assert pickle.loads(pickle.dumps(moon)).fitness([0, 1, 0, 0], [1]) == same
    assert moon.make_env().unwrapped.g == 1.6
    with pytest.raises(UsageError, match=r"refuses its arguments.*gravity"):
        episodic_problem("Pendulum-v1", {"m": (1, 2)}, env_kwargs={"gravity": 1.6})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrapper", ["NormalizeObservation", "NormalizeReward"])
def test_a_wrapper_s_running_statistics_stand_still(wrapper):
    problem = episodic_problem(lambda: getattr(gym.wrappers, wrapper)(Cart()), MASS, **FIXED)
    assert len(set(problem.fitness(np.tile([1e-3, 0, -1], (3, 1)), [[1]] * 3))) == 1


@pytest.mark.parametrize(
    "space",
    [
        gym.spaces.Box(-3, 0.2, (1,)),
        gym.spaces.Box(-3, 0.1, (1,), np.float64),
        gym.spaces.Box(-0.7, 1e-3, (2, 1), np.float16),
        gym.spaces.Discrete(3, start=-1),
    ],
)
def test_a_saturated_action_is_in_its_space(space):
    problem = episodic_problem(
        lambda: gym.wrappers.TransformAction(Cart(), float, space), MASS, check_env=False
    )
    for end in (problem.solution_bounds.low, problem.solution_bounds.high):
        assert space.contains(problem.controller(end).predict([9.0, 9.0])[0])


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(0, 1, np.int64), (-2, 2, np.int32), (-100, 100, np.int8), (0, 255, np.uint8)],
)
def test_whole_actions_have_equal_shares_of_the_outputs(low, high, dtype):
    def make():
        return gym.wrappers.TransformAction(Cart(), float, gym.spaces.Box(low, high, (1,), dtype))

    controller = episodic_problem(make, MASS, check_env=False).controller([1, 0, 0])
    count = 4 * (high - low + 1)
    outputs = np.array([-9, *((np.arange(count) + 0.5) / count * 2 - 1), 9])
    actions, _ = controller.predict(np.column_stack([outputs, outputs]))
    assert actions[:, 0].tolist() == [low, *np.repeat(range(low, high + 1), 4), high]


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("task", [None, [3.0]])
def test_the_environment_passes_gymnasium_s_check_and_is_rebuilt_from_its_spec(task):
    env = episodic_problem("Pendulum-v1", {"g": (1, 9)}, max_steps=5).make_env(task)
    check_env(env, skip_render_check=True)
    runs = []
    for one in (env, env.spec.make()):
        one.reset(seed=1)
        runs.append([one.step([0.5])[1:4] for _ in range(5)])
    assert runs[0] == runs[1] and [truncated for *_, truncated in runs[0]] == [False] * 4 + [True]


def test_without_a_task_each_reset_draws_one_and_shows_it():
    problem = episodic_problem("Pendulum-v1", {"g": (1, 9)})
    env, plain = problem.make_env(), gym.make("Pendulum-v1")
    observation, info = env.reset(seed=4)
    np.testing.assert_array_equal(observation[:3], plain.reset(seed=4)[0])
    assert env.unwrapped.g == info["task"][0] == pytest.approx(1 + 8 * observation[3])
    shown = [env.reset()[0][3] for _ in range(200)]
    assert np.quantile(shown, [0.1, 0.5, 0.9]) == pytest.approx([0.1, 0.5, 0.9], abs=0.1)
    env.reset(options={"task": {"g": 3}})
    assert (env.step([0.0])[0][3], env.unwrapped.g) == (0.25, 3)
    with pytest.raises(UsageError, match="fixed task"):
        problem.make_env([2]).reset(options={"task": [3]})


def test_an_agent_keeps_what_gives_its_weights_their_meaning():
    scaled = episodic_problem(Cart, MASS, standardize=True, n_test_tasks=8, **FIXED)
    agent = make_agent("random", scaled, seed=0).learn(10)
    agent.save("agent.ptme")
    load_agent("agent.ptme").save("again.ptme")
    raw, weights = episodic_problem(Cart, MASS, n_test_tasks=8, **FIXED), [0.5, 0.5, 0.0]
    with pytest.warns(UserWarning, match="scales observations differently"):
        loaded = load_agent("again.ptme", raw)
    fitness = [one.fitness(weights, [1]) for one in (scaled, loaded.problem, raw)]
    assert fitness[0] == fitness[1] != fitness[2]
    with pytest.warns(UserWarning, match="scales observations differently"):
        assert evaluate(agent, raw).mean_fitness == evaluate(agent).mean_fitness

    nearly = np.array(scaled.observation_statistics) * (1 + 1e-9)  # as on another machine
    with warnings.catch_warnings(action="error"):
        load_agent("agent.ptme", episodic_problem(Cart, MASS, standardize=nearly, **FIXED))
    ends = np.float32([0]), np.float32([1])
    with pytest.raises(UsageError, match="not made for the actions"):
        load_agent(
            "agent.ptme", episodic_problem(lambda: gym.wrappers.RescaleAction(Cart(), *ends), MASS)
        )


def test_an_agent_that_is_given_a_step_s_observation_names_the_controller():
    with pytest.raises(UsageError, match=r"problem\.controller\(agent\.solve\(task\)\)"):
        PTES(episodic_problem(Cart, MASS)).predict([1_000.0, 0.0])
