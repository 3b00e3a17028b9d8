"""The examples, and the Python snippets of the README and the manual."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: The range of the number that each example prints last.
EXPECTED = {
    "own_function.py": (0.2, 0.4),
    "own_environment.py": (-0.15, 0),
    "multi_step_environment.py": (80, 100),
    "ask_and_tell.py": (58, 62),
    "fine_tune_with_ppo.py": (0.85, 1),
    "pid_over_load.py": (4, 8),  # the best fixed gains cost 24
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_solves_its_problem(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    low, high = EXPECTED[example.name]
    assert low <= float(capsys.readouterr().out.split()[-1]) <= high


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
def test_the_snippets_of_a_page_run_in_order(page):
    namespace = {"__name__": "__main__"}
    try:
        for snippet in snippets(page):
            exec(compile(snippet, str(page), "exec"), namespace)
    except ImportError as error:
        if "pip install" not in str(error):
            raise
        pytest.skip(str(error))
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
