import os
import re
import shutil
from html import unescape
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

from ptme_gym import Integer, Log, Problem, load_agent, train
from ptme_gym.report.training import write_training_report

pytestmark = pytest.mark.usefixtures("brief_training")
ODD = "<b>&$x"
STORED = Path(__file__).parents[1] / "stored/format-1/study/PTMEArchery-v0/ptme/seed-0"


def cost(solutions, tasks):
    """Easily brought down to the load, which makes heavy loads the worst."""
    return tasks[:, 0] + (solutions[:, 0] - 0.5) ** 2


def loaded(fitness=cost, cls=Problem, **more_tasks):
    solutions = {ODD: (0, 1), "stages": Integer(1, 3)}
    tasks = {"load": Log(1, 1_000), **more_tasks}
    return cls(fitness, solutions, tasks, vectorized=True, minimize=True, units={"load": "kg"})


def trained(problem, **options):
    options = {"budget": 200, "n_test_tasks": 128, "n_policy_tests": 1, **options}
    with patch("ptme_gym.report.html._image", return_value=""):  # `report` draws them
        return train(problem, "random", out="run", quiet=True, **options)


def report(agent, folder="run"):
    """The page's text, and its table by columns."""
    page = write_training_report(agent, Path(folder)).read_text(encoding="utf-8")
    rows = [re.findall("<t[hd]>(.*?)</t", row) for row in re.findall("<tr>(.*?)</tr>", page)]
    return page, {unescape(name): cells for name, *cells in zip(*rows, strict=True)}


def numbers(cells):
    return np.array([float(cell.replace(",", "")) for cell in cells])


@pytest.mark.parametrize("more_tasks", [{}, {"a": (0, 1)}, {"a": (0, 1), "b": Integer(0, 1)}])
def test_the_weakest_tasks_are_in_own_units_and_cost_no_evaluation(more_tasks):
    calls = []
    agent = trained(loaded(lambda *rows: calls.append(1) or cost(*rows), **more_tasks))
    calls.clear()
    page, table = report(agent)
    loads = numbers(table["load (kg)"])
    assert loads[0] > 900 and (np.diff(loads) <= 0).all() and len(loads) == 5 and not calls
    np.testing.assert_allclose(numbers(table["fitness (lower is better)"]), loads, atol=0.5)
    assert set(table["stages"]) <= set("123") and ODD in table and "<b>" not in page
    assert "lower is better" in page and "inference score" not in page


def test_a_known_best_shows_where_the_policy_is_at_fault():
    class Known(Problem):
        def best_fitness(self, tasks):
            return tasks[:, 0] - 100 / tasks[:, 0]

    page, table = report(trained(loaded(cls=Known)))
    assert numbers(table["load (kg)"])[0] < 1.1 and "best reachable mean" in page
    assert numbers(table["shortfall from the best"])[0] == pytest.approx(100, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*failed")
def test_failed_tests_are_the_weakest():
    def fragile(solutions, tasks):
        return np.where(tasks[:, 0] < 1.2, np.nan, cost(solutions, tasks))

    page, table = report(trained(loaded(fragile), on_error="skip"))
    assert table["fitness (lower is better)"][0] == "failed" and "Crosses" in page
    assert numbers(table["load (kg)"])[0] < 1.2


@pytest.mark.usefixtures("no_pictures")
def test_without_tests_it_says_so_and_uses_the_search_or_a_forecast():
    agent = trained(loaded(), n_test_tasks=0)
    page, table = report(agent)
    assert "not tested" in page and numbers(table["best fitness found"])[0] > 700
    agent.forecast = lambda tasks: (1 / tasks[:, 0], np.full(len(tasks), np.inf))
    assert "best fitness found" in report(agent)[1]
    agent.forecast = lambda tasks: (1 / tasks[:, 0], np.full(len(tasks), 0.25))
    page, table = report(agent)
    assert "give or take 0.25" in page
    assert "own forecast" in page and numbers(table["expected fitness"])[0] > 0.98


def test_a_flawless_policy_has_no_weakest_task():
    page, table = report(trained(loaded(lambda solutions, tasks: 0 * tasks[:, 0])))
    assert "No task is weaker" in page and not table


def test_a_run_of_format_1_gets_a_report():
    shutil.copytree(STORED, "old")
    _, table = report(load_agent("old/agent.ptme"), "old")
    assert list(table)[1:4] == ["distance (m)", "wind (m/s²)", "score"]


def test_the_page_fits_a_phone():
    browser = os.environ.get("PTME_GYM_BROWSER") or shutil.which("chromium")
    if not browser:
        pytest.skip("no chromium on PATH, and PTME_GYM_BROWSER is not set")
    api = pytest.importorskip("playwright.sync_api")
    path = write_training_report(trained(loaded()), Path("run"))
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=browser, args=quiet)
        page = chromium.new_page(offline=True, viewport={"width": 360, "height": 700})
        page.goto(path.resolve().as_uri())
        widths = page.eval_on_selector_all("img", "images => images.map(image => image.width)")
        assert len(widths) == 4 and 300 < min(widths) <= max(widths) <= 360
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_the_largest_float_as_a_penalty_does_not_cost_the_page():
    def crashing(solutions, tasks):
        return np.where(tasks[:, 0] < 2, np.finfo(float).max, cost(solutions, tasks))

    report(trained(loaded(crashing)))
    assert "<td>1.798e308</td>" in Path("run/report.html").read_text(encoding="utf-8")


def test_an_agent_that_acts_step_by_step_has_its_steps_given_and_no_solutions_drawn():
    options = {"budget": 20, "n_test_tasks": 4, "n_policy_tests": 1, "quiet": True}
    agent = train("PTMECartPole-v0", "ppo-steps", out="run", **options)
    page, table = report(agent)
    assert f"20 evaluations of {agent.n_steps:,} environment steps" in page
    assert "<h2>The policy" not in page and "fixed solution" not in page and len(table) <= 5
