import csv
import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pytest
from stable_baselines3 import A2C
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData as PluginData

from ptme_gym import Problem, UsageError, compare, evaluate, load_agent, make_agent
from ptme_gym.harness.results import run_folder

ARCHERY = "PTMEArchery-v0"
ODD = "<b>=1+1"
AGENTS = {
    "ptme": "ptme",
    ODD: ("ptme", {"n_cells": 10}),
    "=$x^{$/../up": "random",
    "mine": (A2C, {"n_envs": 50}),
}
SMALL = {"budget": 300, "n_test_tasks": 256, "n_policy_tests": 2, "quiet": True}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return compare(ARCHERY, AGENTS, seeds=2, workers=2, out=out, **SMALL)


def test_the_table_has_a_row_for_each_run_and_names_stay_text(study):
    with open(study.folder / "results.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert ",".join(rows[0]).startswith("env,agent,seed,budget,inference_score,mr_qd_score,seconds")
    assert [row["agent"] for row in rows[::2]] == ["ptme", ODD, "'=$x^{$/../up", "mine"]
    assert [float(row["inference_score"]) for row in rows] == [r.inference_score for r in study]
    assert len(list((study.folder / ARCHERY).glob("*/seed-*/agent.ptme"))) == 8


def test_a_run_equals_the_same_agent_made_by_hand(study, same_evaluations):
    folder = run_folder(study.folder, ARCHERY, ODD, 1)
    agent = make_agent("ptme", ARCHERY, seed=1, n_cells=10).learn(300)
    same_evaluations(agent, load_agent(folder / "agent.ptme"))
    assert study.scores(ARCHERY)[ODD][1] == evaluate(agent, n_test_tasks=256).inference_score
    stored = json.loads((folder / "run.json").read_text())
    assert stored["settings"]["agent_settings"]["n_cells"] == 10
    assert stored["versions"]["numpy"] == np.__version__


def test_the_pdfs_have_fonts_that_publishers_accept(study):
    pdfs = [path.read_bytes() for path in study.folder.glob("figures/*/*.pdf")]
    assert pdfs and all(b"/FontFile2" in pdf and b"/Type3" not in pdf for pdf in pdfs)


@pytest.mark.usefixtures("no_pictures")
def test_finished_runs_are_skipped_and_more_can_be_added(study):
    shutil.copytree(study.folder, "copy")
    finished = Path("copy", ARCHERY, "ptme", "seed-0", "result.npz")
    written = finished.stat().st_mtime_ns
    more = compare(ARCHERY, ["ptme"], seeds=3, out="copy", **SMALL)
    assert len(more) == 9 and set(study) < set(more) and finished.stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budget": 200}, "budget is 300 there and 200 here"),
        ({"agents": ["ptme=ptme:n_cells=7"]}, "ptme n_cells is 200 there and 7 here"),
        ({"agents": ["ptme", "PTME=random"]}, "More than one agent.*only in case"),
        ({"agents": ["ptme", "ptme=random"]}, "More than one agent.*Name them"),
        ({"agents": ["ptme:seed=1"]}, "option of the whole run"),
    ],
)
def test_other_settings_are_refused_with_the_difference(change, message, study):
    before = (study.folder / "study.json").read_bytes()
    with pytest.raises(UsageError, match=message):
        compare(ARCHERY, **{"agents": ["ptme"], "out": study.folder, **SMALL, **change})
    assert (study.folder / "study.json").read_bytes() == before


def test_someone_else_s_results_are_not_overwritten():
    Path("results.csv").write_text("mine")
    with pytest.raises(UsageError, match="holds other results"):
        compare(ARCHERY, ["ptme"], out=".", **SMALL)
    assert os.listdir() == ["results.csv"] and Path("results.csv").read_text() == "mine"


def test_failed_runs_are_reported_and_stop_no_others(line, request):
    crashing = line(lambda value, x, t: os._exit(1) if x[0] > 9.97 else value, name="crashing")
    wide = Problem(lambda x, t: -abs(x[0] - t.mean()), [(0, 1)], [(0, 1)] * 3)
    problems = [crashing, line(), wide]
    results = compare(problems, ["random"], seeds=1, workers=2, out="study", **SMALL)
    (failure,) = results.failures
    assert failure.env == "crashing" and "killed its worker" in failure.error
    assert [run.env for run in results] == ["line", "lambda"]
    assert "killed its worker" in Path("study/report.html").read_text()
    assert Path("study/figures/lambda/policy-fitness-by-dimension.pdf").stat().st_size > 1_000

    request.getfixturevalue("no_pictures")
    results = compare(crashing, ["random"], seeds=1, out="study", on_error="skip", **SMALL)
    assert not results.failures and results.scores("crashing", "n_failed")["random"] > 0


def test_the_report_opens_offline_in_a_browser(study):
    browser = os.environ.get("PTME_GYM_BROWSER") or shutil.which("chromium")
    if not browser:
        pytest.skip("no chromium on PATH, and PTME_GYM_BROWSER is not set")
    from playwright.sync_api import sync_playwright

    alone = Path(shutil.copy(study.folder / "report.html", ".")).resolve()
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser, args=quiet).new_page(
            offline=True
        )
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(alone.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
        opening = page.locator(".verdict").inner_text()
        assert "best median inference score" in opening and "too few seeds" in opening
        assert ODD in page.locator("td").all_inner_texts() and not page.locator("b").count()
        widths = page.eval_on_selector_all("img", "images => images.map(i => i.naturalWidth)")
        assert len(widths) == 7 and min(widths) > 500
    assert len(list(study.folder.glob("figures/*/*.pdf"))) == 7


def test_tensorboard_s_first_chart_has_each_agent_s_median(study, read_log):
    log = read_log(study.folder / "_medians" / "ptme")
    (tag,) = log.Tags()["scalars"]
    assert [point.step for point in log.Scalars(tag)] == [100, 300]
    assert log.Scalars(tag)[-1].value == pytest.approx(np.median(study.scores(ARCHERY)["ptme"]))
    seeds = [read_log(study.folders[ARCHERY, "ptme", seed]) for seed in (0, 1)]
    first, second, *_ = sorted([tag, *seeds[0].Tags()["scalars"], *seeds[0].Tags()["images"]])
    assert (first, second) == (tag, f"each_run/{ARCHERY}/inference_score")
    rows = [PluginData.FromString(*one.PluginTagToContent("hparams").values()) for one in seeds]
    assert len({row.session_start_info.group_name for row in rows}) == 1


def test_a_tensorboard_server_has_every_run_on_one_chart(study, wait_until):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "tensorboard.main", "--logdir", study.folder]
    server = subprocess.Popen([*command, "--host=127.0.0.1", f"--port={port}", "--load_fast=false"])

    def all_charted():
        try:
            url = f"http://127.0.0.1:{port}/data/plugin/scalars/tags"
            runs = json.load(build_opener(ProxyHandler({})).open(url, timeout=10))
        except OSError:
            assert server.poll() is None
            return False
        return sum("eval/inference_score" in tags for tags in runs.values()) == 8

    try:
        wait_until(all_charted)
    finally:
        server.kill()
        server.wait()
