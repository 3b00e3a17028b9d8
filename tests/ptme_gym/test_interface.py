"""The two promises: the public interface holds, and stored files keep opening."""

import inspect
import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import ptme_gym
from ptme_gym import compare, load_agent, make_agent
from ptme_gym.agents.search import Batch, Search, SearchAgent
from ptme_gym.cli.commands import app
from ptme_gym.envs import PROBLEMS
from ptme_gym.evaluation.record import Evaluations
from ptme_gym.harness.registry import AGENTS
from ptme_gym.harness.results import Failure, Results, Run
from ptme_gym.learning.agent_file import AgentFile, Identity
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
    """The problem of the files of formats 3 and 4."""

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


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("stored/format-[34]/*.ptme")), ids=lambda p: p.stem
)
@pytest.mark.usefixtures("brief_training")
def test_a_stored_agent_keeps_its_outputs_limits_and_labels(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    agent = load_agent(path)
    assert agent.evaluations.outputs["gaps"].sum() == pytest.approx(expected["sum_of_gaps"])
    assert agent.evaluations.feasible.sum() == expected["n_feasible"]
    assert agent.solve([10], named=True) == pytest.approx(expected["solution"])
    assert len(load_agent(path, cooler()).learn(10).evaluations) == len(agent.evaluations) + 10


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.usefixtures("no_pictures")
def test_a_stored_study_opens_whole_and_takes_more_seeds(version):
    shutil.copytree(HERE / "stored" / f"format-{version}" / "study", "study")
    table = Path("study/results.csv").read_text()
    options = {"budget": 100, "n_test_tasks": 16, "n_policy_tests": 1, "quiet": True}
    results = compare(ARCHERY, ["ptme"], seeds=2, out="study", **options)
    assert [run.seed for run in results] == [0, 1]
    assert Path("study/results.csv").read_text().startswith(table)


@pytest.mark.usefixtures("no_pictures", "brief_training")
def test_a_user_s_search_resumes_and_its_file_serves_without_it(same_evaluations, python):
    class Climber(Search):
        best, level = 0.5, -np.inf

        def batch_size(self):
            return 10

        def ask(self, n, tasks):
            tasks = self.domain.tasks.draw(self.rng, n) if tasks is None else tasks
            return Batch(tasks, self.rng.normal(self.best, 0.05, (n, 1)))

        def tell(self, batch):
            row = batch.fitness.argmax()
            if batch.fitness[row] > self.level:
                self.best, self.level = batch.solutions[row], batch.fitness[row]

        def state(self):
            return {"best": self.best, "level": self.level}

        def restore(self, state):
            self.best, self.level = state["best"], state["level"]

    problem = ptme_gym.Problem(lambda x, t: -abs(x[0] - 8), [(0, 10)], [(0, 1)], n_test_tasks=8)
    agent = make_agent(Climber, problem, seed=0).learn(200)
    assert agent.solve([0.5]) == pytest.approx([8], abs=0.3)
    for _ in range(2):
        same_evaluations(agent, ptme_gym.train(problem, Climber, budget=200, out="run", quiet=True))

    agent.save("climber.ptme")
    same_evaluations(load_agent("climber.ptme", problem).learn(50), agent.learn(50))
    code = (  # where the class is not defined, the file still solves, exports, and is saved whole
        "import ptme_gym; agent = ptme_gym.load_agent('climber.ptme'); agent.save('copy.ptme');"
        "agent.export_c('policy.h'); print(agent.solve([0.5])[0])"
    )
    assert float(python("-c", code)) == pytest.approx(8, abs=0.3)
    assert Path("policy.h").exists()
    same_evaluations(load_agent("copy.ptme", problem).learn(50), agent)


def test_a_stored_agent_whose_class_has_no_search_solves_but_cannot_learn():
    class Hooked(SearchAgent):
        def __init__(self, env, **options):
            super().__init__(env, **options)
            self.centre = np.zeros(self._solution_dim)

    stored = AgentFile.read(STORED / "random.ptme")
    replace(stored, identity=Identity("SearchAgent", "hooked", 0)).write("hooked.ptme")
    agent = load_agent("hooked.ptme", ARCHERY)
    expected = json.loads((STORED / "expected.json").read_text())["random"]
    np.testing.assert_allclose(agent.solve([20, -3]), expected["solution"], atol=1e-9)
    with pytest.raises(ptme_gym.UsageError, match="import its Search class"):
        agent.learn(1)
