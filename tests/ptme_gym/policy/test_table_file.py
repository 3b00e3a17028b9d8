from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

from ptme_gym import Choice, Integer, Levels, Log
from ptme_gym.core.errors import UsageError
from ptme_gym.policy.export_table import export_table
from ptme_gym.policy.table_file import read_table
from ptme_gym.spaces.bounds import Bounds
from ptme_gym.spaces.gym_spaces import Spaces

PATH = Path("table.csv")


def make_spaces(tasks, solutions):
    return Spaces.normalized(Bounds("task", tasks), Bounds("solution", solutions))


def read(text, tasks, solutions):
    PATH.write_text(text.replace(" ", "\n"))
    return read_table(PATH, make_spaces(tasks, solutions))


SAVES = {
    "as written": lambda frame: None,
    "German and shuffled": lambda frame: frame.sample(frac=1, random_state=0).to_csv(
        PATH, sep=";", decimal=",", float_format="%.7g", encoding="utf-16"
    ),
    "workbook": lambda frame: frame.iloc[:, ::-1].to_excel(PATH.open("wb"), index=False),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("save", SAVES)
def test_an_export_is_interpolated_as_scipy_does(make_policy, save):
    tasks = {"x": Log(1 / 3, 7), "g": (9.81, 9.81), "load": (-2 / 3, 2 / 3)}
    spaces = make_spaces(tasks, {"x": Log(1, 20 / 3), "y": (0, 1 / 7)})
    rng = np.random.default_rng(0)
    export_table(make_policy("network", spaces.task, 2, rng), spaces, PATH, {"x": 4, "load": 6})
    frame = pd.read_csv(PATH)
    axes = frame["task_x"].unique(), frame["load"].unique()
    expected = RegularGridInterpolator(axes, frame[["solution_x", "y"]].values.reshape(4, 6, 2))
    SAVES[save](frame)
    tasks = spaces.task.from_fractions(rng.random((200, 3)))
    np.testing.assert_allclose(read_table(PATH, spaces)(tasks), expected(tasks[:, ::2]), atol=1e-5)


def test_whole_values_are_rounded_labels_never_blend_and_the_ends_are_held():
    solutions = {"n": Integer(0, 9), "pipe": Levels(1, 2, 10), "fluid": Choice(*"cab"), "k": (0, 1)}
    table = read("t,n,pipe,fluid,k 1,0,1,c,0.1 2,9,10,b,0.1", {"t": (0, 3)}, solutions)
    found = table(np.array([[0], [1.3], [1.6], [3]]))
    assert found.tolist() == [[0, 1, 0, 0.1], [3, 2, 0, 0.1], [5, 10, 2, 0.1], [9, 10, 2, 0.1]]


def test_a_task_that_draws_on_an_empty_node_gets_nan():
    solutions = {"x": (0, 6), "pipe": Levels(1, 2), "fluid": Choice("a", "b")}
    table = read("t,x,pipe,fluid 0,,, 4,2,1,a 8,4,1,a", {"t": (0, 8)}, solutions)
    found = table(np.array([[3.9], [4], [6]]))
    np.testing.assert_array_equal(found, [[np.nan] * 3, [2, 1, 0], [3, 1, 0]])


def test_rows_that_fill_no_grid_answer_only_for_their_own_tasks():
    table = read("t,u,x 0,0,1 0,1,2 0.3333,0,3", {"t": (0, 1), "u": (0, 1)}, {"x": (0, 9)})
    assert table(np.array([[1 / 3, 0], [0, 1]])).tolist() == [[3], [2]]
    with pytest.raises(UsageError, match=r"no row for the node t=0.3333, u=1.0, .* at t=0.2, u=0"):
        table(np.array([[0, 0], [0.2, 0]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,y 0,1 1,2", "no column x"),
        ("t,x 0,1 1,20", "row 3, column x: .* 20, out of bounds.* exported for this problem"),
        ("t,x 0,1 5,2", "row 3, column t"),
        ("t,u,x 0,0,1 0,1,2", "Rows 2 and 3 give two solutions for t=0"),
        ("t,x 0, 1,", "No row has a solution"),
    ],
)
def test_another_problems_table_is_refused(text, message):
    with pytest.raises(UsageError, match=message):
        read(text, {"t": (0, 1)}, {"x": (0, 9)})
