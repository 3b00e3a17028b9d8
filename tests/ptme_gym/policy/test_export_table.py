import csv
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ptme_gym import Choice, Integer, Levels, Linear, Log
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.export_table import export_table
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces
from ptme_gym.spaces.linear import LinearConstraints

PATH = Path("policy.csv")
SQUARE = {"t": (0, 8), "u": (0, 1)}


def make_spaces(tasks, solutions, linear=None, occurring=None):
    boxes = Bounds("task", tasks), Bounds("solution", solutions)
    return Spaces.normalized(*boxes, linear and LinearConstraints(linear, *boxes, occurring))


def first_column(tasks):
    return tasks[:, :1]


def test_each_row_is_a_node_and_its_solution(make_policy):
    tasks = {
        "mass": Log(0.1, 10),
        "season": Choice("winter", "=summer"),
        "crew": Integer(1, 2),
        "g": (9.81, 9.81),
        "pipe": Levels(10, 25, 32, 40),
        "load": (0, 0.6),
    }
    solutions = {"a": (0, 1), "b": (0, 1), "fluid": Choice("öl", "a,b"), "n": Integer(0, 5)}
    spaces = make_spaces(tasks, solutions, [Linear({"a": 1, "b": 1, "load": 1}, 1, 1)])
    policy = make_policy("switching", spaces.task, spaces.solution.dim, np.random.default_rng(0))
    with warnings.catch_warnings(action="ignore"):
        export_table(policy, spaces, PATH, {"mass": 3, "load": 7})
    table = pd.read_csv(PATH)
    assert list(table) == [*tasks, *solutions] and len(table) == 3 * 2 * 2 * 4 * 7
    assert table["load"][:8].tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0]
    assert table["mass"].unique().tolist() == [0.1, 1, 10]
    assert table["season"].unique().tolist() == ["winter", "'=summer"]  # text, and not a formula
    assert table["n"].dtype.kind == table["pipe"].dtype.kind == "i"

    table["season"] = table["season"].str.lstrip("'")
    nodes, found = spaces.task.rows(table)[0], spaces.solution.rows(table)[0]
    expected = spaces.project(spaces.solution.from_unit(policy(spaces.task.to_unit(nodes))), nodes)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("kind", [list, tuple, np.array, pd.Series])
def test_own_breakpoints_are_the_nodes(kind):
    export_table(
        first_column, make_spaces(SQUARE, {"x": (0, 8)}), PATH, {"t": kind([0.3, 1, 8]), "u": 2}
    )
    assert pd.read_csv(PATH)["t"].tolist() == [0.3, 0.3, 1, 1, 8, 8]


def test_it_says_how_far_interpolation_strays(capsys):
    # Between nodes h apart, a line misses t^2 by h^2 / 4 at most, and by h^2 / 6 on average.
    spaces = make_spaces(SQUARE, {"flat": (0, 1), "x": (0, 64)})
    with warnings.catch_warnings(action="error"):
        accuracy = export_table(lambda t: t[:, ::-1] ** [1, 2], spaces, PATH, 5)
    assert accuracy.largest == pytest.approx({"flat": 0, "x": 1}, abs=1e-3)
    assert accuracy.mean == pytest.approx({"flat": 0, "x": 2 / 3}, abs=0.02)
    said = capsys.readouterr().err
    assert (
        "25 nodes" in said and "x strays most from the policy: by up to 1, which is 1.56%" in said
    )


@pytest.mark.parametrize("points", [2, 5, 17, 33])
@pytest.mark.parametrize("width", [1e-9, 0.004])
def test_a_jump_is_warned_of_with_its_place(points, width):
    def policy(tasks):
        return np.column_stack([tasks[:, 1], 0.5 + 0.2 * np.tanh((tasks[:, 0] - 0.4) / width)])

    spaces = make_spaces(SQUARE, {"smooth": (0, 1), "yaw": (-30, 30)})
    with pytest.warns(UserWarning, match=r"yaw jumps between nodes .* near \(t=3\.[12]"):
        assert list(export_table(policy, spaces, PATH, points).jumps) == ["yaw"]


@pytest.mark.parametrize("points", [2, 5, 17])
def test_curves_and_changes_between_labels_or_whole_tasks_are_no_jumps(points):
    def policy(tasks):
        curves = tasks[:, 0] ** 4, 0.5 + 0.5 * np.sin(9 * tasks[:, 0])
        return np.column_stack([*curves, tasks[:, 1:3], tasks[:, 3] > 0.5])

    spaces = make_spaces(
        {"t": (0, 1), "season": Choice("a", "b"), "on": Integer(0, 1)},
        {"x": (0, 1), "y": (0, 1), "fluid": Choice("c", "d"), "z": (0, 1)},
    )
    with warnings.catch_warnings(action="error"):
        assert export_table(policy, spaces, PATH, points).mean["fluid"] == 0


def test_a_label_that_changes_between_nodes_is_a_jump(capsys):
    spaces = make_spaces({"t": (0, 1)}, {"fluid": Choice("a", "b")})
    with pytest.warns(UserWarning, match=r"fluid jumps .* near \(t=0\.(29|30)"):
        accuracy = export_table(lambda t: np.hstack([t < 0.3, t >= 0.3]) * 1.0, spaces, PATH, 2)
    assert accuracy.mean["fluid"] == pytest.approx(0.2, abs=0.02)
    assert "fluid gets another label on" in capsys.readouterr().err


def test_a_node_with_no_solution_has_empty_cells():
    mixture = [Linear({"x": 1, "t": 1}, 6, 6)]
    spaces = make_spaces({"t": (0, 8)}, {"x": (0, 6)}, mixture, np.array([[1.0]]))
    with pytest.warns(UserWarning, match=r"At 1 of the nodes no solution .* t=8\.0"):
        export_table(first_column, spaces, PATH, 3)
    rows = list(csv.reader(PATH.read_text().splitlines()))
    assert rows == [["t", "x"], ["0.0", "6.0"], ["4.0", "2.0"], ["8.0", ""]]


@pytest.mark.parametrize(
    ("tasks", "points", "message"),
    [
        ([(0, 1)] * 5, 17, r"1,419,857 rows, above .* points=15 fits, with 759,375"),
        ([(0, 1), Choice(*"abcd")], 10**12, "points=250000 fits"),
        ([(0, 1)] * 2, {"task_0": 10**6}, "At most 58823 points along each fits"),
        ([(0, 1)] * 30, 17, "use export_c"),
        (SQUARE, 1, "at least 2"),
        (SQUARE, 2.5, "whole number"),
        (SQUARE, {"tt": 3}, "Did you mean t"),
        (SQUARE, [0, 8], "under their task value's name"),
        (SQUARE, {"t": [4]}, "at least two"),
        (SQUARE, {"t": [0, 9]}, "breakpoint of t is 9, out of bounds"),
        (SQUARE, {"t": [0, np.nan]}, "breakpoint of t is NaN"),
        (SQUARE, {"t": [0, 4, 4]}, "4 after 4"),
        (SQUARE, {"t": [0, "high"]}, "array of numbers"),
        ({"n": Integer(0, 9)}, {"n": [0, 2.5]}, "not whole"),
        ({"c": Choice("a", "b")}, {"c": ["a", "b"]}, "leave it out of points"),
        (SQUARE, {"t": np.linspace(0, 8, 10**6)}, "Give fewer breakpoints"),
    ],
)
def test_a_grid_that_cannot_be_written_is_refused(tasks, points, message):
    with pytest.raises(UsageError, match=message):
        export_table(first_column, make_spaces(tasks, {"x": (0, 1)}), PATH, points)
    assert not PATH.exists()
