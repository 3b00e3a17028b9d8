"""Reports say why evaluations failed, and not where the user's files are."""

import pickle
from pathlib import Path

import pytest

from ptme_gym import FitnessError, Problem, compare, train
from ptme_gym.core.sharing import without_folders
from ptme_gym.evaluation.workers import pack
from ptme_gym.harness.failures import reasons_text


@pytest.mark.parametrize(
    ("text", "shared"),
    [
        ("raised E: x (/home/jo e/acme (2)/plant.py, line 3)", "raised E: x (plant.py, line 3)"),
        (r"raised E: x (C:\Users\Jo E\plant.py, line 3)", "raised E: x (plant.py, line 3)"),
        ("No such file: '/srv/client a/mesh.stl'", "No such file: 'mesh.stl'"),
        (r"No such file: 'C:\\acme\\mesh.stl'", "No such file: 'mesh.stl'"),
        ("/opt/acme/bin/solver died; see /var/log/x.log", "solver died; see x.log"),
        ("3 m/s/K, 1 / 2, a/b/c, http://host/a/b", "3 m/s/K, 1 / 2, a/b/c, http://host/a/b"),
    ],
)
def test_a_path_is_cut_down_to_its_name(text, shared):
    assert without_folders(text) == shared


def test_reasons_that_differ_in_a_number_are_one_unless_it_is_the_line():
    runs = [
        {"at t=0.5 (a.py, line 12)": 2, "at t=1 (a.py, line 14)": 3},
        {"at t=-7e-3 (a.py, line 12)": 2},
    ]
    assert reasons_text(runs) == "Why: 4 at t=0.5 (a.py, line 12); 3 at t=1 (a.py, line 14)."


@pytest.mark.parametrize("how", ["train", "compare"])
@pytest.mark.usefixtures("brief_training", "no_pictures")
def test_the_terminal_and_the_page_give_the_reason(how, capsys):
    def fitness(x, t):
        if t[0] > 0.5:
            raise RuntimeError(f"<mesh> tangled at {x[0]}")
        return x[0]

    problem = Problem(fitness, [(0, 1)], [(0, 1)], n_test_tasks=0)
    options = {"budget": 20, "on_error": "skip", "out": "out", "workers": 1}
    if how == "train":
        n_failed = train(problem, "random", **options).evaluations.n_failed
    else:
        n_failed = compare(problem, ["random"], seeds=1, **options).runs[0].n_failed
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert f"{n_failed} raised RuntimeError: <mesh> tangled at" in capsys.readouterr().out
    assert "&lt;mesh&gt; tangled" in page and str(Path(__file__).parent) not in page


def test_code_that_was_sent_to_a_worker_is_located_in_its_file():
    names = {"__file__": "/home/me/sim.py", "__name__": "__main__"}
    exec(compile("def simulate(x, t):\n    1 / 0", names["__file__"], "exec"), names)
    sent = pickle.loads(pack(names["simulate"], "It"))
    with pytest.raises(FitnessError, match=r"\(/home/me/sim.py, line 2\)"):
        Problem(sent, [(0, 1)], [(0, 1)]).fitness([0], [0])
