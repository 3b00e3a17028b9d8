"""Labelled input is matched by name."""

import io
import sqlite3
from collections import namedtuple
from contextlib import closing
from dataclasses import make_dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from ptme_gym import PTBO, PTME, Choice, Integer, Problem, UsageError
from ptme_gym.envs.problem_env import ProblemEnv
from ptme_gym.evaluation.record import column_names
from ptme_gym.tables.cells import Column
from ptme_gym.tables.columns import find_columns
from ptme_gym.tables.labelled import labelled

PROBLEM = Problem(
    lambda x, t: x[0] - 10 * t[0],
    {"a": (0, 10), "b": (0, 10)},
    {"load": (0, 10), "speed": (0, 10)},
    units={"load": "kg"},
)
ROW = {"speed": 1.0, "load": 8.0}
TABLE = pd.DataFrame({"speed": [1, 2], "b": [3, 4], "load": [5, 6], "a": [7, 8], "y": [0.1, 0.2]})


def sqlite_row():
    with closing(sqlite3.connect(":memory:")) as database:
        database.row_factory = sqlite3.Row
        return database.execute("select 1 as speed, 8 as load").fetchone()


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
        pd.DataFrame([{"speed (m/s)": 1, "load_KG": 8}]),
        pd.DataFrame([{"SPEED": 1, "load (lb)": 17.6, "load in kg": 8}]),
        pd.DataFrame([{**ROW, "mean": 3, "std": 4}]).set_index(["speed", "load"]),
        pd.DataFrame([{**ROW, "mean": 3}]).set_index("load"),
        pd.DataFrame([ROW]).set_index("load", drop=False),
        pd.DataFrame([ROW]).set_index("load")["speed"],
        pd.DataFrame([ROW]).set_index(["speed", "load"]).index,
        make_dataclass("Task", ROW)(**ROW),
        sqlite_row(),
        [ROW | {"note": "text"}],
        pd.DataFrame([{"speed": "1,0", "load": " 8"}]),
        pd.DataFrame([[8, 1]], index=["first run"]),
        xr.DataArray([[1, 8]], dims=("run", "k"), coords={"k": list(ROW)}),
        xr.DataArray([[1], [8]], dims=("k", "run"), coords={"quantity": ("k", list(ROW))}),
        xr.DataArray([1, 8], dims="k", coords={"k": [0, 1], "name": ("k", [b"speed", b"load"])}),
        xr.Dataset({"speed": ("load", [1])}, coords={"load": [8]}),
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
        (
            dict(TABLE),
            dict(TABLE),
            TABLE.y[::-1],
            r"tasks\['speed'\] and fitness .* different orders",
        ),
        (
            TABLE.set_axis([3, 4]),
            TABLE.to_numpy()[:, :2],
            TABLE.y.set_axis([4, 5]),
            "different orders",
        ),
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
    assert agent.problem.task_bounds.one(pd.DataFrame(columns).iloc[0]).tolist() == [1]
    assert agent.problem.solution_bounds.rows(columns)[0].tolist() == [[2, 3]]


def test_a_new_series_goes_with_any_rows():
    agent, later = PTME(PROBLEM), TABLE.set_axis([1, 2])
    agent.tell(later, later, pd.Series([5, 6]))
    assert agent.evaluations.fitness.tolist() == [5, 6]


@pytest.fixture(scope="module")
def entry_points():
    agent = PTBO(PROBLEM, seed=0).learn(8)
    return [
        agent.solve,
        agent.forecast,
        lambda task: agent.ask(tasks=task),
        lambda task: agent.tell(task, [1, 1], 0),
        lambda task: PROBLEM.fitness([1, 1], task),
        lambda task: ProblemEnv(PROBLEM).reset(options={"task": task}),
        lambda task: Problem(None, PROBLEM.task_bounds, [(0, 1)], start=task),
    ]


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (pd.Series({"speed": 1, "load (g)": 8}), r"no column load \(kg\), and load \(g\) has"),
        (pd.Series({"speed_rpm": 1, "load/lb": 8}), "got speed_rpm, load/lb. Rename"),
        (pd.Series({"sped": 1, "laod": 8}), "Rename them"),
        (pd.Series({"shaftSpeed": 1, "force": 8}), "Rename them"),
        (pd.Series({"speed (min)": 1, "speed (max)": 2, "load": 8}), "More than one column"),
        (pd.DataFrame({"Drehzahl": [1], "Last": [8]}), "got Drehzahl, Last.* plain array"),
        (pd.DataFrame([1, 8], index=["Drehzahl", "Last"]), "got Drehzahl, Last"),
        (xr.DataArray([1, 8], dims="k", coords={"what": ("k", ["u", "v"])}), "got u, v"),
        (pd.DataFrame({"speed": [1, "fast"], "load": 8}), "row 1, column speed: 'fast' is not"),
        ({"speed": TABLE.speed, "load": TABLE.load[::-1]}, "different orders"),
    ],
)
def test_no_entry_point_guesses(task, message, entry_points):
    for enter in entry_points:
        with pytest.raises(UsageError, match=message):
            enter(task)


def test_sides_that_have_no_names_take_any_labels_in_order():
    task = pd.Series({"first": 8, "second": 1})
    assert Problem(None, [(0, 1)], [(0, 9)] * 2).task_bounds.one(task).tolist() == [8, 1]


def labels_of(cells, *labels):
    bounds = Problem(None, [(0, 1)], {"base": Choice(*labels)}).task_bounds
    table = pd.read_csv(io.StringIO("\n".join(["run,base", *(f"0,{cell}" for cell in cells)])))
    return bounds.named(bounds.rows(table)[0])["base"].tolist()


def test_labels_that_pandas_has_converted_are_matched():
    assert labels_of(["1", "2", "1"], "1", "2", "3") == ["1", "2", "1"]
    assert labels_of(["007", "2.50"], "2.50", "007") == ["007", "2.50"]
    assert labels_of(["true", "false"], "false", "true") == ["true", "false"]


@pytest.mark.parametrize(
    ("cells", "labels", "message"),
    [
        (["KOH", "None"], ["KOH", "None"], "row 1, column base: .* missing.*keep_default_na"),
        (["1.10"], ["1.1", "1.10"], "row 0, column base: 1.1 may mean '1.1' or '1.10'"),
        (["1"], ["oil", "air"], "Unknown label 1"),
    ],
)
def test_a_label_that_pandas_has_lost_is_refused(cells, labels, message):
    with pytest.raises(UsageError, match=message):
        labels_of(cells, *labels)


def places(labels, name, unit="", others=()):
    (table,) = labelled(dict.fromkeys(labels))
    return list(find_columns([Column(name, unit)], table, others).values())


@pytest.mark.parametrize(
    ("name", "unit", "fits", "refused"),
    [
        ("power", "mW", "POWER [mW]", "power (MW)"),
        ("power", "mW", "power_mW", "power (W)"),
        ("power (mW)", "", "Power [mW]", "power (MW)"),
        ("power", "W", "Power (measured) (W)", "Power (measured) (kW)"),
        ("power_mW", "", "Power (mW)", "power_MW"),
        ("gap", "\u00b5m", "gap/um", "gap (mm)"),
        ("T", "\u00b0C", "T (degC)", "T (K)"),
        ("jerk", "m/s\u00b3", "jerk, m/s^3", "jerk (m/s2)"),
        ("k", "W/(m K)", "k (W/(m\u00b7K))", "k (W/(cm K))"),
    ],
)
def test_a_unit_may_be_respelt_but_not_changed(name, unit, fits, refused):
    assert places([refused, fits], name, unit) == [1]
    with pytest.raises(UsageError, match="another unit"):
        places([refused], name, unit)


def test_a_label_serves_one_name():
    assert places(["t (s)", "T (K)"], "T", "K", ["t"]) == [1]
    assert places(["t"], "T", others=["t"]) == []
    assert places(["AB"], "ab", others=["Ab"]) == []
    assert places(["x[1]"], "x") == []


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(
        st.text(min_size=1, max_size=6).filter(str.strip), min_size=3, max_size=3, unique=True
    ),
    st.randoms(),
)
def test_evaluations_read_back_from_their_table_whatever_the_names(names, random):
    solutions = {names[0]: Choice("b", "a", 3), names[1]: (0, 9)}
    problem = Problem(None, solutions, {names[1]: (0, 9), names[2]: Integer(0, 9)})
    points = {problem.task_bounds: [[1.5, 2], [3, 4]], problem.solution_bounds: [[2, 5], [1, 6.5]]}
    columns = [
        pair
        for (box, rows), headers in zip(points.items(), column_names(*points, []), strict=True)
        for pair in zip(headers, box.named(np.array(rows)).values(), strict=True)
    ]
    random.shuffle(columns)
    for table in (dict(columns), pd.DataFrame(dict(columns)).set_index(columns[0][0])):
        assert all(box.rows(table)[0].tolist() == rows for box, rows in points.items())
