"""What a user must be told, and what must not be lost, whichever the agent."""

import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import PTME, Integer, Problem, UsageError, load_agent, make_agent

RIG = Problem(None, {"heat": (20, 100)}, {"flow": (1, 8)})


def measured(agent, n):
    tasks, solutions = agent.ask(n)
    agent.tell(tasks, solutions, -abs(solutions[:, 0] - 10 * tasks[:, 0]))
    return agent


@pytest.mark.usefixtures("brief_training")
def test_save_keeps_a_file_whose_results_it_lacks():
    measured(PTME(RIG, seed=0), 30).save("rig.ptme")
    with warnings.catch_warnings(action="error"):  # nothing is lost
        measured(measured(PTME(RIG, seed=0), 30), 5).save("rig.ptme")
    for number, agent, lost in ((1, measured(PTME(RIG, seed=0), 30), 35), (2, PTME(RIG), 30)):
        with pytest.warns(UserWarning, match=f"{lost} evaluations.*rig.ptme.{number}.bak"):
            agent.save("rig.ptme")
        assert len(load_agent(f"rig.ptme.{number}.bak").evaluations) == lost


@pytest.mark.usefixtures("brief_training")
def test_save_keeps_a_file_that_differs_only_in_an_output():
    problem = Problem(None, [(0, 1)], [(0, 1)], objective="cost", constraints={"gap": (1, None)})
    first, second = PTME(problem), PTME(problem)
    first.tell([0.5], [0.5], {"cost": 1, "gap": 2})
    second.tell([0.5], [0.5], {"cost": 1, "gap": 0})
    first.save("rig.ptme")
    with pytest.warns(UserWarning, match="rig.ptme.1.bak"):
        second.save("rig.ptme")
    assert load_agent("rig.ptme.1.bak").evaluations.outputs["gap"] == [2]


def test_save_keeps_a_file_of_another_kind():
    Path("log.csv").write_text("flow,heat\n")
    with pytest.warns(UserWarning, match="no agent file"):
        PTME(RIG).save("log.csv")
    assert Path("log.csv.1.bak").read_text() == "flow,heat\n"


@pytest.mark.parametrize(
    "name", ["random", "ptme", "mtme", "cmaes", "ccmaes", "ptes", "ptbo", "auto"]
)
def test_an_agent_that_is_made_anew_from_its_log_asks_for_new_things(name):
    log = measured(make_agent(name, RIG, seed=0), 1).evaluations.columns()
    for _ in range(11):
        agent = make_agent(name, RIG, seed=0)
        agent.tell(log)
        log = measured(agent, 1).evaluations.columns()
    assert len(set(log["flow"])) >= (6 if name == "cmaes" else 10)  # it gives a task a generation


@pytest.mark.parametrize("answer", [0, np.zeros(2), [], None, True])
def test_only_false_stops_a_run(answer, line):
    assert len(PTME(line(), seed=0).learn(99, callback=lambda _: answer).evaluations) == 99
    assert len(PTME(line(), seed=0).learn(99, callback=lambda _: np.False_).evaluations) < 99


def test_a_budget_spent_on_repeats_is_mentioned():
    boxes = [Integer(0, 2)], [Integer(0, 2)]
    with pytest.warns(UserWarning, match="91 of 100 evaluations repeated"):
        make_agent("random", Problem(lambda x, t: x[0], *boxes), seed=0).learn(100)
    with warnings.catch_warnings(action="error"):  # with noise, a repeat tells something new
        make_agent("random", Problem(lambda x, t: np.random.rand(), *boxes), seed=0).learn(100)


@pytest.mark.parametrize("name", ["ptme", "cmaes", "ccmaes"])
def test_a_policy_far_worse_than_the_start_is_mentioned(name):
    def peak(x, t):
        return np.exp(-((x - 0.4) ** 2).sum(axis=1) / 0.08**2)

    problem = Problem(peak, [(0, 1)] * 6, [(0, 1)], start=[0.4] * 6, vectorized=True)
    with warnings.catch_warnings(record=True) as caught:
        got = peak(make_agent(name, problem, seed=0).learn(60).solve([[0.2], [0.8]]), None)
    assert got.mean() > 0.5 or "worse than your start" in str(caught[0].message)


@pytest.mark.parametrize("name", ["random", "ptes", "auto"])
@pytest.mark.usefixtures("brief_training")
def test_a_policy_without_a_feasible_evaluation_is_mentioned_once(name):
    def beam(x, t):
        return {"mass": x[0], "sag": x[0], "stress": 1e6 * t[0] / x[0] ** 2}

    limits = {"sag": (None, 2), "stress": (None, 100)}
    problem = Problem(beam, [(0.5, 4)], [(100, 400)], objective="mass", constraints=limits)
    agent = make_agent(name, problem, seed=0).learn(20)
    with pytest.warns(UserWarning, match="stress <= 100 .* 20 of 20 .* units, widen"):
        agent.export_c("policy.h")
    with warnings.catch_warnings(action="error"):
        agent.solve([200])


@pytest.mark.usefixtures("brief_training")
def test_the_nearest_miss_is_named_until_an_evaluation_is_feasible(python):
    problem = Problem(None, [(0, 1)], [(0, 1)], objective="cost", constraints={"gaps": (10, None)})
    agent, rows = PTME(problem, seed=0), [[0.2], [0.4], [0.6], [0.8]]
    agent.tell(rows, rows, {"cost": [1, 2, None, 4], "gaps": [[9, 11], [11, 3], [11, 7.5], None]})
    agent.save("agent.ptme")
    code = (
        "import sys, ptme_gym; sys.stderr = sys.stdout; sys.modules['scipy'] = None;"
        "ptme_gym.load_agent('agent.ptme').solve([0.5])"
    )
    said = python("-c", code)
    assert "gaps[1] >= 10 was broken most often, by 2 of 4" in said and "had 7.5." in said

    agent.tell([0.5], [0.5], {"cost": 5, "gaps": [10, 10]})
    with warnings.catch_warnings(action="error"):
        agent.solve([0.5])


def test_an_ask_that_would_fill_the_memory_is_refused():
    with pytest.raises(UsageError, match="above the limit of 67,"):
        make_agent("random", Problem(None, [(0, 1)] * 2_000, [(0, 1)])).ask(10**6)


def test_dealt_tasks_lengthen_rollouts_and_not_returns():
    class Dealer(gym.Env):
        observation_space = action_space = gym.spaces.Box(0, 1, (1,))

        def reset(self, seed=None, options=None):
            super().reset(seed=seed)
            return self.np_random.random(1, np.float32), {}

    sac = make_agent("sac", Dealer()).model
    assert (getattr(sac, "n_steps", 1), sac.train_freq.frequency) == (1, 10)
    assert make_agent("ppo", Dealer()).model.n_steps == 250
