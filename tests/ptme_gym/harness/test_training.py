"""What ``train`` costs, what it reuses, and what it says of both."""

import json
import os
import re
import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import PTME, Problem, UsageError, compare, load_agent, train
from ptme_gym.core.files import read_arrays

pytestmark = pytest.mark.usefixtures("brief_training")
BOX = [(0, 1)]


def counted(**options):
    """A scalar problem that counts its calls in a file, in whichever process they are made."""
    path = Path("calls").resolve()
    path.touch()

    def fitness(x, t):
        with open(path, "a") as file:
            file.write(".")
        return -abs(x[0] - t[0])

    return Problem(fitness, BOX, BOX, **options), lambda: path.stat().st_size


def announced(text):
    return int(re.search(r"(?:takes|up to) ([\d,]+)", text)[1].replace(",", ""))


@pytest.mark.parametrize("budget", [20, 1_500])
@pytest.mark.parametrize("how", ["train", "learn"])
@pytest.mark.usefixtures("no_pictures")
def test_tests_cost_no_more_than_the_budget_and_are_all_announced(how, budget, capsys):
    problem, calls = counted()
    if how == "train":
        train(problem, "ptme", budget=budget)
    else:
        PTME(problem, tensorboard_log="log").learn(budget)
    assert 0 < announced("".join(capsys.readouterr())) == calls() - budget <= max(budget, 300)


@pytest.mark.usefixtures("no_pictures")
def test_a_study_counts_its_sample_and_its_timing_too(capsys):
    problem, calls = counted()
    compare(problem, ["random"], seeds=1, budget=50, workers=1)
    assert announced(capsys.readouterr().out) == calls() <= 50 + 300


@pytest.mark.usefixtures("no_pictures")
def test_a_named_number_of_test_tasks_holds(capsys):
    problem, calls = counted(n_test_tasks=500, n_policy_tests=1)
    train(problem, "ptme", budget=20)
    assert announced(capsys.readouterr().out) == calls() - 20 == 2 * 500  # with the reference


@pytest.mark.usefixtures("no_pictures")
def test_tests_take_half_the_budget_and_fewer_tasks_take_fewer_runs():
    extra = []
    for n_tasks in (None, 16, 4):
        problem, calls = counted()
        before = calls()
        train(problem, "random", budget=200, n_test_tasks=n_tasks, out=f"{n_tasks}", quiet=True)
        extra.append(calls() - before - 200)
    assert 100 >= extra[0] > extra[1] > extra[2]


@pytest.mark.usefixtures("no_pictures")
def test_a_safe_agent_is_tested_with_its_policy_and_its_start_alone(capsys):
    heats = []

    def rig(x, t):
        heats.extend(heat := x[:, 0] * (1 + t[:, 0]))
        return {"fitness": x[:, 0], "heat": heat}

    options = {"constraints": {"heat": (None, 1)}, "start": [0.2], "vectorized": True}
    train(Problem(rig, BOX, BOX, **options), "auto:safe=True", budget=40)
    assert len(heats) - 40 <= announced(capsys.readouterr().out) <= 40
    assert max(heats) <= 1.02


@pytest.mark.usefixtures("no_pictures")
def test_hard_tasks_leave_the_figures_as_a_study_has_them_and_a_study_s_run_keeps_its_tests():
    def beam(x, t):
        return {"fitness": -x[:, 0], "stress": t[:, 0] - x[:, 0]}

    problem = Problem(beam, BOX, BOX, constraints={"stress": (None, 0)}, vectorized=True)
    options = {"budget": 40, "n_policy_tests": 1, "quiet": True}
    with ThreadPoolExecutor(1) as executor:  # so that it trains as briefly
        (theirs,) = compare(problem, ["random"], seeds=1, executor=executor, out="study", **options)
    train(problem, "random", out="run", **options)
    result = read_arrays("run/result.npz", "result")
    assert result["verification"] and 0 < theirs.feasible_share < 1
    for name in ("feasible_share", "mean_fitness", "inference_score"):
        assert result["run"][name] == getattr(theirs, name)

    Path("study/beam/random/seed-0/result.npz").unlink()
    train(problem, "random", out="study/beam/random/seed-0", **options)
    again = read_arrays("study/beam/random/seed-0/result.npz", "result")
    assert again["run"]["mean_fitness"] == theirs.mean_fitness and not again["verification"]


@pytest.mark.usefixtures("no_pictures")
def test_the_models_pick_the_fixed_solution_at_no_cost():
    # The policy's mean solution, 0.5, is feasible on half of the tasks.
    problem = Problem(
        lambda x, t: {"fitness": -x[0], "gap": x[0] - t[0]},
        BOX,
        BOX,
        constraints={"gap": (0, None)},
    )
    train(problem, budget=24, n_test_tasks=8, out="run", quiet=True)
    reference = read_arrays("run/result.npz", "result")["reference"]
    assert len(reference["feasible"]) == 8 and reference["feasible"].mean() > 0.8


@pytest.mark.parametrize("option", ["n_test_tasks", "n_policy_tests"])
def test_there_may_be_no_tests_at_all(option, capsys):
    problem, calls = counted()
    agent = train(problem, "ptme", budget=300, out="run", **{option: 0})
    assert "not tested" in capsys.readouterr().out and calls() == 300
    assert load_agent("run/agent.ptme").solve([0.5]) == agent.solve([0.5])
    results = compare(problem, ["random"], seeds=1, budget=20, workers=1, **{option: 0})
    assert np.isnan(results.runs[0].inference_score) and calls() == 320
    PTME(counted(**{option: 0})[0], tensorboard_log="log").learn(30)
    assert calls() == 350


def test_a_folder_of_format_1_keeps_its_test_tasks_and_goes_on():
    shutil.copytree(Path(__file__).parents[1] / "stored/format-1/training", "run")
    problem, _ = counted(name="line")
    assert len(train(problem, "ptme", budget=60, out="run", quiet=True).evaluations) == 60
    stored = json.loads(Path("run/run.json").read_text())
    assert stored["settings"]["n_test_tasks"] == 10_000
    assert stored["versions"]["ptme-gym"].startswith("0.1.0 ")


@pytest.mark.parametrize("name", ["ptes", "ppo"])
@pytest.mark.usefixtures("no_pictures")
def test_a_larger_budget_continues_the_run(name, capsys, same_evaluations):
    problem, calls = counted(n_test_tasks=8, n_policy_tests=1)
    train(problem, name, budget=130, out="run", quiet=True)
    first, before = Path("run/policy.zip").read_bytes(), calls()
    longer = train(problem, name, budget=400, out="run")
    assert "Reusing the 130 evaluations" in capsys.readouterr().out and calls() - before == 270 + 16
    assert Path("run/policy.zip").read_bytes() != first
    same_evaluations(longer, train(problem, name, budget=400, quiet=True))
    with pytest.raises(UsageError, match="400 evaluations, more than the budget of 300"):
        train(problem, name, budget=300, out="run")


@pytest.mark.parametrize("how", ["train", "learn", "compare"])
@pytest.mark.usefixtures("no_pictures")
def test_a_fitness_that_changes_directory_does_not_move_the_files(how):
    home = Path.cwd()
    (sim := home / "sim").mkdir()
    problem = Problem(lambda x, t: os.chdir(sim) or x[0], BOX, BOX, n_test_tasks=4, name="p")
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as executor:
        warnings.simplefilter("always")
        if how == "train":
            train(problem, "ptme", budget=20, quiet=True)
        elif how == "learn":
            PTME(problem, tensorboard_log="runs").learn(20, checkpoint="runs/agent.ptme")
        else:
            compare(problem, ["ptme"], seeds=1, budget=20, executor=executor, quiet=True)
    assert any("changed the working directory" in str(one.message) for one in caught)
    assert len(list(home.glob("runs/**/agent.ptme"))) == 1 and not os.listdir(sim)


@pytest.mark.usefixtures("no_pictures")
def test_a_table_that_cannot_be_replaced_does_not_cost_the_report(monkeypatch, line, capsys):
    replace = os.replace

    def as_if_open_in_a_spreadsheet(source, target):
        if Path(target).name == "results.csv":
            raise PermissionError(13, "in use")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_if_open_in_a_spreadsheet)
    with pytest.warns(UserWarning, match="results.csv could not be written"):
        results = compare(line(), ["random"], seeds=1, budget=20, workers=1, out="study")
    assert len(results) == 1 and "random" in Path("study/report.html").read_text(encoding="utf-8")
    assert "results.csv" not in capsys.readouterr().out


def test_a_terminal_that_lacks_a_name_s_letters_still_gets_the_message(python, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    code = (
        "from ptme_gym import *; p = Problem(lambda x, t: x, [(0, 1)], [(0, 1)], name='\\u0394');"
    )
    code += "import ptme_gym.report.html as html; html._image = lambda *_: '';"  # no_pictures
    code += "compare(p, ['random'], seeds=1, budget=9, workers=1, n_test_tasks=4)"
    assert "\\u0394" in python("-c", code)


@pytest.mark.parametrize("out", [None, "run"])
@pytest.mark.usefixtures("no_pictures")
def test_auto_is_the_default_except_in_a_folder_that_ptes_began(out, line):
    options = {"budget": 12, "n_test_tasks": 0, "quiet": True}
    train(line(), "ptes", out=out, **options)
    assert train(line(), out=out, **options).name == "ptes"
    assert train(line(), out="new", **options).name == "auto"
