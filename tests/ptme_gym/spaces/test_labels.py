"""Labelled input is matched by name."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

from ptme_gym import PTME, Integer, Problem, UsageError

PROBLEM = Problem(
    lambda x, t: x[0] - 10 * t[0],
    {"a": (0, 10), "b": (0, 10)},
    {"load": (0, 10), "speed": (0, 10)},
    units={"load": "kg"},
)
ROW = {"speed": 1.0, "load": 8.0}
TABLE = pd.DataFrame({"speed": [1, 2], "b": [3, 4], "load": [5, 6], "a": [7, 8], "y": [0.1, 0.2]})


@pytest.mark.parametrize(
    "task",
    [
        ROW,
        [ROW],
        pd.Series(ROW),
        [pd.Series(ROW)],
        pd.DataFrame([ROW]),
        pd.DataFrame([ROW]).T,
        pd.DataFrame([{("speed", "mean"): 1, ("load", "mean"): 8}]),
        pd.DataFrame([{**ROW, "note": "text"}]),
        pd.DataFrame([{"Speed ": 1, "Load [kg]": 8}]),
        pd.DataFrame([ROW]).to_records(),
        pd.DataFrame([ROW]).to_records()[0],
        next(pd.DataFrame([ROW]).itertuples()),
        namedtuple("Task", ROW)(**ROW),
        pd.DataFrame([[8, 1]]),
        pd.Series({"first": 8, "second": 1}),
    ],
    ids=lambda task: type(task).__name__,
)
def test_a_task_is_read_by_its_names_or_else_by_position(task):
    assert PROBLEM.task_bounds.rows(task)[0].tolist() == [[8, 1]]


def test_fitness_tell_and_solve_take_whole_tables():
    assert PROBLEM.fitness(TABLE, TABLE).tolist() == [-43, -52]
    agent = PTME(PROBLEM, seed=0)
    agent.tell(TABLE, TABLE, TABLE.y)
    assert pd.DataFrame(agent.evaluations.columns()).to_dict("list") == {
        "load": [5, 6],
        "speed": [1, 2],
        "a": [7, 8],
        "b": [3, 4],
        "fitness": [0.1, 0.2],
    }
    np.testing.assert_array_equal(agent.solve(TABLE), agent.solve([[5, 1], [6, 2]]))


@pytest.mark.parametrize(
    ("tasks", "solutions", "fitness", "message"),
    [
        (TABLE[["speed", "y"]], TABLE, TABLE.y, "has load, speed, got speed, y"),
        (TABLE[["a", "b"]], TABLE[["load", "speed"]], TABLE.y, "order of the arguments"),
        (TABLE[["load", "load", "speed"]], TABLE, TABLE.y, "More than one column"),
        (TABLE.load, TABLE[:1], [0], "has load, speed"),
        (TABLE, TABLE, TABLE.y.sort_values(ascending=False), "different orders"),
        (TABLE, TABLE, np.ma.masked_greater([1, 2], 1), "row 1 is NaN"),
        (np.ma.masked_greater([[1, 2], [3, 4]], 3), TABLE, TABLE.y, "speed .* row 1 is NaN"),
        (TABLE, TABLE, [1j, 2], "not real"),
    ],
)
def test_what_cannot_be_matched_is_refused(tasks, solutions, fitness, message):
    with pytest.raises(UsageError, match=message):
        PTME(PROBLEM).tell(tasks, solutions, fitness)


def test_no_column_hides_another():
    agent = PTME(Problem(None, {"x": Integer(0, 9), "fitness": (0, 9)}, {"x": (0, 9)}))
    agent.tell([1], [2, 3], 4)
    columns = agent.evaluations.columns()
    assert columns == {"task_x": 1, "solution_x": 2, "solution_fitness": 3, "fitness": 4}
    assert columns["solution_x"].dtype.kind == "i"
