"""``train``'s three answers, on policies whose true figures are known."""

import csv
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest

from ptme_gym import Levels, Problem, compare, load_agent, make_agent, train
from ptme_gym.baselines.random_search import RandomSearch, UniformSearch
from ptme_gym.harness import lookup, training
from ptme_gym.harness.options import RunOptions
from ptme_gym.harness.run import Plan
from ptme_gym.policy.network import Network
from ptme_gym.report.answers import answers
from ptme_gym.report.limits import LimitReport
from ptme_gym.report.training import write_agent_report, write_training_report

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests

BOX = {"x": (0, 1)}


def linear(offset):
    """An agent whose policy is ``x = task + offset(evaluations)``."""

    class LinearSearch(UniformSearch):
        def policy(self):
            return Network([np.ones((1, 1))], [np.array([offset(len(self.history))])])

    class Linear(RandomSearch):
        search_class = LinearSearch

        def export_sb3(self, path):
            """These tests need no export, and so no torch."""

    return Linear


def tracking(**options):
    """The best solution is x = task, at a cost of 1. The best fixed one, 0.5, costs 1.25."""
    options = {"vectorized": True, "minimize": True, "n_test_tasks": 2_000, **options}
    return Problem(lambda x, t: 1 + abs(x - t)[:, 0], BOX, {"t": (0, 1)}, **options)


def limited(constraints, tasks=None):
    def simulate(x, t):
        spare = x[:, 0] - t[:, 0]
        return {"cost": 1 + x[:, 0], "spare": spare, "stress": np.outer(x, np.arange(1, 101))}

    options = {"vectorized": True, "minimize": True, "n_test_tasks": 1_000, "name": "limited"}
    options |= {"objective": "cost", "constraints": constraints, "units": {"cost": "kW"}}
    return Problem(simulate, BOX, tasks or {"t": (0, 1)}, **options)


def answered(problem, offset, budget=300, **options):
    options = RunOptions(budget=budget, quiet=True, **options)
    plan = Plan(problem, lookup.find_contender(linear(offset)), 0, options)
    agent = training.train(plan, Path("run").absolute(), print)
    return agent, " ".join(answers(agent, Path("run")))


def test_the_gain_is_over_the_best_fixed_solution_and_a_steady_policy_has_levelled_off():
    _, text = answered(tracking(), lambda _: 0.0)
    assert "better than the best fixed solution found: its mean fitness is 20% lower" in text
    assert float(re.search(r"fixed solution is x = ([\d.]+)\.", text)[1]) == pytest.approx(0.5, 0.1)
    assert "has levelled off" in text and "limit" not in text


def test_a_policy_worse_than_the_start_is_warned_of_even_when_its_run_is_reused():
    for _ in range(2):
        with pytest.warns(UserWarning, match="worse than your start on the 2,000 test tasks"):
            _, text = answered(tracking(start=lambda tasks: tasks), lambda count: 28 / count)
        assert "worse than your start: its mean fitness is 9% higher" in text
        assert "still improving: from 150 to 300 evaluations" in text


@pytest.mark.filterwarnings("error")
def test_noise_is_not_taken_for_a_gain_or_for_progress():
    rng = np.random.default_rng(0)
    problem = tracking(start=[0.5])
    problem.fitness_function = lambda x, t: rng.normal(size=len(x))
    _, text = answered(problem, lambda _: 0.0)
    assert (
        "not clearly better or worse than your start" in text and "would probably pay" not in text
    )


def test_among_a_hundred_limits_it_says_which_break_and_bind_and_which_tasks_are_hopeless():
    # Tasks above 0.8 need a solution that the last stress does not allow.
    problem = limited({"spare": (0, None), "stress": (None, 80)})
    agent, text = answered(problem, lambda _: 0.01, budget=1_000)
    count, worst = re.search(
        r"on (\d+) of 1,000 .* stress\[99\] <= 80 \(by up to (\d+)", text
    ).groups()
    assert int(count) == pytest.approx(210, abs=2) and worst == "20" and " kW against " in text
    share, task = re.search(
        r"least (\d+)% .* no feasible solution, such as t = ([\d.]+)", text
    ).groups()
    assert 15 <= int(share) <= 21 and float(task) > 0.9
    page = write_training_report(agent, Path("run")).read_text(encoding="utf-8")
    assert "<td>spare &gt;= 0</td><td>0%</td><td>100%</td>" in page
    assert page.count('alt="stress against t"') == 1


@pytest.mark.parametrize("crashes", ["at random", "until it has learnt"])
def test_failures_count_against_a_policy_only_if_it_clearly_has_more(crashes):
    rng = np.random.default_rng(0)

    def fitness(x, t):
        gaps = abs(x - t)[:, 0]
        if crashes == "at random":
            return np.where(rng.random(len(x)) < 0.1, np.nan, 1 + gaps)
        return np.where(gaps > 0.15, np.nan, 1.0)

    problem = Problem(fitness, BOX, {"t": (0, 1)}, vectorized=True, minimize=True, n_test_tasks=64)
    _, text = answered(problem, lambda count: 30 / count, on_error="skip")
    assert "is still improving" in text and "is better than the best fixed" in text


def test_a_corner_that_breaks_a_limit_comes_first_although_all_test_tasks_keep_it():
    problem = limited({"stress": (None, 99.9)})
    problem.n_test_tasks = 16
    _, text = answered(problem, lambda _: 0.0)
    assert text.startswith("The policy does not always keep stress[99] <= 99.9.")
    assert "on all 16 test tasks" in text and "by up to 0.1, at t = 1." in text


def test_a_task_that_was_run_again_counts_once():
    problem = limited({"spare": (-1, None)}, {"t": Levels(0.1, 0.2, 0.4)})
    assert "on all 3 test tasks" in answered(problem, lambda _: 0.0)[1]


@pytest.mark.parametrize(("limit", "binds"), [((None, 20), "0%"), ((4.9, None), "100%")])
def test_wild_evaluations_do_not_make_a_slack_limit_bind_and_each_limit_is_named(limit, binds):
    def simulate(x, t):
        return {"fitness": x[:, 0], "ripple": 5 * 1e9 ** abs(x - t)[:, 0]}

    options = {"vectorized": True, "n_test_tasks": 8, "constraints": {"ripple": limit}}
    agent, _ = answered(Problem(simulate, BOX, {"t": (0, 1)}, **options), lambda _: 0.0)
    page = write_training_report(agent, Path("run")).read_text(encoding="utf-8")
    assert re.search(r"<td>ripple &[lg]t;= [\d.]+</td><td>0%</td><td>(.*?)<", page)[1] == binds


@pytest.mark.parametrize(("highest", "hopeless"), [(1.0, False), (0.8, True)])
def test_hopeless_tasks_are_found_among_many_task_values_and_not_made_up(highest, hopeless):
    tasks = {"t": (0, 0.9), **dict.fromkeys("abcd", (0, 1))}
    problem = limited({"spare": (0, None), "stress": (None, 100 * highest)}, tasks)
    found = [
        LimitReport(make_agent("random", problem, seed=s).learn(2_000), None) for s in range(5)
    ]
    assert [bool(one.impossible()) for one in found] == [hopeless] * 5


@pytest.mark.parametrize("results", ["none", "failed", "infeasible", "one"])
@pytest.mark.usefixtures("brief_training")
def test_an_agent_file_gets_a_page_however_little_it_holds(results):
    problem = Problem(None, BOX, {"t": (0, 1), "u": (0, 1)}, constraints={"heat": (None, 1)})
    agent = make_agent("random", problem, seed=0, on_error="skip")
    if results != "none":
        heat = {"failed": np.nan, "infeasible": 2.0, "one": 1.0}[results]
        agent.tell(*agent.ask(1), {"fitness": [3.0], "heat": [heat]})
    agent.save("rig.ptme")
    text = " ".join(write_agent_report(load_agent("rig.ptme"), Path("rig.html")))
    assert ("no policy yet" in text) == (results in ("none", "failed"))
    assert ("No feasible solution" in text) == (results == "infeasible")
    assert ("<img" in Path("rig.html").read_text(encoding="utf-8")) == ("not tested" in text)


def test_a_study_gives_the_feasible_share_beside_the_fitness(capsys):
    agents = {"safe": linear(lambda _: 0.01), "rash": linear(lambda _: 0.3)}
    problem = limited({"spare": (0, 0.2)})
    compare(problem, agents, seeds=1, budget=20, n_policy_tests=1, workers=1, out="study")
    with open("study/results.csv", encoding="utf-8") as file:
        shares = {row["agent"]: float(row["feasible_share"]) for row in csv.DictReader(file)}
    assert shares == pytest.approx({"safe": 1.0, "rash": 0.2}, abs=0.002)
    assert re.search(r"rash\s+[\d.]+\s+20%", capsys.readouterr().out)
    assert "<td>20%</td>" in Path("study/report.html").read_text(encoding="utf-8")
    assert Path("study/figures/limited/policy-limits.png").exists()


@pytest.mark.usefixtures("brief_training")
def test_a_report_is_written_when_every_test_of_a_limited_vector_fails():
    calls = []

    def simulate(solution, task):
        calls.append(task)
        return {"cost": solution[0], "gaps": [solution[0], task[0]] if len(calls) <= 20 else None}

    options = {"objective": "cost", "constraints": {"gaps": (0.1, None)}, "fitness_bounds": (0, 1)}
    problem = Problem(simulate, [(0, 1)], [(0, 1)], n_test_tasks=4, **options)
    train(problem, "random", budget=20, on_error="skip", out="run", quiet=True)
    assert "every test failed" in Path("run/report.html").read_text()


def test_a_task_with_many_runs_shows_the_share_that_broke_a_limit():
    agent = make_agent("random", limited({"spare": (0, None)}, {"t": Levels(0.3, 1), "u": (0, 1)}))
    solutions = np.tile([0.0, 0.9, 0.9, 0.9], 2)[:, None]
    outputs = {"cost": np.ones(8), "spare": solutions[:, 0] - 0.3}
    agent.tell(np.tile([0.3, 0.5], (8, 1)), solutions, outputs)
    (panel,) = LimitReport(agent, None).picture().panels
    dots = {style["c"][0]: style["s"][0] for _, _, style in panel._marks if len(style["c"])}
    assert list(dots) == [0, 2] and dots[2] == dots[0] / 4


def test_a_result_that_the_models_leave_out_is_named_and_only_a_told_one_may_be_mistyped():
    agent = make_agent("random", tracking(), seed=0).learn(9)
    agent.tell(*agent.ask(1), [400.0])
    agent._models, agent._policy = SimpleNamespace(suspects=[4, 9]), lambda: None
    computed, told = (text for text in answers(agent) if "too good to be true" in text)
    assert f"evaluation {agent.evaluations.ids[4]}" in computed and "mistyped" not in computed
    assert f"evaluation {agent.evaluations.ids[9]}" in told and "If it is mistyped" in told
