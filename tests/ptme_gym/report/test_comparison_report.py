import json
import os
import re
import shutil
import sys
from html import unescape
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from ptme_gym import Integer, Log, Problem, compare
from ptme_gym.baselines.random_search import UniformSearch
from ptme_gym.core.files import read_arrays, write_arrays
from ptme_gym.harness.loading import read_results
from ptme_gym.plots.picture import Panel, Picture
from ptme_gym.plots.scales import value_scale
from ptme_gym.policy.network import Network
from ptme_gym.report.comparison import Curve, read_comparisons
from ptme_gym.report.html import flowing
from ptme_gym.report.measure import INFERENCE, Measure
from ptme_gym.report.targets import Need, race, round_target
from ptme_gym.report.terminal import print_summary

pytestmark = pytest.mark.filterwarnings(
    "error::DeprecationWarning:ptme_gym", "error::RuntimeWarning"
)

cloudpickle.register_pickle_by_value(sys.modules[__name__])  # workers cannot import the tests

SLOW = "<i>slow</i>"
SMALL = {"budget": 3_000, "n_test_tasks": 64, "workers": 1, "quiet": True}
COST = Measure("mean_fitness", "mean fitness", sign=-1.0, digits=4)


class Quick(UniformSearch):
    """Its policy misses the middle of the box by about ``MISS / evaluations``."""

    MISS = 1

    def policy(self):
        miss = self.MISS * (1 + self.domain.seed / 100) / len(self.history)
        return Network([np.zeros((self.domain.task_dim, 1))], [np.array([0.5 + miss])])


class Slow(Quick):
    MISS = 20


AGENTS = {SLOW: Slow, "quick": Quick}


class Fuel(Problem):
    """Its best cost is 500, and it has no fitness_bounds."""

    def __init__(self):
        tasks = {"fixed": (1, 1), "load": Log(1, 1e3), "gear": Integer(1, 4)}
        options = {"vectorized": True, "minimize": True, "name": "fuel"}
        super().__init__(lambda x, t: 500 + abs(x[:, 0]), [(-50, 50)], tasks, **options)

    def best_fitness(self, tasks):
        return np.full(len(tasks), 500.0)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    options = {"vectorized": True, "fitness_bounds": (-1, 0), "name": "line"}
    scored = Problem(lambda x, t: -abs(x[:, 0]), [(-1, 1)], [(0, 1)], **options)
    return compare([Fuel(), scored], AGENTS, seeds=4, out=tmp_path_factory.mktemp("study"), **SMALL)


def text_of(folder):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2]))


def test_a_target_is_reached_when_the_median_gets_there_and_stays():
    counts = np.array([100, 300, 1_000, 3_000])
    curves = {
        "never": Curve(counts, np.array([[9.0, 8, 7, 6]])),
        "lucky": Curve(counts, np.array([[1.0, 9, 9, 2]])),
        "steady": Curve(counts, np.array([[9.0, 2, 1, 1], [9, 1, 1, 1], [9, 9, 9, 9]])),
    }
    found = race(curves, 2.0, sign=-1)
    assert found.winners == ["steady"]
    assert found.needs == {"steady": Need(100, 300), "lucky": Need(1_000, 3_000), "never": None}


@pytest.mark.parametrize(
    ("value", "leader", "measure", "target"),
    [
        (0.99815, 1.0, INFERENCE, 0.998),
        (0.99999, 1.0, INFERENCE, 0.999),
        (0.437, 1.0, INFERENCE, 0.43),
        (-104.37, -105.2, COST, -104.3),
        (17.5, 0.035, COST, 18),
        (3.27e-12, 1e-12, COST, 3.3e-12),
        (0.0, 0.0, COST, 0.0),
    ],
)
def test_a_target_is_a_round_number_that_the_runner_up_reaches(value, leader, measure, target):
    assert round_target(value, leader, measure) == target


def test_an_axis_is_logarithmic_only_where_regret_spans_decades():
    score = {"origin": 1.0, "side": -1.0, "resolution": 1e-4}
    assert not value_scale("", [0.2, 0.9], **score).log
    assert not value_scale("", [0.2, 1.4], **score).log
    assert not value_scale("", [-3.0, 500.0]).log
    assert value_scale("", [1e-12, 1e-9]).log and value_scale("", [-1, -1e3]).log
    axis = value_scale("", [0.2, 1.0], **score)
    np.testing.assert_allclose(axis.place([0.9, 0.999, 1.0]), [0.1, 1e-3, 1e-4])


def test_a_problem_without_bounds_leads_with_its_own_units(study, capsys):
    print_summary(study, [])
    for text in (capsys.readouterr().out, text_of(study.folder)):
        # The regret is 101.5 / evaluations for one, and 2,030 / evaluations for the other.
        assert "quick needs the fewest evaluations: it reaches a mean fitness of 500.68" in text
        assert "or less within 300." in text
        assert f"{SLOW} needs 3,000, about 10 times as many (at least 3)." in text
        assert "quick ends with the lowest mean fitness, 500.034, against 500.677" in text
        assert "quick ends with the best median inference score" in text  # the one with bounds
        assert "quick does best over these 2 problems, with a mean rank of 1.0" in text
        assert "regret" in text and SLOW in text and "different versions" not in text


def test_results_that_stored_only_scores_give_the_same_curves(study):
    shutil.copytree(study.folder, "old")
    for path in Path("old").glob("fuel/*/*/result.npz"):
        result = read_arrays(path, "result")
        del result["curve"]["mean_fitness"], result["best_mean_fitness"]
        write_arrays(path, "result", result)
    old, new = (read_comparisons(one)[0] for one in (read_results(Path("old")), study))
    np.testing.assert_allclose(old.learning_curves()[SLOW].y, new.learning_curves()[SLOW].y)


@pytest.mark.usefixtures("no_pictures")
def test_a_study_without_tests_says_so_and_ranks_nobody(capsys):
    options = {**SMALL, "n_test_tasks": 0, "quiet": False}
    compare(Fuel(), AGENTS, seeds=1, out="study", **options)
    for text in (capsys.readouterr().out, text_of("study")):
        assert "No policy was tested" in text and not re.search(r"\bnan\b|best", text[:600], re.I)
        assert re.search(r"quick\s+1\s+52\d", text)


def test_mixed_versions_are_named_and_a_blocked_figure_does_not_cost_the_page(study, ptme):
    shutil.copytree(
        study.folder, "copy", ignore=shutil.ignore_patterns("line", "figures", "*.html")
    )
    path = Path("copy/fuel/quick/seed-0/run.json")
    stored = json.loads(path.read_text())
    stored["versions"]["ptme-gym"] = "0.0.7"
    path.write_text(json.dumps(stored))
    Path("copy/figures/fuel/archives.pdf").mkdir(parents=True)
    code, output, errors = ptme("report", "copy")
    assert code == 0 and "archives.pdf could not be written" in errors
    for text in (output, text_of("copy")):
        assert "different versions of ptme-gym: 1 from 0.0.7, 7 from" in text


def test_a_phone_s_first_screen_has_the_answer_and_nothing_sticks_out(study):
    browser = os.environ.get("PTME_GYM_BROWSER") or shutil.which("chromium")
    if not browser:
        pytest.skip("no chromium on PATH, and PTME_GYM_BROWSER is not set")
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=browser, args=quiet)
        page = launched.new_page(offline=True, viewport={"width": 375, "height": 667})
        page.goto((study.folder / "report.html").as_uri())
        assert "quick does best" in page.locator(".verdict").first.inner_text()
        for part in (".verdict", "table", "img"):
            box = page.locator(part).first.bounding_box()
            assert box["y"] + box["height"] < 667
        page.eval_on_selector_all("details", "all => all.forEach(one => one.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") == 375
        assert not page.locator("i").count()


def test_a_picture_that_is_drawn_again_has_the_same_bytes():
    scale = value_scale("score", np.arange(3.0))
    panel = Panel(scale, scale)
    panel.dots(np.arange(3.0), np.arange(3.0))
    assert flowing(Picture([panel])) == flowing(Picture([panel]))
