"""Neither the units of a fitness nor one huge penalty changes what is found or reported."""

import numpy as np
import pytest

from ptme_gym import PTME, Problem, evaluate, make_agent
from ptme_gym.scores.scale import usual_range


class Fixed:
    def __init__(self, action):
        self.action = action

    def predict(self, observations, deterministic):
        return np.full((len(observations), 1), self.action), None


@pytest.mark.parametrize("name", ["ptes", "ptme", "mtme", "cmaes", "ccmaes", "ppo", "sac"])
def test_an_agent_tries_the_same_solutions_in_any_units(name):
    def solutions(scale):
        problem = Problem(
            lambda x, t: -scale * ((x - 0.3) ** 2).sum(1), [(0, 1)] * 3, [(0, 1)], vectorized=True
        )
        return make_agent(name, problem, seed=0).learn(600 if name == "sac" else 1_200)

    plain = solutions(1.0).evaluations.solutions
    for scale in (2.0**-60, 2.0**60):
        np.testing.assert_allclose(solutions(scale).evaluations.solutions, plain, atol=1e-9)


@pytest.mark.parametrize("share", [0.01, 0.3, 0.9])
def test_the_usual_range_leaves_out_a_penalty_and_nothing_else(share):
    rewards = -(np.random.default_rng(0).random(256) ** 2)
    assert usual_range(rewards) == (rewards.min(), rewards.max())
    count = int(256 * share)
    rewards[:count] -= 1e9
    assert usual_range(rewards) == (rewards[count:].min(), rewards.max())


def test_a_penalty_does_not_make_all_policies_score_alike(line):
    problem = line(lambda value, x, t: -1e9 if x[0] > 9 else value)
    good, bad = (evaluate(Fixed(action), problem).inference_score for action in (0, -1))
    assert good - bad > 0.3


def test_ppo_learns_beside_a_huge_penalty(line):
    agent = make_agent("ppo", line(lambda v, x, t: -1e9 if x[0] > 8.5 else v), seed=0).learn(3_000)
    assert agent.solve([3.0])[0] == pytest.approx(6, abs=0.7)


def test_failing_on_hard_tasks_does_not_improve_the_mean_fitness(line):
    problem = line(lambda v, x, t: np.nan if t[0] > 2.5 else v, fitness_bounds=(-10, 0))
    with pytest.warns(UserWarning, match="failed"):
        agent = PTME(problem, seed=0, on_error="skip").learn(600)
    with pytest.warns(UserWarning, match="32 of 64 test evaluations failed"):
        scores = evaluate(agent)
    assert scores.mean_fitness == pytest.approx(10 * scores.inference_score - 10)
    assert scores.mean_fitness < -5
