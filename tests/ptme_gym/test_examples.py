"""The examples, and the Python snippets of the README and the manual."""

import ast
import doctest
import re
import runpy
from contextlib import suppress
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ptme_gym

ROOT = Path(__file__).parents[2]
#: The range of the number that each example prints last.
EXPECTED = {
    "own_function.py": (0.2, 0.4),
    "own_environment.py": (-0.15, 0),
    "multi_step_environment.py": (80, 100),
    "carl_environment.py": (80, 100),
    "ask_and_tell.py": (58, 62),
    "fine_tune_with_ppo.py": (0.85, 1),
    "pid_over_load.py": (4, 8),  # the best fixed gains cost 24
}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


#: A printed value, and what its comment says of it.
CLAIM = re.compile(r"print\((.+)\) +# (about|gives) (.+)$", re.M)


def as_check(match):
    printed, kind, comment = match.groups()
    ends = [colon.start() for colon in re.finditer(": ", comment)]  # words may follow a colon
    for end in [len(comment), *ends]:
        with suppress(SyntaxError, ValueError):
            return f"_check({kind!r}, {ast.literal_eval(comment[:end])!r}, ({printed}))"
    raise AssertionError(f"The claim {comment!r} does not begin with a Python literal.")


def agrees(value, claim, tolerance):
    if isinstance(claim, dict):
        return set(value) == set(claim) and all(
            agrees(value[k], claim[k], tolerance) for k in claim
        )
    if isinstance(claim, list | tuple):
        return all(agrees(*pair, tolerance) for pair in zip(value, claim, strict=True))
    if isinstance(claim, str | bool) or not tolerance:
        return value == claim
    return abs(value - claim) <= tolerance * (abs(claim) or 0.1)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTES = sorted(ROOT.glob("benchmarks/*.md"))


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_solves_its_problem(example, capsys):
    if example.stem == "carl_environment":
        pytest.importorskip("carl.envs")
    runpy.run_path(str(example), run_name="__main__")
    low, high = EXPECTED[example.name]
    assert low <= float(capsys.readouterr().out.split()[-1]) <= high


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda p: p.name)
@pytest.mark.usefixtures("no_pictures")
def test_the_snippets_of_a_page_run_in_order(page):
    checked = []

    def check(kind, claim, value):
        assert agrees(value, claim, 0.1 if kind == "about" else 0), f"{value} is not {claim}"
        checked.append(claim)

    namespace = {"__name__": "__main__", "_check": check}
    try:
        for snippet in snippets(page):
            exec(compile(CLAIM.sub(as_check, snippet), str(page), "exec"), namespace)
    except ImportError as error:
        if "pip install" not in str(error) and error.name != "ribs":
            raise
        pytest.skip(str(error))
    assert checked, "the page claims no result"


@pytest.mark.parametrize("page", PAGES + NOTES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", ptme_gym.__all__)
@pytest.mark.usefixtures("no_pictures")
def test_a_public_name_is_in_the_reference_and_its_example_holds(name):
    assert f":: {name}\n" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = {one: getattr(ptme_gym, one) for one in ptme_gym.__all__} | {"gym": gym, "np": np}
    methods = {"Agent": ["solve"], "PTME": ["tell"]}.get(name, [])
    text = "\n".join([names[name].__doc__, *(getattr(names[name], m).__doc__ for m in methods)])
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
