"""The two promises: programs keep working, and stored files keep opening."""

import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import ptme_gym
from ptme_gym import compare, load_agent, make_agent
from ptme_gym.cli.commands import app
from ptme_gym.core.evaluations import Evaluations
from ptme_gym.core.scoring import Scores
from ptme_gym.envs import PROBLEMS
from ptme_gym.harness.registry import AGENTS
from ptme_gym.harness.results import Failure, Results, Run

HERE = Path(__file__).parent
STORED = HERE / "stored" / "format-1"
ARCHERY = "PTMEArchery-v0"


def signature(function):
    full = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for one in full.parameters.values()]
    return str(full.replace(parameters=bare, return_annotation=full.empty))


def interface():
    """A line for each thing that users can depend on."""
    for name in ptme_gym.__all__:
        value = getattr(ptme_gym, name)
        yield name if name == "UsageError" else name + signature(value)
    for cls in (ptme_gym.Problem, ptme_gym.PTME, ptme_gym.PTES, Evaluations, Results):
        for name, member in inspect.getmembers(cls):
            if not name.startswith("_"):
                yield f"{cls.__name__}.{name}{signature(member) if callable(member) else ''}"
    for cls in (Scores, Results, Run, Failure):
        yield f"{cls.__name__}: {' '.join(field.name for field in fields(cls))}"
    yield from PROBLEMS
    for name in AGENTS:
        yield f"agent {name}: {' '.join(sorted(make_agent(name, ARCHERY).settings))}"
    for command in sorted(name for name in app if not name.startswith("-")):
        arguments = app[command].assemble_argument_collection()
        yield f"ptme {command} {' '.join(a.name for a in arguments if a.name != '*')}"


def test_the_public_interface_is_the_pinned_one():
    """Add to interface.txt when you add something. Removing from it breaks users' programs."""
    assert list(interface()) == (HERE / "interface.txt").read_text().splitlines()


@pytest.mark.parametrize("path", sorted(STORED.glob("*.ptme")), ids=lambda path: path.stem)
def test_a_stored_agent_opens_whole_and_learns_on(path):
    expected = json.loads((STORED / "expected.json").read_text())[path.stem]
    agent = load_agent(path, ARCHERY)
    assert len(agent.evaluations) == 300
    assert agent.evaluations.solutions.sum() == pytest.approx(expected["sum_of_solutions"])
    np.testing.assert_allclose(agent.solve([20, -3]), expected["solution"], atol=1e-9)
    assert len(agent.learn(300).evaluations) == 600


def test_a_stored_study_opens_whole_and_takes_more_seeds():
    shutil.copytree(STORED / "study", "study")
    table = Path("study/results.csv").read_text()
    options = {"budget": 100, "n_test_tasks": 16, "n_policy_tests": 1, "quiet": True}
    results = compare(ARCHERY, ["ptme"], seeds=2, out="study", **options)
    assert [run.seed for run in results] == [0, 1]
    assert Path("study/results.csv").read_text().startswith(table)
