"""An edited fitness gets the old one's evaluations only through ``reuse``."""

import json
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import FitnessError, Problem, UsageError, load_agent, train

pytestmark = pytest.mark.usefixtures("brief_training", "no_pictures")


class Beam:
    def __init__(self, density=8):
        self.density = density
        self.calls = 0

    def __call__(self, x, t):
        self.calls += 1
        return {"mass": self.density * x[0], "stress": t[0] / x[0] ** 2}


def run(beam, budget=20, limit=100, high=4, agent="random", **options):
    shape = {"objective": "mass", "minimize": True, "constraints": {"stress": (None, limit)}}
    problem = Problem(beam, {"h": (0.5, high)}, {"load": (100, 400)}, name="beam", **shape)
    options = {"out": "run", "n_test_tasks": 0, **options}
    return train(problem, agent, budget=budget, **options)


def files(folder="run"):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


def test_an_edit_is_refused_with_the_way_on_and_a_counter_is_none(capsys):
    run(beam := Beam())
    beam([1.0], [1.0])
    run(beam), run(Beam())
    assert capsys.readouterr().out.count("It is reused") == 2 and beam.calls == 21
    before, edited = files(), Beam(9)
    with pytest.raises(UsageError, match=r"has changed.*another output folder.*reuse='run'"):
        run(edited, 30)
    assert files() == before and not edited.calls and b"density" not in before["run.json"]
    assert len(run(edited, 30, reuse="run").evaluations) == 30 and edited.calls == 10
    run(Beam(9), 30)
    with pytest.raises(UsageError, match="has changed"):
        run(Beam(), 30)


def test_a_fitness_that_never_gave_a_result_can_be_mended():
    with pytest.raises(FitnessError):
        run(Beam(None))
    assert len(run(Beam(), limit=90).evaluations) == 20


@pytest.mark.parametrize("out", ["new", "run"])
def test_a_run_with_other_limits_and_bounds_begins_with_the_old_evaluations(out):
    old, before = run(Beam()).evaluations, files()
    with pytest.raises(UsageError, match=r"stress is \[None, 100.0\] there.*reuse='run'"):
        run(Beam(), limit=80)
    inside, beam = old.solutions[:, 0] <= 2, Beam()
    with pytest.warns(UserWarning, match="outside the bounds"):
        new = run(beam, 30, 80, 2, out=out, reuse="run").evaluations
    np.testing.assert_array_equal(new.fitness[: inside.sum()], old.fitness[inside])
    np.testing.assert_array_equal(new.ids[: inside.sum()], old.ids[inside])
    assert beam.calls == 30 - inside.sum() and len(new) == 30
    assert files("run" if out == "new" else "run/before-1") == before
    assert len(run(beam, 35, 80, 2, out=out, reuse="run").evaluations) == 35
    assert beam.calls == 35 - inside.sum()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10, "out": "new"}, "at least 20"),
        ({"budget": 10, "limit": 80}, "at least 20"),
        ({"agent": "a2c", "out": "new"}, "can be told"),
        ({"out": "other"}, "did not begin with"),
        ({"reuse": "nowhere"}, "no .*nowhere to reuse"),
        ({"reuse": True}, "takes the folder"),
    ],
)
def test_what_cannot_be_reused_changes_nothing(options, message):
    run(Beam())
    run(Beam(7), 5, out="other")
    options = {"reuse": "run", **options}
    before, beam = files(), Beam(7)
    with pytest.raises(UsageError, match=message):
        run(beam, **options)
    assert files() == before and not beam.calls and not Path("new").exists()


def test_an_agent_file_can_be_reused_whole_and_is_then_tested():
    old, beam = run(Beam()), Beam()
    run(beam, out="new", reuse="run/agent.ptme", n_test_tasks=4)
    assert len(load_agent("new/agent.ptme").evaluations) == len(old.evaluations)
    assert "test tasks" in Path("new/report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_run_of_an_earlier_release_goes_on_and_is_then_guarded(capsys):
    run(Beam())
    stored = json.loads(Path("run/run.json").read_text())
    stored["fingerprint"] = {" cpython-311": "0" * 12, ".density": "0" * 12}
    Path("run/run.json").write_text(json.dumps(stored))
    assert len(run(Beam(), 25).evaluations) == 25 and "cannot be noticed" in capsys.readouterr().out
    with pytest.raises(UsageError, match="has changed"):
        run(Beam(9), 25)


def test_an_edited_agent_is_refused_too():
    def agent_at(height):
        class Fixed:
            def __init__(self, problem, seed):
                pass

            def ask(self, n):
                return np.full((n, 1), 200), np.full((n, 1), height)

            def tell(self, *results):
                pass

        return Fixed

    run(Beam(), agent=agent_at(3)), run(Beam(), 25, agent=agent_at(3))
    with pytest.raises(UsageError, match="The agent fixed has changed"):
        run(Beam(), 30, agent=agent_at(4))
