import cma
import numpy as np
import pytest
import sb3_contrib
import torch
from stable_baselines3 import A2C

from ptme_gym import UsageError, compare, evaluate, load_agent, make_agent
from ptme_gym.spaces.cells import centroids

ARM = "PTMEArm-v0"


def test_cmaes_is_pycma_on_one_task():
    agent = make_agent("cmaes", ARM, seed=0).learn(100)
    rng = np.random.default_rng(agent._search._strategies[0].seed)
    options = {"bounds": [0, 1], "verbose": -9, "seed": np.nan}
    es = cma.CMAEvolutionStrategy(
        [0.5] * 10, 0.5, options | {"randn": lambda *s: rng.normal(size=s)}
    )
    record = agent.evaluations
    for rows in np.arange(100).reshape(10, 10):
        solutions = es.ask()
        np.testing.assert_allclose(record.solutions[rows], solutions, atol=1e-12)
        es.tell(solutions, list(-record.fitness[rows]))
    assert len(np.unique(record.tasks, axis=0)) == 1


def test_cmaes_10_moves_on_after_ten_generations():
    tasks = make_agent("cmaes-10", ARM, seed=0).learn(500).evaluations.tasks
    assert np.unique(tasks, axis=0, return_counts=True)[1].tolist() == [100] * 5


def test_cmaes_optimises_one_dimension_and_leaves_a_flat_task_at_once(line):
    assert make_agent("cmaes", line(), seed=0).learn(600).evaluations.fitness.max() > -1e-4
    flat = make_agent("cmaes", line(lambda *_: 0.0), seed=0).learn(60)
    assert len(np.unique(flat.evaluations.tasks)) == 10
    es = cma.CMAEvolutionStrategy([0.5] * 2, 0.5, {"bounds": [0, 1], "verbose": -9})
    es.tell(es.ask(), [0.0] * es.popsize)
    assert es.stop()


def test_mtme_stays_on_its_fixed_tasks_and_improves():
    record = make_agent("mtme", ARM, seed=0, n_tasks=50, n_initial=100).learn(3_000).evaluations
    np.testing.assert_array_equal(
        np.unique(record.tasks, axis=0), np.unique(centroids(50, 2), axis=0)
    )
    assert record.fitness[-500:].mean() > record.fitness[:100].mean() + 0.05


def test_ppo_starts_in_the_middle_and_ppo_paper_in_a_corner():
    for name, start in (("ppo", 0.5), ("ppo-paper", 0.0)):
        np.testing.assert_allclose(
            make_agent(name, ARM, seed=0).learn(1).solve([0.5, 0.5]), start, 0, 0.02
        )


def test_ppo_learns_whatever_the_scale_and_direction_of_the_fitness(line):
    problem = line(lambda value, *_: 1e9 - 1e6 * value, minimize=True, vectorized=True)
    assert evaluate(make_agent("ppo", problem, seed=0).learn(4_000)).inference_score > 0.95


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        (A2C, {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
        (sb3_contrib.TQC, {"n_envs": 50}),
        (sb3_contrib.TRPO, {"n_steps": 128}),
        (sb3_contrib.ARS, {}),
        (sb3_contrib.RecurrentPPO, {"n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 8}}),
    ],
)
def test_any_sb3_class_keeps_the_budget_and_its_policy(algorithm, settings):
    agent = make_agent(algorithm, ARM, seed=0, **settings).learn(205)
    observations = np.random.default_rng(0).random((50, 2), np.float32)
    own, _ = agent.model.predict(2 * observations - 1, deterministic=True)
    np.testing.assert_allclose(agent.predict(observations)[0], own, atol=0.02)
    agent.save("agent.ptme")
    assert len(load_agent("agent.ptme", ARM).learn(50).evaluations) == 255


def test_a_setting_that_cannot_be_stored_is_asked_for_again(same_evaluations):
    settings = {"learning_rate": lambda remaining: 1e-3}
    agent = make_agent("ppo", ARM, seed=0, **settings).learn(300)
    agent.save("agent.ptme")
    with pytest.raises(UsageError, match="learning_rate="):
        load_agent("agent.ptme", ARM).learn(10)
    same_evaluations(load_agent("agent.ptme", ARM, **settings).learn(300), agent.learn(300))


def test_bad_sb3_settings_are_refused_at_once():
    with pytest.raises(UsageError, match="Did you mean learning_rate"):
        make_agent("ppo", ARM, learning_rat=0.1)
    with pytest.raises(UsageError, match="batch_size"):
        make_agent("ppo", ARM, batch_size=1)


def test_a_policy_s_settings_need_no_policy_kwargs():
    model = make_agent("ppo", ARM, log_std_init=-2, net_arch=[8]).model
    assert model.policy.log_std.tolist() == [-2] * 10 and model.policy.net_arch == [8]
    with pytest.raises(UsageError, match="Did you mean log_std_init") as caught:
        make_agent("sac", ARM, log_std_ini=-2)
    assert "_init_setup_model" not in str(caught.value)


class Climber:
    def __init__(self, problem, seed, step=1.0):
        self.best, self.step = (-np.inf, 0.0), step

    def ask(self, n):
        return np.full((n, 1), 3.0), np.random.normal(self.best[1], self.step, (n, 1))

    def tell(self, tasks, solutions, fitness):
        self.best = max(self.best, (fitness.max(), solutions[fitness.argmax(), 0]))


@pytest.mark.parametrize("source", [Climber, Climber(None, None)])
def test_a_user_s_optimiser_is_seeded_and_resumes(source, line, same_evaluations):
    whole = make_agent(source, line(), seed=0, batch_size=10).learn(205)
    make_agent(source, line(), seed=0, batch_size=10).learn(95).save("agent.ptme")
    same_evaluations(whole, load_agent("agent.ptme", line(), optimizer=source).learn(110))
    assert whole.name == "climber" and whole.evaluations.fitness.max() > -0.05
    with pytest.raises(UsageError, match="optimizer="):
        load_agent("agent.ptme", line()).learn(100)


def test_a_resumed_optimiser_whose_ask_fails_is_not_told_its_past_twice(line):
    class Flaky(Climber):
        n_told, fails = 0, False

        def ask(self, n):
            if self.fails and self.n_told == 20:
                self.fails = False
                raise OSError("the licence server is away")
            return np.full((n, 1), 3.0), np.full((n, 1), self.n_told / 10)

        def tell(self, tasks, solutions, fitness):
            self.n_told += len(tasks)

    make_agent(Flaky, line(), seed=0, batch_size=10).learn(20).save("agent.ptme")
    Flaky.fails = True
    agent = load_agent("agent.ptme", line(), optimizer=Flaky)
    with pytest.raises(OSError, match="licence"):
        agent.learn(10)
    assert agent.learn(10).evaluations.solutions[-1] == pytest.approx([2])


@pytest.mark.usefixtures("no_pictures")
def test_an_sb3_policy_that_was_never_updated_says_so(recwarn, capfd):
    agent = make_agent("ppo", "PTMEArm-v0", seed=0, n_envs=2, n_steps=5, batch_size=10)
    with pytest.warns(UserWarning, match="no update in 6 evaluations"):
        agent.learn(6).solve([0.5, 0.5])
    agent.learn(6).solve([0.5, 0.5])
    assert not [one for one in recwarn if "no update" in str(one.message)]
    compare(ARM, ["ppo"], seeds=1, budget=50, n_test_tasks=4, workers=1)
    assert "no update in 50 evaluations" in capfd.readouterr().err
