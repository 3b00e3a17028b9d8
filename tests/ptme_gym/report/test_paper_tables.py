"""The LaTeX table compiles, whatever the names are, and the tutorial leads to one."""

import re
import shlex
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ptme_gym import load_results
from ptme_gym.report import latex

TUTORIAL = Path(__file__).parents[3] / "docs" / "tutorial-rl.md"


def compiled(table):
    """What LaTeX set in the table's box."""
    if not shutil.which("pdflatex"):
        pytest.skip("no pdflatex on PATH: Debian's texlive-latex-base has it")
    page = rf"\documentclass{{article}}\begin{{document}}\input{{{table}}}\end{{document}}"
    Path("paper.tex").write_text(page)
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout
    return Path("paper.log").read_text(errors="replace")


def test_any_name_stays_text():
    names = [
        r"\input{secret} & $x_1^2$ #3 ~ 100% } \\",
        "[red]",
        "*a--b",
        "Δσ Müller 東京 \x00\n<|>",
    ]
    numbers = [latex.number(text) for text in ("-1,234.5", "3e-7")]
    rows = [[latex.escaped(name), *numbers] for name in names]
    Path("table.tex").write_text(latex.tabular(rows, ["A note."]), encoding="ascii")
    log = compiled("table.tex")
    assert "secret" not in log and "Missing character" not in log
    assert latex.escaped("Δü_東") == r"$\Delta$\"{u}\_[U+6771]"


@pytest.mark.usefixtures("no_pictures", "brief_training")
def test_the_tutorial_takes_a_method_through_tuning_and_two_jobs_to_a_table(ptme, monkeypatch):
    monkeypatch.setattr("ptme_gym.cli.run_flags.connected", lambda _: ThreadPoolExecutor(1))
    pytest.importorskip("optuna")
    section = TUTORIAL.read_text(encoding="utf-8").partition("Your own method")[2]
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", section, re.S | re.M)
    Path("reinforce.py").write_text(next(code for kind, code in blocks if kind == "python"))
    commands = "".join(code for kind, code in blocks if kind == "sh").replace("\\\n", " ")
    for command in commands.splitlines():
        code, output, errors = ptme(*shlex.split(command)[1:])
        assert code == 0, errors
    assert "Tuned with 2 trials each" in output and "of its own: reinforce" in output
    scores = load_results("runs/job-0", "runs/job-1").scores("PTMEArm-v0")
    assert [len(runs) for runs in scores.values()] == [2, 2] and scores["reinforce"].min() > 0.6
    assert f"${scores['reinforce'].mean():.4f}$" in Path("paper/summary.tex").read_text()
    assert "Overfull" not in compiled("paper/summary.tex")


def test_common_signs_print_as_they_are():
    assert latex.escaped("60°C ±2 m²") == "60°C ±2 m²"
    rows = [[latex.escaped(latex._AS_THEY_ARE + "≤≥")]]
    Path("table.tex").write_text(latex.tabular(rows, []), encoding="utf-8")
    assert "Missing character" not in compiled("table.tex")
