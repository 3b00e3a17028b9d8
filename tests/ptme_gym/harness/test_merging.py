"""Results as data: what merges, what is refused, and what the shared files hold."""

import csv
import json
import shutil
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import Problem, UsageError, compare, load_agent, load_results
from ptme_gym.learning.agent import Agent
from ptme_gym.scores.testing import TIMING_CALLS


def rows_of(path):
    with open(path, encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_jobs_merge_into_the_study_that_one_job_would_have_made(line, guesser, quickly, ptme):
    agents, options = {"mine": guesser(), "random": "random"}, {**quickly, "n_policy_tests": 4}
    whole = compare(line(), agents, seeds=2, out="whole", **options)
    compare(line(), agents, seeds=[1], out="a", **options)
    compare(line(), {"mine": guesser()}, seeds=[0], out="b", **options)
    compare(line(), ["random"], seeds=[0, 1], out="c", **options)
    with pytest.warns(UserWarning, match="another folder has them too: 1 of the runs"):
        merged = load_results("a", "b", "c")
    for ours, theirs in ((merged.columns(), whole.columns()), (merged.curves(), whole.curves())):
        del ours["seconds"], theirs["seconds"]
        np.testing.assert_equal(ours, theirs)
    assert len(merged.curves()["evaluations"]) == 4 * 4
    assert len(load_agent(merged.folders["line", "random", 0] / "agent.ptme").evaluations) == 20

    code, output, _ = ptme("report", "a", "b", "c", "--out", "paper")
    assert code == 0 and "best evaluations: random. Tested by a policy of its own: mine." in output
    mine = next(row for row in rows_of("paper/summary.csv") if row["agent"] == "mine")
    assert (mine["seeds"], mine["policy"], mine["measure"]) == ("2", "own", "mean_fitness")
    assert float(mine["median"]) == pytest.approx(-line().task_source.for_tests(8).mean())
    assert len(rows_of("paper/curves.csv")) == 16 and len(rows_of("a/results.csv")) == 2
    assert ptme("report", "a", "b", "--out", "paper", "--agents", "mine")[0] == 0
    assert {row["agent"] for row in rows_of("paper/results.csv")} == {"mine"}
    assert "holds other results" in ptme("report", "a", "b", "--out", "c")[2]
    assert "Did you mean mine" in ptme("report", "a", "--agents", "mien")[2]

    shutil.copytree("c/line", "b/line", dirs_exist_ok=True)
    assert [run.agent for run in load_results("b")] == ["mine", "random", "random"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 25}, "budget is 20 in the first and 25 in the second"),
        ({"n_test_tasks": 4}, "n_test_tasks is 8"),
        ({"gain": 2}, "gain is 1 in the first and 2"),
        ({"bias": 0.5}, "its code was edited"),
        ({"wrap": lambda value, *_: 2 * value}, "the fitness was edited"),
    ],
)
def test_runs_that_do_not_belong_together_are_refused(change, message, line, guesser, quickly):
    def job(out, seed, wrap=lambda value, *_: value, bias=0.0, gain=1, **options):
        problem = line(wrap, fitness_bounds=(-10, 0), n_policy_tests=1)
        agents = {"mine": (guesser(bias), {"gain": gain})}
        compare(problem, agents, seeds=[seed], out=out, **quickly | options)

    job("a", 0), job("b", 1, **change)
    with pytest.raises(UsageError, match=message):
        load_results("a", "b")
    shutil.copytree("b/line", "a/line", dirs_exist_ok=True)
    with pytest.raises(UsageError, match=message):
        load_results("a")


def test_an_edit_joins_a_study_only_on_request_or_if_nothing_is_lost(line, guesser, quickly):
    def study(seeds, bias=0.0, shift=0, **more):
        problem = line(lambda value, *_: value + shift, n_policy_tests=1)
        return compare(problem, {"mine": guesser(bias)}, seeds=seeds, out="s", **quickly, **more)

    assert "TypeError" in study(1, shift=None).failures[0].error
    assert len(study(1)) == 1
    before = Path("s/study.json").read_bytes()
    for edit, who in (({"bias": 0.5}, "agent mine"), ({"shift": 1}, "fitness of line")):
        with pytest.raises(UsageError, match=f"The {who} has changed.*reuse='s'"):
            study(2, **edit)
    assert Path("s/study.json").read_bytes() == before
    with pytest.raises(UsageError, match="folder of this study"):
        study(2, reuse="elsewhere")
    assert len(study(2, shift=1, reuse="s")) == 2 and len(study(2, shift=1)) == 2
    shutil.rmtree("s/line/mine")
    assert len(study(1, shift=1, bias=0.5)) == 1


def test_a_counter_that_only_the_workers_moved_is_no_edit(line, quickly):
    calls = []
    problem, options = (
        line(lambda value, *_: calls.append(1) or value),
        quickly | {"n_test_tasks": 0},
    )
    compare(problem, ["random"], seeds=1, out="s", **options)
    problem.fitness([1], [1])
    shutil.move("s", "moved")
    assert len(compare(problem, ["random"], seeds=2, out="moved", **options)) == 2


def test_a_raised_budget_continues_each_run(line, guesser, quickly, same_evaluations):
    agents, options = {"mine": guesser(), "random": "random"}, quickly | {"n_policy_tests": 3}
    compare(line(), agents, seeds=1, out="s", **options)
    options["budget"] = 50
    partly = compare(line(), ["random"], seeds=2, out="s", **options)
    assert [run.agent for run in partly] == ["random"] * 2 and "was raised" in partly.notices[0]
    raised, fresh = (compare(line(), agents, seeds=1, out=out, **options) for out in ("s", "t"))
    assert {run.budget for run in raised} == {50} and not raised.notices
    for key, folder in fresh.folders.items():
        same_evaluations(*(load_agent(one / "agent.ptme") for one in (folder, raised.folders[key])))
    with pytest.raises(UsageError, match="budget is 50 there and 30 here"):
        compare(line(), agents, seeds=1, out="s", **options | {"budget": 30})


def test_instances_share_a_study_however_they_are_given(quickly, ptme):
    options = quickly | {"seeds": 1, "n_test_tasks": 0, "out": "s"}
    one, two = (gym.make("PTMEJump-v0", instance=number) for number in (1, 2))
    compare([one, two], ["random"], **options)
    results = compare([two, "PTMEJump-v0:instance=3"][::-1], ["random"], **options)
    results = compare(two, ["random"], **options)
    assert [run.env for run in results] == [f"PTMEJump-v0:instance={n}" for n in (1, 2, 3)]
    assert [entry["settings"]["instance"] for entry in results.problems.values()] == [1, 2, 3]
    assert "Did you mean instance" in ptme("compare", "PTMEJump-v0:instanse=3")[2]


def test_shared_files_hold_no_folder_and_no_name_from_the_source(line, guesser, quickly, tmp_path):
    secret_gain = 37.25
    broken = Problem(lambda x, t: open(tmp_path / "mesh") or secret_gain, [(0, 1)], [(0, 1)])  # noqa: SIM115
    agents = {"mine": (guesser(), {"weights": str(tmp_path / "w.pt"), "schedule": rows_of})}
    results = compare([line(), broken], agents, seeds=1, out=tmp_path / "s", **quickly)
    assert len(results) == 1 and results.failures
    shared = [p for p in Path("s").rglob("*.*") if p.is_file() and p.name != "agent.ptme"]
    for secret in (str(tmp_path), str(Path(__file__).parent), "secret_gain", "Guesser", "rows_of"):
        assert not [path for path in shared if secret.encode() in path.read_bytes()]


def test_a_file_of_the_user_s_in_an_older_study_is_kept_and_its_names_go(ptme, quickly):
    shutil.copytree(Path(__file__).parents[1] / "stored/format-3/study", "s")
    stored = json.loads(Path("s/study.json").read_text())
    stored["problems"]["PTMEArchery-v0"]["fingerprint"] = {".SECRET": "0" * 12}
    Path("s/study.json").write_text(json.dumps(stored))
    Path("s/summary.csv").write_text("mine")
    options = quickly | {"budget": 120, "n_test_tasks": 16, "n_policy_tests": 1}
    with pytest.warns(UserWarning, match="summary.csv could not be written"):
        results = compare("PTMEArchery-v0", ["ptme"], seeds=1, out="s", **options)
    assert results.curves()["evaluations"].tolist() == [100, 120]
    assert Path("s/summary.csv").read_text() == "mine"
    assert "SECRET" not in Path("s/study.json").read_text()


def test_a_worker_has_what_the_problem_s_file_set_up(ptme, no_pictures):
    Path("sim.py").write_text(
        "import builtins, gymnasium as gym, ptme_gym\n"
        "builtins.connection = True\n"
        "def cost(x, t):\n"
        "    return builtins.connection * gym.spec('Elsewhere-v0').max_episode_steps\n"
        "problem = ptme_gym.Problem(cost, [(0, 1)], [(0, 1)], n_test_tasks=0)\n"
    )
    gym.register("Elsewhere-v0", "nowhere:Env", max_episode_steps=7)
    try:
        flags = "--agents", "random", "--budget", 5, "--seed-list", 3, "--workers", 1, "--out", "s"
        assert ptme("compare", "sim.py:problem", *flags)[0] == 0
    finally:
        del gym.registry["Elsewhere-v0"], __import__("builtins").connection
    assert load_results("s").columns()["seed"].tolist() == [3]


def test_reuse_pools_an_edited_agent_only_if_it_names_that_agent(line, guesser, quickly):
    def study(seeds, bias, name="line", **more):
        problem, agents = line(name=name, n_policy_tests=1), {"mine": guesser(bias)}
        return compare(problem, agents, seeds=seeds, **quickly | {"out": "s"} | more)

    study(1, 0.0)
    for more in ({"reuse": "s"}, {"reuse": "s/line/other"}, {"name": "second"}):
        with pytest.raises(UsageError, match=r"The agent mine has changed.*pool both"):
            study(2, 0.5, **more)
    study(1, 0.5, "second", out="t")
    with pytest.raises(UsageError, match=r"on line in s and on second in t.*code was edited"):
        load_results("s", "t")
    assert len(study(2, 0.5, reuse="s/line/mine", out=None)) == 2
    assert len(load_results("s", "t")) == 3


def test_a_raised_budget_announces_what_is_left_and_its_clock_goes_on(
    line, guesser, quickly, capsys, monkeypatch
):
    problem, made = line(fitness_bounds=(-10, 0), n_policy_tests=1), Agent._policy
    delays = [0.1]

    def slow_at_first(agent):
        time.sleep(delays.pop() if delays else 0)
        return made(agent)

    monkeypatch.setattr(Agent, "_policy", slow_at_first)
    compare(problem, [guesser()], seeds=1, out="s", **quickly)
    raised = compare(
        problem, [guesser()], seeds=1, out="s", **quickly | {"budget": 30, "quiet": False}
    )
    assert f"10 in their budgets, and {8 + TIMING_CALLS} to test" in capsys.readouterr().out
    first, last = raised.curves()["seconds"]
    assert first <= last == pytest.approx(raised.runs[0].seconds, abs=1e-3)


def test_the_table_of_a_merged_report_has_its_limits_and_its_folder_names_the_mend(
    line, guesser, quickly, ptme
):
    limited = {"objective": "f", "constraints": {"x": (None, 2.5)}, "n_policy_tests": 1}
    problem = line(lambda value, x, t: {"f": value, "x": x[0]}, name="60°C", **limited)
    (run,) = compare(problem, [guesser()], seeds=1, out="s", **quickly)
    assert ptme("report", "s", "--out", "paper")[0] == 0
    table = Path("paper/summary.tex").read_text(encoding="utf-8")
    assert "60°C" in table and "counts as the worst" in table
    assert 0 < run.feasible_share < 1 and rf"[{100 * run.feasible_share:.0f}\%]" in table
    with pytest.raises(UsageError, match="Name the folders that `ptme report` merged"):
        load_results("paper")
