import io
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageSequence

from ptme_gym import PTME, load_agent
from ptme_gym.cli import run_flags
from ptme_gym.cli.commands import app
from ptme_gym.harness.lookup import find_contender, find_problem

ARCHERY = "PTMEArchery-v0"


@pytest.mark.usefixtures("brief_training", "quick_fits", "no_pictures")
def test_train_solve_and_render(ptme):
    code, output, _ = ptme("train", ARCHERY, "--budget", 50, "--policy-tests", 1, "--out", "run")
    assert (
        code == 0
        and " on PTMEArchery-v0, 50 evaluations" in output
        and Path("run/policy.zip").exists()
    )
    assert ptme("train", ARCHERY, "--budget", 40, "--policy-tests", 1, "--out", "run")[0] == 2

    scored = Path("run/result.npz").stat().st_mtime_ns
    Path("run/policy.zip").unlink()
    assert ptme("train", ARCHERY, "--budget", 50, "--policy-tests", 1, "--out", "run")[0] == 0
    assert Path("run/policy.zip").exists() and Path("run/result.npz").stat().st_mtime_ns == scored

    Path("tasks.csv").write_text("wind,distance\n-3,20\n0,5\n")
    code, output, _ = ptme("solve", "run/agent.ptme", "tasks.csv")
    rows = np.loadtxt(io.StringIO(output), delimiter=",", skiprows=1)
    assert output.startswith("distance,wind,yaw,pitch\n20.0,-3.0,")
    np.testing.assert_array_equal(rows[:, 2:], load_agent("run/agent.ptme").solve(rows[:, :2]))

    for name, signature in (("out.zip", b"policy.pth"), ("out.onnx", b"solution")):
        assert ptme("export", "run/agent.ptme", name)[0] == 0
        assert signature in Path(name).read_bytes()

    assert ptme("render", "run/agent.ptme", "--task", "30,-3", "--tasks", "tasks.csv")[0] == 0
    with Image.open("policy.gif") as gif:
        assert gif.n_frames == 3


@pytest.mark.usefixtures("no_pictures")
def test_paper_runs_both_problems_and_report_rebuilds_the_page(ptme):
    small = ["--agents", "ptme", "[red]x=random", "--seeds", 1, "--budget", 100, "--test-tasks", 50]
    code, output, _ = ptme("paper", "--quick", *small)
    assert code == 0 and "4 runs to do" in output and "[red]x" in output and "PTMEArm-v0" in output
    page = Path("runs/paper-quick/report.html")
    written = page.read_bytes()
    page.unlink()
    assert ptme("report", page.parent)[0] == 0 and page.read_bytes() == written
    assert b"cells distilled" in written


def test_the_overview_has_every_command(ptme):
    listed = re.findall(r"^  (\w+)", ptme("--help")[1], re.M)
    assert sorted(listed) == sorted(name for name in app if not name.startswith("-"))
    assert all(ptme(name, "--help")[0] == 0 for name in listed)


def test_list_names_problems_and_agents(ptme):
    output = ptme("list")[1]
    assert all(name in output for name in (ARCHERY, "PTMEDoorPulling-v0", "ppo-paper", "ptes"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare"], "at least one problem"),
        (["compare", "Archery"], "Did you mean PTMEArchery-v0"),
        (["compare", ARCHERY, "--agents", "ptme", "cames"], "Did you mean cmaes"),
        (["compare", ARCHERY, "--agents", "ptme:n_cells=["], "Cannot read the settings"),
        (["compare", ARCHERY, "--agents", "ptme:n_cells=0"], "n_cells must be"),
        (["compare", ARCHERY, "--budget", "0"], "budget"),
        (["compare", ARCHERY, "--seeds", "many"], "many"),
        (["compare", "CartPole-v1"], "episodic_problem"),
        (["train", ARCHERY, "--workers", "0"], "workers"),
        (["train", "missing.py:problem"], "no file"),
        (["train", "broken.py:problem"], "line 2, raised ZeroDivisionError"),
        (["train", "no_such_module:X-v0"], "Cannot import"),
        (["solve", "broken.py", "broken.py"], "not a ptme-gym agent file"),
        (["report", "."], "study.json"),
        (["report", "rig.ptme"], "no file rig.ptme"),
        (["ask", "runs/rig.ptme"], "no file"),
        (["tell", "broken.py", "broken.py"], "not a ptme-gym agent file"),
        (["export", "rig.ptme", "runs/policy.c"], "give .zip, .onnx, .h, .csv"),
        (["export", "rig.ptme", "runs/policy.h", "--points", "3"], "for a lookup table"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(arguments, message, ptme):
    Path("broken.py").write_text("\n1 / 0\n")
    code, output, errors = ptme(*arguments)
    assert code == 2 and message in output + errors and not Path("runs").exists()


def test_agents_are_written_with_a_name_and_settings():
    one = find_contender(
        "a=b=ppo:n_envs=8,policy_kwargs={net_arch:[8,8]},symmetric=false,device=cpu"
    )
    settings = {
        "n_envs": 8,
        "policy_kwargs": {"net_arch": [8, 8]},
        "symmetric": False,
        "device": "cpu",
    }
    assert (one.name, one.source, one.settings) == ("a=b", "ppo", settings)
    assert find_contender("ptme_gym:PTME:n_cells=5").source is PTME


@pytest.mark.usefixtures("no_pictures", "brief_training")
def test_the_default_budget_is_one_that_every_agent_takes(ptme, monkeypatch):
    assert run_flags.default_budget(["ptes", "ptme:n_cells=5"], None) == 30_000
    assert run_flags.default_budget(["ptes", "bo=ptme_gym:PTBO"], None) == 1_000
    assert run_flags.default_budget(["botorch", "ptbo"], None) == 200
    monkeypatch.setitem(run_flags._SMALL_BUDGETS, "ptbo", 6)
    code, output, _ = ptme("train", ARCHERY, "--test-tasks", 0, "--agent", "ptbo", "--out", "run")
    assert code == 0 and "The budget is 6 evaluations" in output
    assert len(load_agent("run/agent.ptme").evaluations) == 6


def test_render_takes_labels_and_names_a_wrong_one(ptme):
    Path("lamp.py").write_text(
        "import numpy as np\n"
        "from ptme_gym import Choice, Levels, Problem\n"
        "class Lamp(Problem):\n"
        "    def picture(self, solution, task):\n"
        "        return np.full((4, 4, 3), 100 * task[0] + task[1], np.uint8)\n"
        "tasks = {'mode': Choice('a, b', 1, 0), 'n': Levels(5, 9)}\n"
        "problem = Lamp(lambda x, t: 0, [(0, 1)], tasks)"
    )
    PTME(find_problem("lamp.py:problem"), seed=0).learn(8).save("agent.ptme")
    render = ["render", "agent.ptme", "--env", "lamp.py:problem", "--task"]
    assert ptme(*render, '"a, b",9', "--task", "0, 5")[0] == 0
    with Image.open("policy.gif") as gif:
        shades = [frame.convert("L").getpixel((0, 0)) for frame in ImageSequence.Iterator(gif)]
    assert shades == [9, 205]
    assert "mode: Unknown label '2'" in ptme(*render, "2,5")[2]
    assert "give mode, n" in ptme(*render, "1")[2]
