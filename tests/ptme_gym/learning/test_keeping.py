"""Every evaluation has an id, and none that has ended is lost or paid for twice."""

import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import (
    PTME,
    FitnessError,
    Problem,
    UsageError,
    evaluate,
    evaluation_seed,
    load_agent,
    make_agent,
)
from ptme_gym.agents.search import Batch, Search
from ptme_gym.evaluation.noise import evaluation_id
from ptme_gym.learning.agent_file import AgentFile

BOX = [(0, 1)]
pytestmark = pytest.mark.filterwarnings("ignore:.*evaluations failed")


def note(text):
    with open("calls", "a") as file:
        print(text, file=file)


def calls():
    return Path("calls").read_text().split() if Path("calls").exists() else []


@pytest.mark.parametrize("threads", [0, 2])
@pytest.mark.usefixtures("brief_training")
def test_a_fitness_knows_the_id_on_record_and_tests_have_their_own(threads):
    def fitness(x, t):
        note(evaluation_id())
        os.mkdir(evaluation_id())
        return 1 / 0 if x[0] > 0.8 else x[0]

    problem = Problem(fitness, BOX, BOX, fitness_bounds=(0, 1), n_test_tasks=5)
    with ThreadPoolExecutor(2) as executor:
        options = {"executor": executor if threads else None, "on_error": "skip"}
        agent = make_agent("random", problem, seed=0, **options).learn(30, checkpoint="a.ptme")
    record = load_agent("a.ptme").evaluations
    assert sorted(record.ids) == sorted(calls()) == sorted(agent.evaluations.ids)
    is_bad = record.solutions[:, 0] > 0.8
    assert is_bad.any() and ["ZeroDivisionError" in why for why in record.reasons] == list(is_bad)
    assert not record.reasons[~is_bad].any()
    evaluate(make_agent("random", problem, seed=0, on_error="skip").learn(30), n_test_tasks=5)
    assert len(set(calls())) == len(calls()) == 65


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_carries_the_agent_with_all_that_had_ended(stop):
    def fitness(x, t):
        note("call")
        if len(calls()) == 20:
            raise stop
        return x[0]

    with pytest.raises((KeyboardInterrupt, FitnessError)) as caught:
        PTME(Problem(fitness, BOX, BOX)).learn(60)
    assert len(caught.value.agent.evaluations) == 19
    assert stop is KeyboardInterrupt or pickle.loads(pickle.dumps(caught.value)).agent is None


SLOW_FIRST = """
import os, time
from ptme_gym import Problem, evaluation_seed, make_agent

def fitness(x, t):
    if not os.path.exists("resumed"):
        try:
            os.mkdir("slow")
            time.sleep(600)
        except FileExistsError:
            time.sleep(0.03)
    with open("calls", "a") as file:
        print("call", file=file)
    return x[0] + evaluation_seed()

problem = Problem(fitness, [(0, 1)], [(0, 1)])
if __name__ == "__main__":
    make_agent(os.environ["AGENT"], problem, seed=0, workers=2).learn(6, checkpoint="a.ptme")
"""


@pytest.mark.parametrize(("name", "stop"), [("ptme", "SIGKILL"), ("auto", "SIGTERM")])
def test_results_that_overtook_a_slow_one_survive(name, stop, wait_until, same_evaluations):
    def n_stored():
        stored = AgentFile.read("a.ptme")
        return len(stored.rows) + sum(map(len, stored.ahead.rows()))

    Path("run.py").write_text(SLOW_FIRST)
    run = subprocess.Popen([sys.executable, "run.py"], env=os.environ | {"AGENT": name})
    try:
        wait_until(lambda: Path("a.ptme").exists() and n_stored() == 5)
    finally:
        run.send_signal(getattr(signal, stop))
        run.wait()
    Path("resumed").touch()
    exec(SLOW_FIRST, names := {"__name__": "run"})
    agent = load_agent("a.ptme", names["problem"])
    agent.learn(6 - len(agent.evaluations))
    assert len(calls()) == 6 == len(set(agent.evaluations.fitness.round()))
    if name == "ptme":
        same_evaluations(agent, PTME(names["problem"], seed=0).learn(6))


@pytest.mark.parametrize("name", ["ptme", "ppo"])
def test_the_rest_of_a_failed_batch_is_not_paid_for_again(name, line, same_evaluations):
    sizes = []

    def fail_once(values, x, t):
        sizes.append(len(values))
        return np.where((np.arange(len(values)) == 3) & (len(sizes) == 1), np.nan, values)

    problem = line(fail_once, vectorized=True)
    with pytest.raises(FitnessError):
        make_agent(name, problem, seed=0).learn(90, checkpoint="a.ptme")
    agent = load_agent("a.ptme", problem).learn(2).learn(85)
    assert sum(sizes) == 91
    same_evaluations(agent, make_agent(name, line(vectorized=True), seed=0).learn(90))


@pytest.mark.parametrize("name", ["ptme", "ptes", "auto", "cmaes", "ppo"])
@pytest.mark.usefixtures("brief_training", "quick_fits")
def test_an_outage_stops_the_run_and_costs_none_of_its_budget(name, line, same_evaluations):
    made, is_mended = [], []

    def lose_licence(value, x, t):
        made.append(1)
        if len(made) > 21 and not is_mended:
            raise RuntimeError("no licence")
        return value

    problem = line(lose_licence)
    agent = make_agent(name, problem, seed=0, on_error="skip")
    for _ in range(2):
        with pytest.raises(FitnessError, match=r"in a row.*no licence"):
            agent.learn(60 - len(agent.evaluations), checkpoint="a.ptme")
        assert len(agent.evaluations) == 21
    is_mended.append(True)
    whole = make_agent(name, line(), seed=0).learn(45)
    for one in (agent, load_agent("a.ptme", problem)):
        same_evaluations(one.learn(24), whole)


class Walker(Search):
    """Walks from left to right, and notes what it is told and what is running when it is asked."""

    is_asynchronous = True
    n_told = 0

    def batch_size(self):
        return 4

    def ask(self, n, tasks):
        assert self.n_told + len(self.history.running()) == self.n_drawn
        places = (self.next_in_sequence(n) + np.arange(n)[:, None]) / 100
        return Batch(places, places)

    def tell(self, batch):
        self.n_told += len(batch)


def test_a_search_that_strays_where_all_fails_is_not_stopped():
    problem = Problem(lambda x, t: np.nan if 0.3 < x[0] < 0.8 else 0.0, BOX, BOX)
    assert make_agent(Walker, problem, on_error="skip").learn(100).evaluations.n_failed == 49


def test_an_asynchronous_search_goes_on_past_a_slow_evaluation():
    def fitness(x, t):
        while x[0] == 0 and len(calls()) < 29:
            time.sleep(0.01)
        note("call")
        return evaluation_seed()

    with ThreadPoolExecutor(3) as executor:
        agent = make_agent(Walker, Problem(fitness, BOX, BOX), executor=executor).learn(30)
    assert sorted(agent.evaluations.solutions[:, 0]) == [place / 100 for place in range(30)]
    assert len(calls()) == len(set(agent.evaluations.fitness)) == agent._search.n_told == 30


def test_a_failure_lets_the_other_workers_finish_and_is_tried_again():
    def fitness(x, t):
        time.sleep(0.2 * (x[0] > 0))
        note("call")
        return x[0] if x[0] or Path("mended").exists() else np.nan

    with ThreadPoolExecutor(3) as executor:
        agent = make_agent(Walker, Problem(fitness, BOX, BOX), executor=executor)
        with pytest.raises(FitnessError):
            agent.learn(9)
        assert len(agent.evaluations) == len(calls()) - 1 >= 2
        Path("mended").touch()
        agent.learn(1).learn(9 - len(agent.evaluations))
    assert len(calls()) == 10 and 0 in agent.evaluations.solutions


@pytest.mark.skipif(os.name != "posix", reason="it kills a process by a signal")
def test_a_worker_that_dies_while_idle_fails_no_evaluation(wait_until):
    def kill_the_worker(agent):
        if len(agent.evaluations) == 1:
            (worker,) = set(multiprocessing.active_children()) - others
            os.kill(worker.pid, signal.SIGKILL)
            wait_until(lambda: not worker.is_alive())
            time.sleep(0.5)

    others = set(multiprocessing.active_children())
    agent = PTME(Problem(lambda x, t: 0.0, BOX, BOX), batch_size=1, timeout=60)
    assert agent.learn(2, callback=kill_the_worker).evaluations.n_failed == 0


def test_learn_takes_sb3_s_arguments_or_says_why_not(line):
    agent = PTME(line(n_test_tasks=0), tensorboard_log="logs")
    agent.learn(total_timesteps=5, tb_log_name="first", reset_num_timesteps=True)
    assert len(agent.learn(budget=5, reset_num_timesteps=False).evaluations) == 10
    assert os.listdir("logs") == ["first_1"]
    for wrong in ({"total_timesteps": 5}, {"reset_num_timesteps": True}, {"log_interval": 4}):
        with pytest.raises(UsageError, match=r"once|leave out"):
            agent.learn(5, **wrong)


def test_elites_are_the_best_of_their_cells_and_keep_the_limits_if_they_can():
    agent = PTME(Problem(None, BOX, BOX, objective="gain", constraints={"load": (None, 1)}))
    assert not len(agent.elites(2))
    results = {"gain": [1, 2, 9, 5, 4], "load": [0, 0, 2, 0, 0]}
    agent.tell([[0.1], [0.2], [0.3], [0.8], [0.9]], np.zeros((5, 1)), results)
    elites = agent.elites(2)
    assert sorted(elites.fitness) == [2, 5] and set(elites.ids) == set(
        agent.evaluations.ids[[1, 3]]
    )
