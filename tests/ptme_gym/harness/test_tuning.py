"""Tuning is equal, resumes, and keeps off the final test's seeds and tasks."""

import csv
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import Choice, Integer, Levels, Log, UsageError, compare, episodic_problem, tune
from ptme_gym.harness.lookup import find_contender
from ptme_gym.harness.proposals import Proposer
from ptme_gym.harness.registry import AGENTS
from ptme_gym.harness.search_spaces import space_of
from ptme_gym.problem.foreign import as_problem

pytest.importorskip("optuna")
pytestmark = pytest.mark.filterwarnings("ignore:. trials of")


def trials_in(folder):
    with open(Path(folder, "trials.csv"), encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_best_trial_wins_and_more_trials_go_on_from_the_first(line, guesser, quickly):
    options = quickly | {"seeds": 1}
    agent = guesser(), {"fixed": 3}
    tune(line(), agent, trials=3, out="a", **options)
    first = next(Path("a").rglob("result.npz"))
    written = first.stat().st_mtime_ns
    best = tune(line(), agent, trials=6, out="a", **options)
    assert best == tune(line(), agent, trials=6, out="b", **options)
    assert trials_in("a") == trials_in("b") and first.stat().st_mtime_ns == written
    gains = [float(row["setting gain"]) for row in trials_in("a")]
    assert gains[0] == 1 and len(set(gains)) == 6
    assert best == {"fixed": 3, "gain": min(gains, key=lambda gain: abs(gain - 2))}
    with pytest.raises(UsageError, match="space gain is"):
        tune(line(), agent, {"gain": (1, 3)}, out="a", **options)
    with pytest.raises(UsageError, match="has changed"):
        tune(line(), (guesser(0.1), {"fixed": 3}), out="a", **options)


def test_a_tuned_study_is_tested_on_other_seeds_and_tasks(line, guesser, quickly, capsys):
    log = Path("tasks").resolve()

    def noted(value, solution, task):
        with open(log, "a") as file:
            print(task[0], file=file)
        return value

    problem = line(noted, fitness_bounds=(-10, 0), n_policy_tests=1)
    agents, options = {"mine": guesser(), "random": "random"}, quickly | {"quiet": False}
    results = compare(problem, agents, seeds=1, tune=2, out="s", **options)
    output = capsys.readouterr().out
    assert "8 runs to do, with up to 224 evaluations" in output
    assert not np.isin(np.loadtxt(log)[:224], problem.task_source.for_tests(10_000)).any()
    assert np.isin(np.loadtxt(log)[224:], problem.task_source.for_tests(8)).sum() >= 16
    assert {path.name for path in Path("s/tuning").glob("*/*/*")} == {
        "seed-1000000",
        "seed-1000001",
    }
    for text in (output, Path("s/report.html").read_text(encoding="utf-8")):
        assert (
            "Tuned with 2 trials each, of 2 other seeds and 20 evaluations a run: mine and random."
            in text
        )
    best = max(trials_in("s/tuning")[:2], key=lambda row: np.nan_to_num(float(row["score"])))
    assert results.problems["line"]["agents"]["mine"]["gain"] == float(best["setting gain"])

    size = log.stat().st_size
    for other in ({"tune": 3}, {}):
        with pytest.raises(UsageError, match="mine tuning"):
            compare(problem, agents, seeds=1, out="s", **other, **options)
    assert log.stat().st_size == size
    compare(problem, agents, seeds=1, tune=2, out="s", **options | {"budget": 25})
    compare(problem, ["ptme"], seeds=1, out="s", **options | {"budget": 25})
    output = capsys.readouterr().out
    assert "0 runs to do" in output and "no comparison with equal tuning" in output


def test_trials_that_fail_are_passed_over(line, guesser, quickly):
    with pytest.warns(UserWarning, match="trials of guesser on line failed. too low"):
        best = tune(line(), guesser(), {"gain": Choice(1.0, 0.1)}, trials=4, seeds=1, **quickly)
    assert best == {"gain": 1.0}


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ({"n_cell": Integer(1, 9)}, {}, "Did you mean n_cells"),
        ({"n_cells": 5}, {}, "n_cells"),
        ({"sbx_eta": Log(0, 1)}, {}, "sbx_eta"),
        ([1, 2], {}, "is a dict"),
        ({}, {}, "no settings to tune"),
        (None, {"trials": 0}, "trials"),
        (None, {"n_test_tasks": 0}, "needs tests"),
    ],
)
def test_a_mistake_is_refused_before_any_run(space, options, message, line, quickly):
    with pytest.raises(UsageError, match=message):
        tune(line(), "ptme", space, **quickly | options)
    assert not Path("runs").exists()


def test_a_space_takes_objects_and_entries_of_dicts():
    proposer = Proposer(
        {"sizes": Choice([1], [1, 5]), "net.width": Levels(64, 8), "n": Integer(2, 2)}
    )
    point = proposer.propose(0, [], {"sizes": 1, "net.width": 0})
    settings = {"sizes": [1, 5], "net": {"depth": 2, "width": 8}, "n": 2}
    assert proposer.settings(point, {"net": {"depth": 2}}) == settings


@pytest.mark.parametrize("name", AGENTS)
def test_each_built_in_agent_takes_its_space_and_begins_with_its_defaults(name):
    if name == "botorch":
        pytest.importorskip("botorch")
    contender, problem = find_contender(name), as_problem("PTMEArm-v0")
    if "-steps" in name:
        problem = episodic_problem("Pendulum-v1", {"g": (5, 15)}, check_env=False)
    proposer = Proposer(space := space_of(contender))
    defaults = proposer.defaults(contender.make(problem), name)
    assert space and (set(defaults) == set(space) or name == "ppo-paper")
    for number in range(2):
        settings = proposer.settings(proposer.propose(number, [], {}), {})
        find_contender((name, settings)).make(problem)


def test_an_edited_agent_alone_is_tuned_and_run_anew_in_a_new_folder(
    line, guesser, quickly, capsys
):
    def study(bias, shift=0, **more):
        problem = line(lambda value, *_: value + shift, fitness_bounds=(-10, 0), n_policy_tests=1)
        agents = {"mine": guesser(bias), "rival": guesser()}
        return compare(problem, agents, seeds=1, tune=1, **quickly | {"quiet": False} | more)

    def content():
        return {path: path.read_bytes() for path in Path("a").rglob("[!.]*.*")}

    old, before = study(0.0, out="a"), content()
    with pytest.raises(UsageError, match=r"The agent mine has changed.*new folder.*reuse='a'"):
        study(0.5, out="a")
    with pytest.raises(UsageError, match="The fitness of line has changed"):
        study(0.5, shift=1, out="b", reuse="a")
    assert [path.name for path in Path().iterdir()] == ["a"]
    capsys.readouterr()
    new, output = study(0.5, out="b", reuse="a"), capsys.readouterr().out
    assert "2 runs to do" in output and "1 of 2 runs are finished" in output
    assert new.runs[1] == old.runs[1] and new.runs[0].mean_fitness > old.runs[0].mean_fitness
    assert trials_in("b/tuning")[0] != trials_in("a/tuning")[0] and content() == before
    assert study(0.5, out="b", reuse="a").runs == new.runs
    with pytest.raises(UsageError, match="did not begin with"):
        study(0.5, out="a", reuse="b")
