"""A test run that has ended survives a stop, and never an edit of the fitness."""

import csv
import io
import shutil
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import Problem, load_agent, train, verify
from ptme_gym.baselines.random_search import RandomSearch, UniformSearch
from ptme_gym.cli import main
from ptme_gym.core.errors import Terminated
from ptme_gym.core.files import read_arrays
from ptme_gym.evaluation import noise, timing
from ptme_gym.harness import lookup
from ptme_gym.policy.network import Network

pytestmark = pytest.mark.usefixtures("no_pictures")
#: The budget, and then 4 runs each: of the halfway test, the final one, the reference, hard tasks.
BUDGET, ALL_CALLS = 32, 48


class Rising(UniformSearch):
    def policy(self):
        return Network([np.full((1, 1), 0.5)], [np.array([len(self.history) / 100])])


class Quick(RandomSearch):
    search_class = Rising

    def export_sb3(self, path):
        Path(path).touch()


@pytest.fixture
def rig(monkeypatch):
    """Makes problems, notes their finished calls, and does ``rig.act`` before each of them."""

    class Rig:
        calls, act = [], staticmethod(lambda: None)

        def stop_after(self, count, number=signal.SIGINT):
            self.act = lambda: len(self.calls) == count and signal.raise_signal(number)

        def problem(self, fails_above=2.0, **options):
            def fitness(x, t):
                noise.rig.act()  # in a library, neither a fingerprint nor a copy takes it in
                noise.rig.calls.append((*x, *t))
                return {"mass": np.nan if t[0] > fails_above else 1 + x[0], "x": x[0]}

            limits = {"objective": "mass", "minimize": True, "constraints": {"x": (None, 0.9)}}
            return Problem(fitness, {"h": (0, 1)}, {"t": (0, 1)}, name="p", **limits, **options)

    monkeypatch.setattr(noise, "rig", Rig(), raising=False)
    return noise.rig


def run(problem, out="run", agent=Quick, **options):
    train(problem, agent, budget=BUDGET, n_test_tasks=4, out=out, on_error="skip", **options)
    return read_arrays(Path(out, "result.npz"), "result")


@pytest.mark.parametrize(
    ("count", "number"),
    [(19, signal.SIGINT), (38, signal.SIGTERM), (42, signal.SIGTERM), (46, signal.SIGINT)],
)
def test_a_stop_in_any_test_repeats_no_call_and_changes_no_result(rig, count, number):
    rig.stop_after(count, number)
    with pytest.raises((KeyboardInterrupt, Terminated)):
        run(rig.problem(0.7))
    rig.stop_after(None)
    resumed = run(rig.problem(0.7))
    assert not Path("run/tests.npz").exists()
    calls, rig.calls = rig.calls, []
    whole = run(rig.problem(0.7), "whole")
    assert set(calls) == set(rig.calls) and Counter(calls) <= Counter(rig.calls)
    for part, name in [("curve", "task_fitness"), ("test", "fitness"), ("reference", "fitness")]:
        np.testing.assert_array_equal(resumed[part][name], whole[part][name])


def test_slow_test_runs_survive_a_kill(rig, monkeypatch):
    monkeypatch.setattr(timing, "_COSTLY_CALL_SECONDS", 0.0)

    def act():
        time.sleep(0.1 * (len(rig.calls) in (36, 37)))
        if len(rig.calls) == 38:
            shutil.copytree("run", "killed")

    rig.act = act
    run(rig.problem())
    run(rig.problem(), "killed")
    assert len(rig.calls) <= ALL_CALLS + ALL_CALLS - 38


def test_workers_do_not_carry_a_stopped_run_past_its_halfway_test(rig):
    class Relayed(Rising):
        is_asynchronous = True

    def act():
        if noise.under_way.seeds.run == noise.TESTS:
            rig.act = lambda: None
            raise Terminated(143)

    rig.act, agent = act, type("Relay", (Quick,), {"search_class": Relayed})
    with ThreadPoolExecutor(3) as executor:
        with pytest.raises(Terminated):
            run(rig.problem(), agent=agent, executor=executor, workers=3)
        stored = read_arrays("run/agent.ptme", "agent")
        waiting = stored["ahead"]["tasks"][:, 0].tolist()
        assert len(stored["evaluations"]["tasks"]) == BUDGET // 2 and waiting
        result = run(rig.problem(), agent=agent, executor=executor, workers=3)
    assert result["curve"]["evaluations"].tolist() == [BUDGET // 2, BUDGET]
    assert sum(task in waiting for _, task in rig.calls) == len(waiting)
    assert len(set(load_agent("run/agent.ptme").evaluations.tasks[:, 0])) == BUDGET


@pytest.mark.parametrize("stop", [None, 42])
def test_a_mended_fitness_is_tested_anew_once(rig, stop, capsys):
    rig.stop_after(stop)
    try:
        assert np.isnan(run(rig.problem(0.7))["test"]["fitness"]).any()
    except KeyboardInterrupt:
        rig.stop_after(None)
    before = len(rig.calls)
    for _ in range(2):
        mended = run(rig.problem(), reuse="run")
        assert len(rig.calls) == before + 12 and mended["test"]["feasible"].all()
    assert mended["curve"]["evaluations"].tolist() == [BUDGET]
    assert "tests failed" not in Path("run/report.html").read_text(encoding="utf-8")
    run(rig.problem(), "other", reuse="run")
    assert f"evaluations in {Path('run').absolute()}." in capsys.readouterr().out


def test_the_headline_is_the_mean_of_the_feasible_tasks(rig, capsys):
    test = run(rig.problem(0.7))["test"]
    mean = np.nanmean(test["fitness"])
    assert f"fitness {mean:.6g} on the 3 feasible of 4 test tasks" in capsys.readouterr().out


def test_a_stopped_check_prints_what_it_has_and_passes_no_unfinished_task(rig, monkeypatch, capsys):
    problem = rig.problem(tolerances={"h": 0.01})
    agent = Quick(rig.problem(), seed=0).learn(8)
    agent.problem = problem
    monkeypatch.setattr(lookup, "find_problem", lambda _: problem)
    monkeypatch.setattr("ptme_gym.harness.registry.load_agent", lambda *_: agent)
    rig.stop_after(len(rig.calls) + 4, signal.SIGTERM)
    assert main(["verify", "a.ptme", "--env", "p", "--n-tasks", "3"]) == 143
    out, err = capsys.readouterr()
    rows = list(csv.DictReader(io.StringIO(out)))
    assert [row["feasible"] for row in rows] == ["True", "False", "False"]
    assert rows[1]["mass"] and "before the stop" in rows[1]["note"] and "not run" in rows[2]["note"]
    assert "On 1 task, 2 runs gave no result" in err and "resumes" not in err

    rig.stop_after(len(rig.calls))
    with pytest.raises(KeyboardInterrupt) as stop:
        verify(agent, n_tasks=3)
    assert not stop.value.verification.n_runs.any()
