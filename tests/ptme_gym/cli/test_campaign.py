"""``ptme ask`` and ``ptme tell``, as people with a spreadsheet use them."""

import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ptme_gym import PTBO, Choice, Integer, Levels, Linear, Problem, load_agent, make_agent
from ptme_gym.agents.search.agent import scheduler_of
from ptme_gym.learning.agent import Agent

RIG = Problem(None, {"heat": (20, 100)}, {"flow": (1, 8)}, units={"heat": "C"})
PLANT = Problem(
    None,
    {"fluid": Choice("R134a", "=x"), "pipe": Levels(1 / 3, 25), "a": (0, 100), "b": (0, 100)},
    {"c": (0, 40)},
    objective="current",
    minimize=True,
    constraints={"voltage": (None, 150), "gaps": ([10, 10], None)},
    linear_constraints=[Linear({"a": 1, "b": 1, "c": 1}, 100, 100)],
    units={"current": "A"},
)
LAB = Problem(
    None,
    {"heat": (20, 100)},
    {"flow": (1, 8)},
    objective="gain",
    constraints={"tar": (None, 5), "ash": (None, 5)},
)
GEARS = Problem(None, {"gear": Integer(1, 2)}, {"load": Integer(1, 2)})
HEAD = "c,fluid,pipe,a,b,current,voltage,gaps[0],gaps[1]\n"


class Rig:
    """An agent file, and the commands on it."""

    def __init__(self, ptme, problem=RIG, agent="random", **options):
        self.ptme = ptme
        Path("rig.ptme").unlink(missing_ok=True)
        make_agent(agent, problem, seed=0, **options).save("rig.ptme")

    def ask(self, *flags):
        code, output, errors = self.ptme("ask", "rig.ptme", *flags)
        assert code == 0, errors
        return list(csv.DictReader(io.StringIO(output)))

    def tell(self, rows, *flags, code=0, name="results.csv"):
        Path(name).write_bytes(rows.encode() if isinstance(rows, str) else saved(rows))
        done, output, errors = self.ptme("tell", "rig.ptme", name, *flags)
        assert done == code, errors
        return output + errors

    @property
    def fitness(self):
        return load_agent("rig.ptme").evaluations.fitness.tolist()

    @property
    def outputs(self):
        """As `lab_sheet` takes them."""
        rows = np.column_stack(list(load_agent("rig.ptme").evaluations.outputs.values()))
        return [",".join("" if np.isnan(one) else f"{one:g}" for one in row) for row in rows]

    @property
    def n_open(self):
        return len(scheduler_of(load_agent("rig.ptme")).pending)


@pytest.fixture
def rig(ptme, monkeypatch):
    """Makes a Rig that spares the fit of a policy after each tell."""
    monkeypatch.setattr(Agent, "_policy", lambda agent: None)
    return lambda *problem, **options: Rig(ptme, *problem, **options)


def saved(rows):
    """As a German spreadsheet saves them."""
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=";")
    writer.writerows([rows[0], *([str(v).replace(".", ",") for v in r.values()] for r in rows)])
    return stream.getvalue().encode("utf-8-sig")


def rounded(rows, form=".2f"):
    return [{k: f"{float(v):{form}}" if "." in str(v) else v for k, v in r.items()} for r in rows]


def filled(rows, *results):
    results += ("",) * (len(rows) - len(results))
    return [row | {"fitness": result} for row, result in zip(rows, results, strict=True)]


def without_ids(rows):
    return [{name: cell for name, cell in row.items() if name != "id"} for row in rows]


def log(*rows):
    return "".join(f"{row}\n" for row in ["flow,heat,fitness", *rows])


def lab_sheet(*results, flows=range(1, 9)):
    rows = [f"{flow},30,{cells}\n" for flow, cells in zip(flows, results, strict=False)]
    return "".join(["flow,heat,gain,tar,ash\n", *rows])


@pytest.mark.usefixtures("quick_fits", "brief_training")
def test_a_campaign_of_four_rounds_ends_near_the_optimum(ptme, monkeypatch):
    rig, noise = Rig(ptme, agent=PTBO), np.random.default_rng(0)
    for _ in range(4):
        rows = rounded(rig.ask("--n", 10), ".1f")
        misses = [float(row["heat"]) - 40 - 5 * float(row["flow"]) for row in rows]
        yields = [round(90 - 0.02 * miss**2 + noise.normal(0, 0.05), 2) for miss in misses]
        with monkeypatch.context() as patch:  # one policy a round will do
            patch.setattr(Agent, "_policy", lambda agent: None)
            assert "New results: 6, not measured yet: 4." in rig.tell(filled(rows, *yields[:6]))
        assert "New results: 4, told before: 6." in rig.tell(filled(rows, *yields))
    assert len(rig.fitness) == 40 and rig.n_open == 0

    Path("tasks.csv").write_text("flow\n2\n4\n7\n")
    output = ptme("solve", "rig.ptme", "tasks.csv")[1]
    heat = [float(row["heat"]) for row in csv.DictReader(io.StringIO(output))]
    assert heat == pytest.approx([50, 60, 75], abs=1.5)
    assert "Evaluations so far: 40" in ptme("report", "rig.ptme")[1]
    assert "Evaluations so far: 40" in Path("rig.html").read_text(encoding="utf-8")

    assert ptme("export", "rig.ptme", "table.CSV", "--points", 8)[0] == 0
    table = np.loadtxt("table.CSV", delimiter=",", skiprows=1)
    assert table[[1, 3, 6], 1] == pytest.approx(heat)
    assert ptme("solve", "rig.ptme", "table.CSV")[0] == 0
    assert "with the function heater" in ptme("export", "rig.ptme", "heater.h")[1]
    assert "void heater(" in Path("heater.h").read_text()


def test_a_sheet_may_come_back_as_a_workbook(rig):
    rig = rig()
    table = pd.DataFrame(rig.ask("--n", 3)).astype({"flow": float, "heat": float})
    table.assign(fitness=[1.234, None, "failed"]).to_excel("round.xlsx")
    assert "failed: 1, not measured yet: 1" in rig.ptme("tell", "rig.ptme", "round.xlsx")[1]
    np.testing.assert_array_equal(rig.fitness, [1.234, np.nan])
    assert rig.n_open == 1


def test_given_tasks_get_a_proposal_each(rig):
    rig = rig()
    Path("tasks.csv").write_text("Flow (l/s)\n2,5\n")
    assert [row["flow"] for row in rig.ask("--tasks", "tasks.csv", "--n", 2)] == ["2.5"] * 2
    Path("tasks.csv").write_text("flow\n3\n2\n")
    assert [row["flow"] for row in rig.ask("--tasks", "tasks.csv")] == ["3.0", "2.0"]
    assert "repeat a task's row" in rig.ptme("ask", "rig.ptme", "--tasks", "tasks.csv", "--n", 3)[2]
    assert "no result yet: 4" in rig.ptme("ask", "rig.ptme")[2]


@pytest.mark.parametrize(("first", "second"), [("", ".3g"), (".2f", ""), (".1f", ".1f")])
@pytest.mark.parametrize("ids", [list, without_ids])
def test_a_file_counts_once_however_it_was_rounded_in_between(first, second, ids, rig):
    rig = rig()
    rows = ids(filled(rig.ask("--n", 4), 1, "failed", 3))
    assert "New results: 3, failed: 1, not measured yet: 1." in rig.tell(rounded(rows, first))
    before = Path("rig.ptme").read_bytes()
    assert "New results: 0, told before: 3" in rig.tell(rounded(rows, second)[::-1])
    assert Path("rig.ptme").read_bytes() == before and rig.n_open == 1
    np.testing.assert_array_equal(rig.fitness, [1, np.nan, 3])


def test_replicates_count_even_with_equal_results(rig):
    rig = rig()
    rig.tell("flow,heat,fitness\n2,30,5\n2,30,5\n3,30,6\n")
    rig.tell("flow,heat,fitness\n2,30,5\n2,30,5\n3,30,6\n2,30,5\n3,30,7\n")
    assert "count as replicates" in rig.tell("flow,heat,fitness\n2,30,8\n")
    assert rig.fitness == [5, 5, 6, 5, 7, 8]


@pytest.mark.parametrize("ids", [list, without_ids])
def test_a_proposal_that_is_made_again_counts_again(ids, rig):
    rig = rig(GEARS)
    for count, result in ((9, 1), (18, 1), (27, 2)):
        rows = ids(rig.ask("--n", 9))
        for results in ([result] * n for n in (4, 4, 9, 9)):
            rig.tell(filled(rows, *results))
            assert len(rig.fitness) == count - 9 + len(results)


@pytest.mark.parametrize(("flag", "expected"), [("--correct", [5]), ("--replicates", [5, 5])])
@pytest.mark.parametrize("name", ["results.csv", "other.csv"])
def test_rows_that_may_be_old_or_new_need_a_word(flag, expected, name, rig):
    rig = rig(GEARS)
    rows = without_ids(filled(rig.ask(), 5))
    rig.tell(rows)
    rig.ask("--n", 20)
    before = Path("rig.ptme").read_bytes()
    assert "ambiguous in row 2: each equals an earlier" in rig.tell(rows, code=2, name=name)
    assert Path("rig.ptme").read_bytes() == before
    rig.tell(rows, flag, name=name)
    assert rig.fitness == expected


def test_a_changed_row_is_no_answer_to_an_equal_proposal(rig):
    rig = rig(GEARS)
    rows = without_ids(rig.ask("--n", 2))
    rig.tell(filled(rows, 5, 600))
    rows += without_ids(rig.ask("--n", 20))
    assert "from 600.0 to 6.0" in rig.tell(filled(rows, 5, 6), code=2)
    rig.tell(filled(rows, 5, 6), "--correct")
    assert rig.fitness == [5, 6] and rig.n_open == 20


def test_a_sheet_gets_its_ids_back_though_its_rows_passed_for_older_proposals(rig):
    rig = rig(GEARS)
    rig.ask("--n", 20)
    rows = filled(rig.ask("--n", 3), 1, 2, 3)
    rig.tell(without_ids(rows))
    assert "New results: 0" in rig.tell(rows) and rig.n_open == 20
    assert load_agent("rig.ptme").evaluations.ids.tolist() == [row["id"] for row in rows]


def test_a_log_that_has_lost_a_row_does_not_pass_for_the_next_round(rig):
    rig = rig(GEARS)
    rows = without_ids(filled(rig.ask("--n", 3), 1, 2, 3))
    rig.tell(rows)
    rig.ask("--n", 20)
    assert "ambiguous in row 2, 3" in rig.tell(rows[1:], code=2)


def test_many_rows_of_one_setting_are_known_with_fewer_digits_and_more_outputs(rig):
    rig, gains = rig(LAB), np.random.default_rng(0).normal(90, 0.1, 200)
    rig.tell(lab_sheet(*(f"{gain},," for gain in gains), *["7,,"] * 50, flows=[2] * 250))
    cells = [f"{gain:.6g},1,1" for gain in gains] + [f"7,1,{ash}" for ash in range(50)]
    assert "New results: 0, filled in: 250" in rig.tell(lab_sheet(*cells[::-1], flows=[2] * 250))


def test_people_whose_logs_share_a_name_and_a_row_each_correct_their_own(rig):
    rig = rig()
    Path("ben").mkdir()
    rig.tell(log("2,30,1", "3,40,200"))
    rig.tell(log("2,30,1", "4,50,3"), name="ben/results.csv")
    rig.tell(log("2,30,1", "3,40,2"), "--correct")
    assert rig.fitness == [1, 2, 3]


@pytest.mark.parametrize("ids", [list, without_ids])
def test_a_changed_result_needs_a_word_on_what_it_is(ids, rig):
    rig = rig(agent="ptme")
    rows = ids(rig.ask("--n", 5))
    rig.tell(filled(rows, 1, 200, 3))
    assert "row 3 (from 200.0 to 2.0)" in rig.tell(filled(rows, 1, 2, 3, 4), code=2)
    assert rig.fitness == [1, 200, 3]
    for _ in range(2):
        rig.tell(filled(rows, 1, 2, 3, 4), "--correct")
        assert rig.fitness == [1, 2, 3, 4] and rig.n_open == 1
    rig.tell(filled(rows, 1, 2, 3.5, 4), "--replicates")
    assert "told before: 4" in rig.tell(filled(rows, 1, 2, 3.5, 4))
    assert "has since been corrected" in rig.tell(filled(rows, 1, 200, 3), name="stale.csv")
    assert rig.fitness == [1, 2, 3, 4, 3.5]


def test_a_correction_that_was_taken_for_a_replicate_can_be_put_right(rig):
    rig = rig()
    rig.tell("flow,heat,fitness\n2,30,500\n3,30,6\n")
    assert "--correct" in rig.tell("flow,heat,fitness\n2,30,5\n")
    assert "Corrected row 2 (from 500.0 to 5.0)" in rig.tell(
        "flow,heat,fitness\n2,30,5\n", "--correct"
    )
    assert rig.fitness == [5, 6]


def test_a_corrected_setting_or_last_digit_is_a_change_too(rig):
    rig, head = rig(), "flow,heat,fitness\n2,30,1\n"
    rig.tell(head + "3,40,123456789\n")
    assert "from 123456789.0 to 123456788.0" in rig.tell(head + "3,40,123456788\n", code=2)
    assert "from [3.0, 40.0] to [3.0, 70.0]" in rig.tell(head + "3,70,123456789\n", code=2)
    rig.tell(head + "3,70,123456789\n", "--correct")
    assert load_agent("rig.ptme").evaluations.solutions.tolist() == [[30], [70]]


def test_a_file_that_went_through_pandas_counts_once(rig):
    rig = rig(Problem(None, {"gap": (1e-4, 1e-3)}, {"flow": (1, 8)}))
    table = pd.DataFrame(rig.ask("--n", 30))
    text = table.assign(fitness=table.gap).to_csv()
    rig.tell(text)
    assert "New results: 0," in rig.tell(pd.read_csv(io.StringIO(text)).to_csv())


def test_a_result_that_has_lost_digits_is_pointed_out(rig):
    rig = rig()
    rows = rig.ask()
    rig.tell(filled(rows, 12.34))
    assert "the earlier one is kept" in rig.tell(filled(rows, 12))
    assert rig.fitness == [12.34]
    rig.tell(filled(rows, 12), "--correct")
    assert rig.fitness == [12]


def test_named_outputs_labels_and_a_rounded_mixture(rig):
    rig = rig(PLANT)
    rows = rounded(rig.ask("--n", 20))
    assert ",".join(rows[0]) + "\n" == HEAD.replace("b,", "b,id,")
    assert {row["fluid"] for row in rows} == {"R134a", "'=x"}
    for index, row in enumerate(rows):
        row |= {"current": index, "voltage": 140 + index, "gaps[0]": 11, "gaps[1]": 12.5}
    rows[1] |= {"current": "", "voltage": "Failed"}
    rows[2] |= {"gaps[1]": "NA"}
    assert "New results: 20, failed: 1, incomplete: 1." in rig.tell(rows)
    assert "told before: 20" in rig.tell(rows)
    rows[0]["voltage"] = 160
    assert "row 2 (voltage from 140.0 to 160.0)" in rig.tell(rows, "--correct")
    record = load_agent("rig.ptme").evaluations
    assert record.feasible.tolist() == [False] * 3 + [True] * 8 + [False] * 9 and rig.n_open == 0
    assert record.outputs["gaps"][0].tolist() == [11, 12.5]
    assert set(record.columns()["pipe"]) == {1 / 3, 25}


def test_a_row_is_told_with_the_outputs_that_it_has_and_filled_in_later(rig):
    rig, first = rig(LAB), lab_sheet("7,,", ",2,", ",,", "9,1,")
    assert "New results: 3, incomplete: 3, not measured yet: 1." in rig.tell(first)
    assert "New results: 0, told before: 3" in rig.tell(first)
    assert rig.outputs == ["7,,", ",2,", "9,1,"] and np.isnan(rig.fitness).all()

    second = lab_sheet("7,1,2", ",2,3", "4,4,4", "9,1,")
    assert "New results: 1, filled in: 2, told before: 1." in rig.tell(second)
    assert "New results: 0, told before: 4." in rig.tell(second)
    assert "the earlier one is kept" in rig.tell(first)
    assert rig.outputs == ["7,1,2", ",2,3", "9,1,", "4,4,4"]
    np.testing.assert_array_equal(rig.fitness, [7, np.nan, np.nan, 4])


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (["7,1,"], ["7,,2"], ["7,1,2"]),
        (["7,,"], ["7,failed,2"], ["7,,2"]),
        (["7,failed,"], ["7,1,2"], ["7,1,2"]),
        (["7,1,"], ["failed,,"], ["7,1,", ",,"]),
        (["7.25,,"], ["7.3,1,2"], ["7.25,,", "7.3,1,2"]),
        (["7,,"], [",1,"], ["7,,", ",1,"]),
        (["7,,", "7,,"], ["7,1,2", "7,,"], ["7,1,2", "7,,"]),
        (["7,,", "8,,"], ["8,1,1", "7,2,2"], ["7,2,2", "8,1,1"]),
        (["7,1,2"], ["7,,", "7,1,2"], ["7,1,2", "7,,"]),
    ],
)
def test_incomplete_rows_of_one_setting_lose_nothing(before, after, expected, rig):
    rig = rig(LAB)
    for results in (before, after, after):
        rig.tell(lab_sheet(*results, flows=[2, 2]))
    assert rig.outputs == expected


@pytest.mark.parametrize(
    ("cells", "change"), [("8,1,", "gain from 7.0 to 8.0"), ("7,2,2", "tar from 1.0 to 2.0")]
)
def test_a_changed_output_of_an_incomplete_row_needs_a_correction(cells, change, rig):
    rig = rig(LAB)
    rig.tell(lab_sheet("1,1,1", "7,1,"))
    assert change in rig.tell(lab_sheet("1,1,1", cells), code=2)
    rig.tell(lab_sheet("1,1,1", cells), "--correct")
    assert rig.outputs == ["1,1,1", cells]
    assert "to nothing" in rig.tell(lab_sheet("1,,1", cells), "--correct")
    assert rig.outputs == ["1,,1", cells]


@pytest.mark.parametrize("agent", ["random", "ptme", "ptes"])
def test_filling_in_does_not_bring_open_proposals_back(agent, rig):
    rig, asked = rig(LAB, agent=agent), []
    for cells in ("7,,", "7,1,", "7,1,2"):
        rig.tell(lab_sheet(cells))
        asked += [(row["flow"], row["heat"]) for row in rig.ask("--n", 4)]
    assert len(set(asked)) == rig.n_open == 12


@pytest.mark.parametrize(
    ("problem", "content", "message"),
    [
        (RIG, "flow,heat,yield\n2,30,1\n", "no column fitness, only flow, heat, yield"),
        (LAB, "flow,heat,gain,tar,ahs\n2,30,1,1,\n", "no column ash"),
        (RIG, "flow,heat (F),fitness\n2,90,1\n", "heat (F) has another unit"),
        (RIG, "flow,heat,fitness\n2,30,1\n2,101,1\n", "heat of the solution in row 3 is 101, out"),
        (RIG, "flow,heat,fitness\n2,30,nan\n", "not measured yet, or write failed"),
        (RIG, "flow,heat,fitness\n2,30,#DIV/0!\n", "not a number"),
        (RIG, "flow,heat,fitness\n2,30,1,5\n", "more values"),
        (RIG, "flow;heat;fitness\n2;30;1.234\n", "may mean 1.234 or 1234"),
        (RIG, "flow;heat;fitness\n2;30;980\n3;30;1,250\n", "row 3, column fitness: 1,250 may"),
        (RIG, "flow;heat;fitness\n2.5;30.25;1,234\n", "may mean 1.234 or 1234"),
        (PLANT, HEAD + "10,R134a,25,50,50,1,1,1,1\n", "Row 2 breaks the linear constraint"),
        (
            PLANT,
            HEAD.replace("current", "current (mA)") + "0,=x,25,50,50,1,1,1,1\n",
            "another unit",
        ),
        (PLANT, HEAD.replace("[0]", "[2]") + "0,=x,25,50,50,1,1,1,1\n", "from 0, with no gap"),
        (PLANT, HEAD.replace("[0],gaps[1]", "") + "0,=x,25,50,50,1,1,11 12\n", "a column each"),
    ],
)
def test_a_refused_file_changes_nothing(problem, content, message, rig):
    rig = rig(problem)
    before = Path("rig.ptme").read_bytes()
    assert message in rig.tell(content, code=2) and Path("rig.ptme").read_bytes() == before


@pytest.mark.parametrize(
    "rows", ["2.5;30;1.234\n3;30;2", "2,5;30;1,234\n3;30;2", "2.5;30;1,234\n3;30;2,0"]
)
def test_results_may_have_a_decimal_mark_of_their_own(rows, rig):
    rig = rig()
    rig.tell(f"flow;heat;fitness\n{rows}")
    assert rig.fitness == [1.234, 2]


@pytest.mark.usefixtures("brief_training")
def test_a_mistyped_result_is_pointed_out_at_once(ptme):
    rig = Rig(ptme, agent=PTBO)
    rows = rig.ask("--n", 30)
    yields = [90 - 0.02 * (float(r["heat"]) - 40 - 5 * float(r["flow"])) ** 2 for r in rows]
    assert "8700" in rig.tell(filled(rows, 8700, *yields[1:])).replace(",", "")


def test_nan_is_a_failure_for_an_agent_that_skips_them(rig):
    assert "failed: 1" in rig(on_error="skip").tell("flow,heat,fitness\n2,30,NaN\n")


def test_an_id_holds_whatever_the_rig_set_and_a_copied_row_is_a_replicate(rig):
    rig = rig()
    rows = filled(rig.ask("--n", 2), 1, 2)
    rows[0] |= {"flow": 0.98, "heat": 100.4, "id": f" {rows[0]['id'].upper()}"}
    rows.append(rows[1] | {"fitness": "failed"})
    assert "New results: 3" in rig.tell(rows)
    assert "told before: 3" in rig.tell(rows[::-1], name="renamed.csv")
    agent = load_agent("rig.ptme")
    record = agent.evaluations
    assert (record.tasks[0], record.solutions[0], rig.n_open) == (0.98, 100.4, 0)
    assert record.ids[1] == rows[1]["id"] != record.ids[2] and "failed" in record.reasons[2]
    assert agent._history.asked().tolist() == [True, True, False]
    assert agent._history().solutions.max() == 1


def test_a_log_s_own_numbering_is_no_id(rig):
    rig = rig()
    for day, cells in enumerate(("2,30,5", "3,40,6")):
        rig.tell(f"id,flow,heat,fitness\n1,{cells}\n", name=f"{day}.csv")
    assert rig.fitness == [5, 6]


@pytest.mark.parametrize("order", [1, -1])
def test_a_nearby_experiment_with_the_same_result_is_another(order, rig):
    rig = rig()
    for row in ["3,46,81", "3.3,46.4,81"][::order]:
        rig.tell(log(row))
    assert rig.fitness == [81, 81]


@pytest.mark.parametrize("other", ["tuesday.csv", "results.csv"])
def test_a_correction_touches_only_its_own_file_s_rows(other, rig):
    rig = rig()
    rig.tell(log("7,90,81", "6,80,60"), name=other)
    for count in (1, 2, 3):  # a log that grows
        rig.tell(log(*["2,30,70", "3,40,75", "5,50,76"][:count]))
    ids = load_agent("rig.ptme").evaluations.ids
    mended = log("2,30,71", "3.3,40,75", "5,50,76", "4,50,81", "6,80,61")
    rig.tell(mended, code=2)
    for _ in range(2):
        rig.tell(mended, "--correct")
        agent = load_agent("rig.ptme")
        assert agent.evaluations.tasks.ravel().tolist() == [7, 6, 2, 3.3, 5, 4, 6]
        assert rig.fitness == [81, 60, 71, 75, 76, 81, 61]
    assert (agent.evaluations.ids[:5] == ids).all()
    assert agent._history.plates().tolist() == [1, 1, 2, 3, 4, 5, 5]


@pytest.mark.parametrize("form", ["", ".9g", ".2f"])
def test_a_sheet_of_the_last_release_can_be_finished(form, rig):
    rig = rig()
    shutil.copytree(Path(__file__).parents[1] / "stored/format-3/campaign", ".", dirs_exist_ok=True)
    rows = list(csv.DictReader(Path("round-1.csv").read_text().splitlines()))
    said = rig.tell(rounded(filled(rows, 1, 2, 3, 4, 5, 6), form))
    assert "New results: 3, told before: 3" in said and rig.n_open == 0
    assert rig.fitness == [1, 2, 3, 4, 5, 6]


def test_people_who_ask_and_tell_at_once_lose_nothing(rig):
    rig, commands = rig(), [["ask", "rig.ptme", "--n", "2"]] * 2
    for index, row in enumerate(rig.ask("--n", 2)):
        Path(f"{index}.csv").write_bytes(saved(filled([row], "failed")))
        commands.append(["tell", "rig.ptme", f"{index}.csv"])
    people = [
        subprocess.Popen([sys.executable, "-m", "ptme_gym", *command], stdout=subprocess.PIPE)
        for command in commands
    ]
    outputs = [person.communicate()[0] for person in people]
    assert [person.returncode for person in people] == [0] * 4 and outputs[0] != outputs[1]
    assert len(rig.fitness) == 2 and rig.n_open == 4


@pytest.mark.parametrize("flags", [[], ["--correct"]])
@pytest.mark.parametrize("theirs", ["theirs.csv", "results.csv"])
def test_a_colleague_s_row_without_an_id_leaves_my_proposal_its_own(flags, theirs, rig):
    rig = rig()
    rows = rig.ask("--n", 2)
    rig.tell(without_ids(filled(rows[:1], 70)), name=theirs)
    assert "New results: 2." in rig.tell(filled(rows, 40, 50), *flags)
    rig.tell(filled(rows, 41, 50), "--correct")
    rig.tell(without_ids(filled(rows[:1], 70)), name=theirs)
    assert rig.fitness == [70, 41, 50] and rig.n_open == 0


def test_my_row_with_its_id_is_no_correction_of_a_colleague_s_that_it_repeats(rig):
    rig = rig()
    rows = rig.ask()
    rig.tell(without_ids(filled(rows, 70)), name="theirs.csv")
    rig.tell(without_ids(filled(rows, 40)))
    rig.tell(filled(rows, 40), "--correct")
    assert rig.fitness == [70, 40]


@pytest.mark.parametrize("change", [{}, {"heat": 33}])
def test_a_result_counts_once_without_and_then_with_its_id(change, rig):
    rig = rig()
    rows = [row | change for row in rig.ask("--n", 2)]
    rig.tell(without_ids(filled(rows, 1, 2)), name="bare.csv")
    assert "New results: 0" in rig.tell(filled(rows, 1, 2))
    rig.tell(filled(rows, 1, 3), "--correct")
    rig.tell(without_ids(filled(rows, 1, 2)), name="bare.csv")
    assert rig.fitness == [1, 3] and rig.n_open == 0
    assert load_agent("rig.ptme").evaluations.ids.tolist() == [row["id"] for row in rows]


def test_a_sheet_may_get_its_ids_back_along_with_a_correction(rig):
    rig = rig()
    rows = rig.ask("--n", 2)
    rig.tell(without_ids(filled(rows, 1, 200)))
    rig.tell(filled(rows, 1, 2), code=2)
    rig.tell(filled(rows, 1, 2), "--correct")
    assert rig.fitness == [1, 2]


def test_equal_proposals_count_once_whichever_a_row_without_an_id_passed_for(rig):
    rig = rig(GEARS)
    rows = rig.ask("--n", 9)
    for sheet in (without_ids, list):
        rig.tell(sheet(filled(rows, *[""] * 6, 7, 8, 9)))
        assert rig.n_open == 6
    rig.tell(filled(rows, *range(1, 10)))
    assert sorted(rig.fitness) == list(range(1, 10)) and rig.n_open == 0


@pytest.mark.parametrize("ids", [list, without_ids])
def test_a_result_on_the_wrong_line_can_be_taken_back(ids, rig):
    rig = rig()
    rows = ids(rig.ask("--n", 3))
    wrong, right = filled(rows, 95, "", 3), filled(rows, "", 95, 3)
    rig.tell(wrong)
    assert "in row 2, and the earlier one is kept" in rig.tell(filled(rows, "", "", 3))
    assert rig.fitness == [95, 3]
    assert "Took back row 2 (it had 95.0)" in rig.tell(right, "--correct")
    for flags in ([], ["--correct"] * ("id" in rows[0])):
        assert "is kept" in rig.tell(wrong, *flags, name="stale.csv")
    assert rig.fitness == [3, 95] and rig.n_open == 1
    rig.tell(filled(rows, 1, 95, 3))
    assert rig.fitness == [3, 95, 1] and rig.n_open == 0


def test_the_only_result_can_be_taken_back_and_told_again(rig):
    rig = rig(agent="ptme")
    rows = rig.ask()
    rig.tell(filled(rows, 5))
    rig.tell(rows, "--correct")
    assert "again with --correct" in rig.tell(filled(rows, 5))
    assert rig.fitness == [] and rig.n_open == 1
    rig.tell(filled(rows, 5), "--correct")
    assert rig.fitness == [5] and rig.n_open == 0


def test_a_replicate_outlives_its_original(rig):
    rig = rig()
    rows = rig.ask() * 2
    rig.tell(filled(rows, 1, 2))
    for flags in (["--correct"], []):
        rig.tell(filled(rows, "", 2), *flags)
        assert rig.fitness == [2] and rig.n_open == 0


def test_correcting_my_copy_of_a_sheet_undoes_nothing_of_a_colleague_s(rig):
    rig = rig(LAB)
    rows = rig.ask("--n", 4)
    Path("ben").mkdir()

    def sheet(*results):
        cells = (zip(("gain", "tar", "ash"), one.split(","), strict=True) for one in results)
        return [row | dict(one) for row, one in zip(rows, cells, strict=True)]

    rig.tell(sheet("1,,", "20,,", "300,1,1", ",,"))
    rig.tell(sheet("1,1,1", "20,2,2", "3,1,1", "4,4,4"), "--correct", name="ben/results.csv")
    for _ in range(2):
        assert "stale copy" in rig.tell(sheet("1,,", "2,,", "300,1,1", ",,"), "--correct")
        assert rig.outputs == ["1,1,1", "2,2,2", "3,1,1", "4,4,4"]
    rig.tell(sheet("1,1,1", "2,2,2", "3,1,1", "4,4,4"))
    rig.tell(sheet("1,,", "2,2,2", "3,1,1", ",,"), "--correct")
    assert rig.outputs == ["1,,", "2,2,2", "3,1,1"]


def test_of_two_people_s_results_for_one_id_each_corrects_their_own(rig):
    rig = rig()
    rows = rig.ask()
    rig.tell(filled(rows, 10), name="anna.csv")
    rig.tell(filled(rows, 20), "--replicates", name="ben.csv")
    rig.tell(filled(rows, 11), "--correct", name="anna.csv")
    assert rig.fitness == [11, 20]


def test_a_mistyped_id_is_refused_and_another_agent_s_is_pointed_out(rig):
    rig = rig()
    rows = filled(rig.ask(), 1)
    word = rows[0]["id"]
    for count in (0, 1):
        for at in (0, 6, 12):
            slip = word[:at] + ("b" if word[at] != "b" else "c") + word[at + 1 :]
            assert f"did give out {word}" in rig.tell([rows[0] | {"id": slip}], code=2)
        assert len(rig.fitness) == count
        rig.tell([rows[0] | {"id": word[:-1]}])
        rig.tell(rows)
    assert "never gave out: 1" in rig.tell("id,flow,heat,fitness\nbcdfghjklmnpq,2,30,2\n")
    assert rig.fitness == [1, 2]
