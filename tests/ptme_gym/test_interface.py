"""The two promises: programs keep working, and stored files keep opening."""

import inspect
import json
import shutil
from dataclasses import fields
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import ptme_gym
from ptme_gym import compare, load_agent, make_agent
from ptme_gym.agents.search import SearchAgent
from ptme_gym.cli.commands import app
from ptme_gym.envs import PROBLEMS
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.harness.registry import AGENTS
from ptme_gym.harness.results import Failure, Results, Run
from ptme_gym.learning.assessment import Scores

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
    for cls in (
        ptme_gym.Problem,
        ptme_gym.PTME,
        ptme_gym.PTES,
        ptme_gym.PTBO,
        ptme_gym.Auto,
        Evaluations,
        Results,
    ):
        for name, member in inspect.getmembers(cls):
            if not name.startswith("_"):
                yield f"{cls.__name__}.{name}{signature(member) if callable(member) else ''}"
    for cls in (Scores, Results, Run, Failure):
        yield f"{cls.__name__}: {' '.join(field.name for field in fields(cls))}"
    yield from PROBLEMS
    pendulum = ptme_gym.episodic_problem("Pendulum-v1", {"g": (5, 15)}, check_env=False)
    for name in AGENTS:
        env = pendulum if name.endswith("-steps") else ARCHERY
        yield f"agent {name}: {' '.join(sorted(make_agent(name, env).settings))}"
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


@pytest.mark.parametrize("path", sorted(HERE.glob("stored/format-2/*.ptme")), ids=lambda p: p.stem)
def test_a_stored_agent_keeps_its_scales_and_its_start(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    agent = load_agent(path)
    assert agent.evaluations.solutions.sum() == pytest.approx(expected["sum_of_solutions"])
    np.testing.assert_allclose(agent.solve([1.0]), expected["solution"], rtol=1e-9)
    start = agent.problem.head_start.given(np.array([[1.0]]))
    np.testing.assert_allclose(start, [[2, 4, 2]], rtol=0.05)
    if path.stem == "botorch":
        pytest.importorskip("botorch", reason="the bo extra is not installed")
    problem = ptme_gym.Problem(
        lambda x, t: np.log10(x[:, 0] / t[:, 0]) ** 2 + abs(x[:, 1] - 3),
        {"gain": ptme_gym.Log(1e-3, 100), "stages": ptme_gym.Integer(1, 8), "kd": (2, 2)},
        {"mass": ptme_gym.Log(0.1, 10)},
        vectorized=True,
        minimize=True,
        start=lambda tasks: {"gain": 2 * tasks[:, 0], "stages": 4},
    )
    assert len(load_agent(path, problem).learn(20).evaluations) == 80


def cooler():
    """The problem of the files of format 3."""

    def simulate(solution, task):
        cost = (solution["fluid"] != "oil") + solution["pipe"] / 10 + solution["b"]
        return {"cost": cost, "gaps": [solution["b"], solution["a"]], "note": task["c"]}

    sides = {"fluid": ptme_gym.Choice("oil", "air"), "pipe": ptme_gym.Levels(10, 25, 32)}
    return ptme_gym.Problem(
        simulate,
        sides | {"a": (0, 100), "b": (0, 100)},
        {"c": (0, 40)},
        objective="cost",
        minimize=True,
        constraints={"gaps": (10, None)},
        linear_constraints=[ptme_gym.Linear({"a": 1, "b": 1, "c": 1}, 100, 100)],
        tasks=[5, 10, 15, 20],
        named=True,
    )


@pytest.mark.parametrize("path", sorted(HERE.glob("stored/format-3/*.ptme")), ids=lambda p: p.stem)
@pytest.mark.usefixtures("brief_training")
def test_a_stored_agent_keeps_its_outputs_limits_and_labels(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    agent = load_agent(path)
    assert agent.evaluations.outputs["gaps"].sum() == pytest.approx(expected["sum_of_gaps"])
    assert agent.evaluations.feasible.sum() == expected["n_feasible"]
    assert agent.solve([10], named=True) == pytest.approx(expected["solution"])
    assert len(load_agent(path, cooler()).learn(10).evaluations) == len(agent.evaluations) + 10


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_study_opens_whole_and_takes_more_seeds(version):
    shutil.copytree(HERE / "stored" / f"format-{version}" / "study", "study")
    table = Path("study/results.csv").read_text()
    options = {"budget": 100, "n_test_tasks": 16, "n_policy_tests": 1, "quiet": True}
    results = compare(ARCHERY, ["ptme"], seeds=2, out="study", **options)
    assert [run.seed for run in results] == [0, 1]
    assert Path("study/results.csv").read_text().startswith(table)


@pytest.mark.parametrize("line", (HERE / "released_imports.txt").read_text().splitlines())
def test_a_released_import_still_works(line):
    if "door" in line:
        pytest.importorskip("pybullet")
    names = {}
    exec(line, names)
    assert set(line.partition(" import ")[2].split(", ")) <= set(names)


def test_a_moved_module_is_the_new_one():
    assert import_module("ptme_gym.core.cells") is import_module("ptme_gym.spaces.cells")
    assert import_module("ptme_gym.core.scoring").Scores is Scores


@pytest.mark.usefixtures("no_pictures")
def test_an_agent_written_for_the_first_release_learns_and_resumes(same_evaluations, python):
    class Climber(SearchAgent):
        best, level = None, -np.inf

        def _batch_size(self):
            return 10

        def _ask(self, n, tasks):
            centre = np.full(self._solution_dim, 0.5) if self.best is None else self.best
            tasks = self._rng.random((n, self._task_dim)) if tasks is None else tasks
            steps = self._rng.normal(0, 0.05, (n, self._solution_dim))
            return tasks, (centre + steps).clip(0, 1), np.zeros(n, int)

        def _tell(self, tasks, solutions, fitness, tags):
            if fitness.max() > self.level:
                self.best, self.level = solutions[fitness.argmax()], fitness.max()

        def _state(self):
            return {"best": self.best, "level": self.level}

        def _restore(self, state):
            self.best, self.level = state["best"], state["level"]

    problem = ptme_gym.Problem(lambda x, t: -abs(x[0] - 8), [(0, 10)], [(0, 1)], n_test_tasks=8)
    agent = Climber(problem, seed=0).learn(200)
    assert agent.solve([0.5]) == pytest.approx([8], abs=0.3)
    for _ in range(2):
        same_evaluations(agent, ptme_gym.train(problem, Climber, budget=200, out="run", quiet=True))

    agent.save("climber.ptme")
    same_evaluations(load_agent("climber.ptme", problem).learn(50), agent.learn(50))
    code = (  # where the class is not defined, the file still solves, and is saved whole
        "import ptme_gym; agent = ptme_gym.load_agent('climber.ptme'); agent.save('copy.ptme');"
        "print(agent.solve([0.5])[0])"
    )
    assert float(python("-c", code)) == pytest.approx(8, abs=0.3)
    same_evaluations(load_agent("copy.ptme", problem).learn(50), agent)


def test_an_agent_written_for_the_second_release_has_all_that_its_manual_names():
    class Follower(SearchAgent):
        centre = None

        def _ask(self, n, tasks):
            tasks = self._rng.random((n, self._task_dim)) if tasks is None else tasks
            solutions = self._first_solutions(tasks)
            if self.centre is not None:
                solutions = self.centre + 0.01 * self._steps * solutions
            return tasks, solutions, np.zeros(n, int)

        def _tell(self, tasks, solutions, fitness, tags):
            pass

        def _follow(self, task, solution):
            self.centre = solution

        def _check_total(self, total):
            if total > 100:
                raise ptme_gym.UsageError("too many")

    problem = ptme_gym.Problem(lambda x, t: x[0], [ptme_gym.Integer(0, 99)], [(0, 1)], start=[10])
    agent = Follower(problem, seed=0).learn(64)
    assert agent.evaluations.solutions.mean() == pytest.approx(10, abs=4)
    agent.tell([0.5], [90], 90)
    assert (agent.ask(5)[1] == 90).all()
    with pytest.raises(ptme_gym.UsageError, match="too many"):
        agent.learn(50)
