"""CSV files and workbooks, as people and their programs save them."""

import csv
import io
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from ptme_gym import Choice, Integer, Levels, Log, Problem, UsageError, make_agent
from ptme_gym.cli.sheet import read_sheet
from ptme_gym.cli.tables import read_tasks, write_solutions
from ptme_gym.evaluation.ids import spelt
from ptme_gym.spaces.bounds import Bounds

TASKS = Bounds("task", {"distance": (1, 4_000), "wind": (-10, 10)}, {"distance": "m"})


def read(content, bounds=TASKS):
    Path("tasks.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_tasks(Path("tasks.csv"), bounds).tolist()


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
        "distance,wind,note\n1200.5,-3,padded\0\0\n",
        "2026,11\ndistance,wind\n1200.5,-3\n",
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


def test_a_last_row_that_only_speaks_of_a_total_is_a_task():
    assert read("distance,wind,note\n10,1,\n20,2,total\n") == [[10, 1], [20, 2]]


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
        ("distance,wind\n5,11", "wind of the task in row 2 is 11, out of bounds"),
        ("distance,wind\n5", "column wind: the value is missing"),
        ("distance,wind\n5,5,1,5", "more values"),
        ("distance\twind\n1,234\t0", "may mean 1.234 or 1234"),
        ("distance;wind\n980;0\n1,250;0", "row 3, column distance: 1,250 may mean 1.25 or 1250"),
        ("distance\twind\n980\t0\n1.250\t0", "may mean 1.25 or 1250"),
        ("distance;wind;note\n1.234;0;a, b", "may mean 1.234 or 1234"),
        ('distance,wind,note\n"1,234",0,see p. 2', "may mean 1.234 or 1234"),
        ("distance,speed\n5,1", "no column wind"),
        ("distance (km),wind\n5,1", r"no column distance \(m\)"),
        ("distance,wind,Wind\n5,1,2", "twice"),
        ("distance,wind\n", "no tasks"),
        (b"PK\x03\x04", "workbook"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"", "is empty"),
        (b"\x00\x00\x81", "not UTF-8"),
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
    with pytest.raises(UsageError, match=r"rpm of the task in row 2 is 2\.5, not whole"):
        read("load,rpm\n1,2.5\n", tasks)
    with pytest.raises(UsageError, match=r"volts .* row 2 is 24, out of bounds: give 12"):
        read("load,rpm,volts\n1,2,24\n", tasks)


def written(problem, tasks, solutions, encoding="utf-8"):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors="replace")
    write_solutions(stream, problem, np.array(tasks, float), np.array(solutions, float))
    return stream.detach().getvalue()


def test_integers_are_written_as_whole_numbers():
    problem = Problem(None, {"gain": (0, 9), "stages": Integer(-3, 8)}, {"n": Integer(1, 9)})
    assert written(problem, [[2]], [[3, -0.0]]) == b"n,gain,stages\n2,3.0,0\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252", "cp1251"])
@pytest.mark.parametrize("name", ["Δp", "débit", "поток", "=x", "a,b", 'in "c"', "x²", "T"])
def test_the_output_can_be_read_again_whatever_the_terminal(name, encoding):
    problem = Problem(None, {"t": (0, 1)}, {name: (0, 2_000), "x2": (0, 9)})
    content = written(problem, [[1.234, 5]], [[0.5]], encoding)
    assert read(content, problem.task_bounds) == [[1.234, 5]]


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
        ("R134a,True,25", "pipe .* row 2 is 25, which it cannot be: give one of 0.5, 1200"),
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


TEXTS = st.text("aA1 .,;'\"=-([)]\n\r\t|é²Δ", min_size=1, max_size=5).filter(str.strip)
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


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["débit", "µ", "€", "T (°C)", "Größe"])
def test_the_shortest_files_keep_their_letters(name, encoding):
    assert read(f"{name}\n1\n".encode(encoding), Bounds("task", {name: (0, 9)})) == [[1]]


def test_an_accent_may_be_a_character_of_its_own():
    seasons = Bounds("task", {"p\u00e9riode": Choice("hiver", "\u00e9t\u00e9")})
    assert read("pe\u0301riode\ne\u0301te\u0301\n", seasons) == [[1]]


def test_a_label_with_a_carriage_return_stays_in_its_cell():
    problem = Problem(None, {"x": (0, 1)}, {"part": Choice("steel\r", "brass\r=1+1")})
    content = written(problem, [[0], [1]], [[0], [1]])
    rows = list(csv.reader(io.StringIO(content.decode(), newline="")))
    assert rows[1:] == [["steel\r", "0.0"], ["brass\r=1+1", "1.0"]]
    assert read(content, problem.task_bounds) == [[0], [1]]


def workbook(*sheets, change=lambda book: None):
    book, stream = Workbook(), io.BytesIO()
    book.remove(book.active)
    for index, rows in enumerate(sheets):
        sheet = book.create_sheet(f"day {index}")
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(stream)
    return stream.getvalue()


SHEET = [["Trials"], [], [None, "Wind", "distance (m)"], ["a", -3, 1.234], [], [None, "2,5", 20]]


def test_a_workbook_is_read_from_the_one_visible_sheet_that_has_the_columns():
    assert read(workbook([["notes"]], SHEET, [])) == [[1.234, -3], [20, 2.5]]
    with pytest.raises(UsageError, match=r"sheet day 0 and in .*sheet day 1\. Hide"):
        read(workbook(SHEET, SHEET))
    hidden = workbook(
        SHEET, SHEET[:4], change=lambda book: setattr(book["day 0"], "sheet_state", "hidden")
    )
    assert read(hidden) == [[1.234, -3]]
    labels = [["fluid", "on", "pipe"], [7, True, 1200], ["R134a", "FALSE", 0.5]]
    assert read(workbook(labels), PLANT) == [[2, 0, 1200], [0, 1, 0.5]]


@pytest.mark.parametrize(
    ("value", "form", "message"),
    [
        (date(2026, 5, 1), "d.m", "'2026-05-01.*' is not a number"),
        (0.45, "0%", "'45%' is not a number"),
        ("=1+1", "General", r"'=1\+1' is not a number"),
        (True, "General", "'True' is not a number"),
        ("1.250", "@", "1.250 may mean"),
    ],
)
def test_a_result_in_a_workbook_is_a_plain_number(value, form, message):
    rows = [["t", "x", "fitness"], [0.5, 0.5, None], [0.5, 0.5, value]]
    content = workbook(
        rows, change=lambda book: setattr(book["day 0"]["C3"], "number_format", form)
    )
    with pytest.raises(UsageError, match=f"sheet day 0, row 3, column fitness: {message}"):
        sheet_of(content)


def sheet_of(content, task="t"):
    Path("sheet").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_sheet(Path("sheet"), Problem(None, {"x": (0, 9)}, {task: (0, 9)}), nan_fails=False)


ID = "bcdfghjklmnpq"


def ids_of(sheet):
    return [word if word == ID else "" for word in spelt(sheet.told.results.all_ids())]


def test_only_our_ids_are_read_and_each_row_knows_where_it_stands():
    sheet = sheet_of(f"Monday\nID,t,x,fitness\n{ID.upper()},1,2,3\n\n1e3,1,2,\n,1,2,4\n")
    assert ids_of(sheet) == [ID, "", ""] and sheet.numbers.tolist() == [3, 5, 6]
    assert not sheet.told.results.outputs
    assert ids_of(sheet_of(workbook([["id", "t", "x", "fitness"], [ID, 1, 2, 3]]))) == [ID]
    assert ids_of(sheet_of(f"id (sample),t,x,fitness\n{ID},1,2,3\n")) == [""]


def test_a_problem_s_own_id_comes_first():
    assert sheet_of("id,x,fitness\n1,2,3\n", task="id").told.tasks.tolist() == [[1]]
    assert ids_of(sheet_of(f"evaluation_id,id,x,fitness\n{ID},1,2,3\n", task="id")) == [ID]


@pytest.mark.parametrize(
    "arguments",
    [
        ["train", "PTMEArm-v0", "--budget", "30.000"],
        ["train", "PTMEArm-v0", "--test-tasks=2.6"],
        ["compare", "PTMEArm-v0", "--seeds", "25e-1"],
        ["ask", "rig.ptme", "--n", "1,000"],
    ],
)
def test_a_flag_is_never_rounded_to_a_whole_number(arguments, ptme):
    code, _, errors = ptme(*arguments)
    assert code == 2 and "takes a whole number" in errors


@pytest.mark.parametrize("count", ["10", "1.0e1", "1_0", "10.0"])
def test_a_whole_number_may_be_written_in_any_way(count, ptme):
    make_agent("random", Problem(None, [(0, 1)], [(0, 1)])).save("rig.ptme")
    assert len(ptme("ask", "rig.ptme", "--n", count)[1].splitlines()) == 1 + 10
