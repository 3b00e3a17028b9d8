"""What ``tell`` accepts, and which proposals it answers."""

import numpy as np
import pandas as pd
import pytest

from ptme_gym import (
    Choice,
    Integer,
    Levels,
    Linear,
    Log,
    Problem,
    UsageError,
    load_agent,
    make_agent,
)
from ptme_gym.agents.search import UNASKED, Batch, Search
from ptme_gym.spaces.rounding import paired, rounding

PLANT = Problem(
    None,
    {"fluid": Choice("a", "b"), "voltage": (0, 9)},
    {"load": (0, 9)},
    objective="current",
    constraints={"voltage": (None, 150), "gaps": (10, None)},
    units={"current": "A", "load": "kg"},
)
COLUMNS = {
    "load": [1, 2],
    "fluid": ["b", "a"],
    "solution_voltage": [3, 4],
    "current": [5, 6],
    "voltage": [140, 160],
    "gaps[0]": [11, 12],
    "gaps[1]": [13, 14],
    "noise[0]": [0, 1],
    "noise[1]": [2, 3],
}
TABLE = pd.DataFrame(COLUMNS)


class Counter(Search):
    """Tags its proposals 0, 1, 2 ..., and keeps the tags that come back."""

    def batch_size(self):
        return 1

    def ask(self, n, tasks):
        solutions = self.rng.uniform(-0.2, 1.2, (n, self.domain.solution_dim))
        return Batch(self.rng.random((n, self.domain.task_dim)), solutions, np.arange(n))

    def tell(self, batch):
        self.tags = batch.tags.tolist()


def test_rounding_is_half_of_the_last_digit():
    values = np.array([0, 3, -46.1, 0.07, 100, 12_300, 1.25e-7, 0.1 + 0.2])
    assert rounding(values) == pytest.approx([0.5, 0.5, 0.05, 0.005, 0.5, 50, 5e-10, 0.05])
    assert rounding(np.array([np.pi]))[0] < 1e-10


def test_a_row_gives_way_to_one_that_has_no_other_candidate():
    candidates = [np.array(one, int) for one in ([0, 1], [0], [1], [])]
    assert paired(candidates).tolist() == [1, 0, -1, -1]


@pytest.mark.parametrize("form", [".2f", ".3g", ".6g"])
def test_rounded_proposals_are_known_again_and_stay_within_their_bounds(form):
    sides = {"yaw": (-0.2681, 0.2681), "gain": Log(0.5, 98_765), "n": Integer(1, 5)}
    problem = Problem(None, sides | {"pipe": Levels(1 / 3, 2 / 3), "g": (9.80665,) * 2}, [(1, 8)])
    agent = make_agent(Counter, problem, seed=0)
    asked = agent.ask(50)
    agent.save("agent.ptme")
    agent, rounded = load_agent("agent.ptme"), np.vectorize(lambda value: float(f"{value:{form}}"))
    tasks, solutions = (rounded(points)[::-1] for points in asked)
    assert problem.solution_bounds.outside(solutions).any()
    agent.tell(tasks, solutions, np.zeros(50))
    assert agent._search.tags == list(range(50))[::-1]
    assert not problem.solution_bounds.outside(agent.evaluations.solutions).any()
    assert (agent.evaluations.tasks == tasks).all()
    agent.tell(tasks, solutions, np.zeros(50))
    assert agent._search.tags == [UNASKED] * 50


def test_a_near_row_that_no_rounding_explains_is_no_answer():
    agent = make_agent(Counter, Problem(None, [(0, 1)], [(0, 1)]), seed=0)
    tasks, solutions = agent.ask()
    agent.tell([tasks[0] + 1e-4, tasks[0].round()], [solutions[0], solutions[0].round()], [0, 0])
    assert agent._search.tags == [UNASKED] * 2


def test_a_linear_constraint_allows_for_the_digits_that_a_row_has():
    mixture = [Linear({"a": 1, "b": 1, "c": 1}, 1, 1)]
    problem = Problem(None, {"a": (0, 1), "b": (0, 1)}, {"c": (0, 1)}, linear_constraints=mixture)
    agent = make_agent("random", problem)
    agent.tell([0.3], [0.3, 0.3], 0)
    with pytest.raises(UsageError, match="Row 1 breaks the linear constraint a"):
        agent.tell([[0.3], [0.31]], [[0.4, 0.3], [0.31, 0.28]], [0, 0])


@pytest.mark.parametrize(
    "arguments",
    [
        [COLUMNS],
        [TABLE.assign(note="text")],
        [TABLE.assign(id=[7, 8])],
        [TABLE.assign(current=["5,0", "6"])],
        [TABLE.to_xarray().drop_vars("index")],
        [TABLE, TABLE, TABLE.iloc[:, 3:].assign(ID=[7, 8])],
        [TABLE.to_dict("records")],
        [TABLE.set_index(["load", "fluid"])],
        [
            TABLE.rename(
                columns={"load": "Load [kg]", "current": "CURRENT (A)", "gaps[1]": "Gaps[1] (mm)"}
            )
        ],
        [TABLE.rename(columns={"current": "fitness"})],
        [TABLE.drop(columns=["gaps[0]", "gaps[1]"]).assign(gaps=[[11, 13], [12, 14]])],
        [TABLE, TABLE, TABLE.iloc[:, 3:].rename(columns={"current": "Current"})],
        [TABLE, TABLE, TABLE.iloc[:, 3:].to_dict("records")],
    ],
)
def test_one_table_holds_everything(arguments):
    agent = make_agent("random", PLANT)
    agent.tell(*arguments)
    assert pd.DataFrame(agent.evaluations.columns()).to_dict("list") == COLUMNS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([TABLE.drop(columns="solution_voltage")], "no column solution_voltage"),
        ([TABLE.rename(columns={"current": "current (mA)"})], "another unit"),
        ([TABLE, TABLE, TABLE.rename(columns={"current": "current (mA)"})], "another unit"),
        ([TABLE.rename(columns={"current": "curent"})], "'curent' a misspelling"),
        ([TABLE.drop(columns="gaps[0]")], "no gap"),
        ([dict(TABLE) | {"current": TABLE.current[::-1]}], "different orders"),
        ([TABLE.to_numpy()], "named columns"),
    ],
)
def test_a_table_that_cannot_be_matched_is_refused(arguments, message):
    with pytest.raises(UsageError, match=message):
        make_agent("random", PLANT).tell(*arguments)


SETTINGS = {"load": [1, 2, 3], "fluid": ["a", "b", "a"], "solution_voltage": [3, 4, 5]}
SIDES = {"load": [1, 2, 3]}, {"fluid": ["a", "b", "a"], "voltage": [3, 4, 5]}
READINGS = [
    {"current": 5, "gaps": [11, None]},
    {"voltage": 160},
    {"current": 7, "voltage": 140, "gaps": [12, 13]},
]
RECORDS = [a | b for a, b in zip(pd.DataFrame(SETTINGS).to_dict("records"), READINGS, strict=True)]
HOLES = {
    "current": [5, None, 7],
    "voltage": [np.nan, 160, 140],
    "gaps": [[11, None], None, [12, 13]],
}


@pytest.mark.parametrize(
    "arguments",
    [
        [*SIDES, READINGS],
        [*SIDES, HOLES],
        [SETTINGS | HOLES],
        [RECORDS],
        [pd.DataFrame(RECORDS)],
        [pd.DataFrame(RECORDS).convert_dtypes()],
    ],
)
@pytest.mark.usefixtures("brief_training")
def test_a_row_keeps_the_outputs_that_it_has(arguments):
    agent, other = make_agent("random", PLANT), make_agent("random", PLANT)
    agent.tell(*arguments)
    agent.save("agent.ptme")
    other.tell(agent.evaluations.columns())
    expected = {
        "current": [5, np.nan, 7],
        "voltage": [np.nan, 160, 140],
        "gaps": [[11, np.nan], [np.nan, np.nan], [12, 13]],
    }
    for record in (agent.evaluations, other.evaluations, load_agent("agent.ptme").evaluations):
        np.testing.assert_equal(record.outputs, expected)
        np.testing.assert_equal(record.fitness, [np.nan, np.nan, 7])
        assert record.feasible.tolist() == [False, False, True]


@pytest.mark.parametrize("name", ["ptme", "ptes", "cmaes", "table"])
def test_an_agent_asks_on_after_rows_with_some_outputs(name):
    agent = make_agent(name, PLANT, seed=0)
    for readings in [READINGS[1], *READINGS] * 3:
        agent.tell(
            *agent.ask(2),
            [
                readings | {"current": 1, "voltage": None, "gaps": None},
                dict.fromkeys(HOLES) | readings,
            ],
        )
    assert len(agent.evaluations) == 24


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({}, "current in row 1 is NaN"),
        ({"current": None, "note": 1}, "current in row 1 is NaN"),
        ({"voltage": np.inf, "gaps": [1, 1]}, "voltage in row 1 is infinite"),
        ({"curent": 6, "voltage": 160}, "'curent' a misspelling"),
    ],
)
def test_a_row_without_a_result_or_with_a_slip_is_refused(second, message):
    agent, readings = make_agent("random", PLANT), [READINGS[0], second, READINGS[2]]
    settings = pd.DataFrame(SETTINGS).to_dict("records")
    for arguments in (
        [*SIDES, readings],
        [[a | b for a, b in zip(settings, readings, strict=True)]],
    ):
        with pytest.raises(UsageError, match=message):
            agent.tell(*arguments)
    assert not len(agent.evaluations)


def test_an_output_that_no_dict_has_is_refused():
    with pytest.raises(UsageError, match="'voltage' is missing"):
        make_agent("random", PLANT).tell(*SIDES, [READINGS[0]] * 3)


def test_a_lone_objective_may_be_a_series_and_one_value_may_stand_for_all_rows():
    agent = make_agent("random", Problem(None, {"x": (0, 9)}, {"load": (0, 9)}, objective="cost"))
    agent.tell(TABLE, [[1], [2]], TABLE.current)
    agent.tell({"load": [3, 4], "x": 5, "cost": [7, 8]})
    agent.tell({"load": 5, "x": 6, "cost": 9})
    assert pd.DataFrame(agent.evaluations.columns()).to_dict("list") == {
        "load": [1, 2, 3, 4, 5],
        "x": [1, 2, 5, 5, 6],
        "cost": [5, 6, 7, 8, 9],
    }


def test_a_side_that_is_named_like_a_vector_output_is_told_back():
    def simulate(solution, task):
        return {"cost": solution[0], "gap": [solution[0], task[0]]}

    limits = {"objective": "cost", "constraints": {"gap": (0.1, None)}}
    problem = Problem(simulate, {"gap": (0, 1)}, {"t": (0, 1)}, **limits)
    old, new = make_agent("random", problem, seed=0).learn(5), make_agent("random", problem)
    new.tell(old.evaluations.columns())
    np.testing.assert_array_equal(new.evaluations.solutions, old.evaluations.solutions)
    np.testing.assert_array_equal(new.evaluations.outputs["gap"], old.evaluations.outputs["gap"])
