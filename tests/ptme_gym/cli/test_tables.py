import io
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptme_gym import Choice, Integer, Levels, Log, Problem, UsageError
from ptme_gym.cli.tables import read_tasks, write_solutions
from ptme_gym.spaces.bounds import Bounds

TASKS = Bounds("task", {"distance": (1, 4_000), "wind": (-10, 10)}, {"distance": "m"})


def read(content, bounds=TASKS, *others):
    Path("tasks.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tasks(Path("tasks.csv"), bounds, *others).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "distance,wind\n1200.5,-3\n",
        "note, WIND ,Distance (m)\r\nx,-3,1200.5\r\n,,\r\n\r\n",
        "distance,wind\n1200.5,-3".encode("utf-8-sig"),
        "distance\twind\n1200.5\t\u22123".encode("utf-16"),
        "distance,wind\r1200.5,-3".encode("utf-16-be"),
        "Mes t\u00e2ches;\n\ndistance;wind\n1200,5;-3".encode("cp1252"),
        "sep=;\ndistance;wind\n1.200,5;-3,0",
        'distance,wind\n"1,200.5",-3e0',
        'distance,wind\n"1200,5",-3',
        "distance;wind\n1\u00a0200,5;-3",
        "distance;wind\n1\u2019200.5;-3",
        "distance\uff0cwind\n\uff11\uff1200\uff0e5\uff0c\uff0d3",
        "note,distance,wind,id\na\uff0c2,1200.5,-3,7",
        "distance,wind,\n1200.5,-3,a remark",
        "distance,wind\n1200.5,-3,",
    ],
)
def test_tasks_are_read_as_spreadsheets_save_them(content):
    assert read(content) == [[1200.5, -3]]


@pytest.mark.parametrize(
    "note",
    ['"two\nlines"', '"sizes\n3, or 4"', '5" pipe', '"tall" target', '"a ""b"", c"', '"a" '],
)
def test_quotes_in_a_note_cost_no_row(note):
    assert read(f"distance,wind,note\n10,1,{note}\n20,2,b\n") == [[10, 1], [20, 2]]
    assert read(f"note,distance,wind\n{note},10,1\nb,20,2\n") == [[10, 1], [20, 2]]


def test_a_delimiter_that_ends_every_row_is_passed_over():
    assert read("distance,wind,id\n10,1,5,\n20,2,x,\n") == [[10, 1], [20, 2]]
    assert read("time,distance,wind,id\n1,10.5,1.5,5,\n") == [[10.5, 1.5]]


def test_one_column_has_decimal_commas_and_can_miss_a_value():
    mass = Bounds("task", {"mass": (0, 4)})
    assert read("Mass\n1,5\n2\n", mass) == [[1.5], [2]]
    with pytest.raises(UsageError, match="row 3, column mass: the value is missing"):
        read('mass\n1\n""\n2\n', mass)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("title\ndistance,wind\n\n5,calm", "row 4, column wind: 'calm' is not a number"),
        ("distance,wind\n5,nan", "not a number"),
        ("distance,wind\n5,11", "row 2, column wind: 11 is out of range"),
        ("distance,wind\n5", "column wind: the value is missing"),
        ("distance,wind\n5,5,1,5", "more values"),
        ("distance\twind\n1,234\t0", "may mean 1.234 or 1234"),
        ("distance;wind;note\n1.234;0;a, b", "may mean 1.234 or 1234"),
        ('distance,wind,note\n"1,234",0,see p. 2', "may mean 1.234 or 1234"),
        ("distance,speed\n5,1", "no column wind"),
        ("distance (km),wind\n5,1", r"no column distance \(m\)"),
        ("distance,wind,Wind\n5,1,2", "twice"),
        ("distance,wind\n", "no tasks"),
        (b"PK\x03\x04", "workbook"),
        *[(f"distance,wind\n{cell},1", "not a number") for cell in ("3²", "1①", "2₅", '"1"2')],
        ('distance,wind,note\n10,1,"tall\n20,2,b\n30,3,c\n', "row 2 opens a quote"),
        ('distance,wind,note\n10,1,"tall\n20,2,5"\n30,3,c\n', "row 2 opens a quote"),
        ('distance,wind,note\n10,1,"\n20,calm,"\n30,3,c\n', "row 2 opens a quote"),
        ('note,distance,wind\n"tall,10,1\nb",20,2\n', "row 2 opens a quote"),
        ('distance,wind,"note\n10,1,a"\n20,2,b\n', "row 1 opens a quote"),
        pytest.param('distance,wind,note\n1,1,"\n' + "2,2,b\n" * 30_000, "quote", id="long"),
        ("id,distance,wind\n1,10,1\n2,20,2\nTotal,30,3\n", "row 4 is the total"),
        ('note,size,distance,wind,id\n"tall,5" x,10,1,2', "over the next column"),
        ("10,1\ndistance,wind\n20,2\n", "row 1 looks like a task"),
        ("distance,wind,note\n10,5,1,\n20,2,\n", "row 2 .* two ways"),
        ("note,distance,wind,\na,5,10,1,\n", "row 2 .* two ways"),
        ("distance,wind,,\n10,5,1,\n", "row 2 .* two ways"),
    ],
)
def test_a_bad_table_names_the_place(content, message):
    with pytest.raises(UsageError, match=message):
        read(content)


def test_megawatts_are_not_milliwatts():
    power = Bounds("task", {"power": (0, 9)}, {"power": "mW"})
    assert read("Power [mW]\n5\n", power) == [[5]]
    with pytest.raises(UsageError, match=r"no column power \(mW\)"):
        read("power (MW)\n5\n", power)


def test_log_integer_and_fixed_tasks():
    tasks = Bounds("task", {"load": Log(1e-6, 1), "rpm": Integer(1, 5_000), "volts": (12, 12)})
    assert read('load,rpm\n1e-6,"1,200"\n', tasks) == [[1e-6, 1200, 12]]
    assert read("volts,rpm,load\n12,3.0,0.5\n", tasks) == [[0.5, 3, 12]]
    with pytest.raises(UsageError, match=r"column rpm: 2\.5 is not whole"):
        read("load,rpm\n1,2.5\n", tasks)
    with pytest.raises(UsageError, match=r"column volts: 24 is out of range; give 12"):
        read("load,rpm,volts\n1,2,24\n", tasks)


def written(problem, tasks, solutions, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors="replace")
    write_solutions(stream, problem, np.array(tasks, float), np.array(solutions, float))
    return stream.detach().getvalue()


def test_integers_are_written_as_whole_numbers():
    problem = Problem(None, {"gain": (0, 9), "stages": Integer(-3, 8)}, {"n": Integer(1, 9)})
    assert written(problem, [[2]], [[3, -0.0]]) == b"n,gain,stages\n2,3.0,0\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "cp1251", "cp932", "ascii"])
@pytest.mark.parametrize("name", ["Δp", "débit", "поток", "=x", "a,b", 'in "c"', "x²", "T"])
def test_the_output_can_be_read_again_whatever_the_terminal(name, encoding):
    problem = Problem(None, {"t": (0, 1)}, {name: (0, 2_000), "x2": (0, 9)})
    content = written(problem, [[1.234, 5]], [[0.5]], encoding)
    assert read(content, problem.task_bounds, ["t"]) == [[1.234, 5]]


def test_the_terminal_s_encoding_is_kept_only_where_it_holds_the_names():
    for name, used in (("débit", "cp1252"), ("Δp", "utf-8")):
        problem = Problem(None, {name: (0, 1)}, {"t": (0, 1)})
        assert written(problem, [[1]], [[0]], "cp1252").decode(used) == f"t,{name}\n1.0,0.0\n"


def test_any_unit_will_do_where_the_problem_has_none_and_a_title_is_no_header():
    assert read("Wind (m/s);Distance [m]\n-3;20\n") == [[20, -3]]
    assert read("Mass (on Monday)\nmass\n2\n", Bounds("task", {"mass": (0, 4)})) == [[2]]
    assert read("note,mass (g)\nmass,1\n3,2", Bounds("task", {"mass": (0, 4)})) == [[1], [2]]
    with pytest.raises(UsageError, match="If 'wind speed' is wind, rename it"):
        read("distance,wind speed\n5,1")


PLANT = Bounds(
    "task",
    {"fluid": Choice("R134a", "=x", "007"), "on": Choice(True, False), "pipe": Levels(0.5, 1200)},
)


def test_labels_and_levels_are_read_as_a_spreadsheet_leaves_them():
    content = "fluid;on;pipe\nr134A;TRUE;0,5\n7;False;1.200\n=x;true;1200\n'=x;FALSE;0,50\n"
    assert read(content, PLANT) == [[0, 0, 0.5], [2, 1, 1200], [1, 0, 1200], [1, 1, 0.5]]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("R143a,True,0.5", "row 2, column fluid: Unknown label 'R143a'. Did you mean R134a"),
        ("1,True,0.5", "Unknown label '1'"),
        ("R134a,True,25", "column pipe: 25 is no level; give one of 0.5, 1200"),
    ],
)
def test_an_index_is_no_label_and_a_number_between_levels_no_level(row, message):
    with pytest.raises(UsageError, match=message):
        read(f"fluid,on,pipe\n{row}\n", PLANT)


def test_labels_are_written_as_text_and_shared_names_apart():
    problem = Problem(None, {"pipe": Levels(10, 25), "sign": Choice(-1, "+")}, PLANT)
    content = written(problem, [[1, 0, 0.5], [0, 1, 1200]], [[25, 0], [10, 1]])
    assert content.decode().splitlines() == [
        "fluid,on,task_pipe,solution_pipe,sign",
        "'=x,True,0.5,25,-1",
        "R134a,False,1200.0,10,'+",
    ]
    assert read(content, problem.task_bounds) == [[1, 0, 0.5], [0, 1, 1200]]


TEXTS = st.text("aA1 .,;'\"=-([)]\n\t|é²Δ", min_size=1, max_size=5).filter(str.strip)
NUMBERS = st.floats(-1e12, 1e12) | st.sampled_from([1.234, 12.345, 1e-300])


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.lists(
        TEXTS, min_size=3, max_size=3, unique_by=lambda name: "".join(name.replace("'", "").split())
    ),
    st.lists(
        TEXTS | NUMBERS | st.booleans(),
        min_size=2,
        max_size=4,
        unique_by=(lambda v: v, lambda v: str(v).strip()),
    ),
    st.lists(NUMBERS, min_size=1, max_size=4),
    st.sampled_from(["utf-8", "cp1252", "ascii"]),
)
def test_what_is_written_reads_back(names, labels, numbers, encoding):
    sides = {names[0]: Choice(*labels), names[1]: (-1e12, 1e12)}
    problem = Problem(None, {names[2]: Choice(*labels)}, sides)
    tasks = [[row % len(labels), number] for row, number in enumerate(numbers)]
    content = written(problem, tasks, [task[:1] for task in tasks], encoding)
    assert read(content, problem.task_bounds) == tasks


def test_a_column_that_only_begins_like_a_prefixed_name_is_another_column():
    bounds = Bounds("task", {"n": (0, 9)}, {"n": "rpm"})
    assert read("task_name,subtask_n,n\nfirst,1,5\n", bounds) == [[5]]
    assert read("n,task_n_rpm\n1,5\n", bounds) == [[5]]
