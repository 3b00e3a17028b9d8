"""Two people with one agent file."""

import csv
import io
import os
import shutil
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptme_gym import PTME, Problem, UsageError, load_agent, make_agent
from ptme_gym.core.files import read_arrays, write_arrays
from ptme_gym.learning.agent import Agent

RIG = Problem(None, {"heat": (20, 100)}, {"flow": (1, 8)})
LAB = Problem(None, {"heat": (20, 100)}, {"flow": (1, 8)}, objective="a", constraints={"b": (0, 9)})
STORED = Path(__file__).parents[1] / "ptme_gym" / "stored"


@pytest.fixture(autouse=True)
def _no_policy(monkeypatch):
    monkeypatch.setattr(Agent, "_policy", lambda agent: None)


def on_record(agent):
    return dict(zip(agent.evaluations.ids, agent.evaluations.fitness, strict=True))


class Person:
    """Has a sheet for the commands, and an agent in Python that may be out of date."""

    def __init__(self, name, ptme):
        self.name, self.ptme = name, ptme
        self.agent = load_agent("rig.ptme")
        self.sheet, self.asked = [], []

    def ask(self, number):
        output = self.ptme("ask", "rig.ptme", "--n", 2)[1]
        self.sheet += csv.DictReader(io.StringIO(output))
        return {}

    def tell(self, number, *flags):
        for row in [row for row in self.sheet if not row["fitness"]][: not flags]:
            row["fitness"] = number
        if not self.sheet:
            return {}
        pd.DataFrame(self.sheet[::-1]).to_csv(self.name)
        code = self.ptme("tell", "rig.ptme", self.name, *flags)[0]
        assert code in (0, 130)
        return {row["id"]: row["fitness"] for row in self.sheet if row["fitness"] and not code}

    def correct(self, number):
        for row in [row for row in self.sheet if row["fitness"]][:1]:
            row["fitness"] = number
        return self.tell(number, "--correct")

    def kill_tell(self, number):
        """It dies before its file is in place. Its cell is told with the next."""
        with mock.patch.object(os, "replace", side_effect=KeyboardInterrupt):
            return self.tell(number)

    def ask_in_python(self, number):
        self.asked += zip(*self.agent.ask(2), strict=True)
        return {}

    def tell_in_python(self, number):
        self.agent.tell(*self.asked.pop() if self.asked else ([2], [30]), -number)
        return {}

    def save(self, number):
        own = {one: value for one, value in on_record(self.agent).items() if value < 0}
        self.agent.save("rig.ptme")
        assert on_record(self.agent) == on_record(load_agent("rig.ptme"))
        return own

    def kill_python(self, number):
        with mock.patch.object(os, "fsync", side_effect=SystemExit), suppress(SystemExit):
            self.agent.save("rig.ptme")
        self.agent, self.asked = load_agent("rig.ptme"), []
        return {}


DEEDS = [name for name in vars(Person) if not name.startswith("_")] + ["tell", "save"]


@settings(max_examples=20)
@given(st.lists(st.tuples(st.integers(0, 1), st.sampled_from(DEEDS)), min_size=8, max_size=14))
def test_in_any_order_the_file_has_each_saved_result_once_as_last_corrected(ptme, deeds):
    Path("rig.ptme").unlink(missing_ok=True)
    make_agent("random", RIG, seed=0).save("rig.ptme")
    people, expected = [Person(name, ptme) for name in ("a.csv", "b.csv")], {}
    deeds = [(0, "ask"), (1, "ask"), *deeds, (0, "save"), (1, "save")]
    for number, (who, deed) in enumerate(deeds, 1):
        expected |= getattr(people[who], deed)(1_000 * number)
        agent = load_agent("rig.ptme")
        assert on_record(agent) == expected and len(agent.evaluations) == len(expected)
    open_ids = set(agent._scheduler.pending.ids)
    assert open_ids.isdisjoint(agent._record.rows().ids) and not list(Path().glob("*.bak"))
    assert len(open_ids) >= sum(
        len(one.asked) + sum(row["id"] not in expected for row in one.sheet) for one in people
    )


@pytest.mark.parametrize("name", ["ptes", "auto"])
def test_a_merge_keeps_plates_and_order_and_asks_for_new_things(name):
    make_agent(name, RIG, seed=0).save("rig.ptme")
    people, asked = [load_agent("rig.ptme") for _ in range(2)], []
    for count, agent in enumerate(people):
        tasks, solutions = agent.ask(4)
        agent.tell(tasks[:2], solutions[:2], [2 * count, 2 * count + 1])
        agent.save("rig.ptme")
        asked += solutions.ravel().tolist()
    agent = load_agent("rig.ptme")
    assert agent.evaluations.fitness.tolist() == [0, 1, 2, 3] and agent._history.asked().all()
    assert agent._history.plates().tolist() == [1, 1, 2, 2] and len(agent._history.running()) == 4
    assert not np.isin(agent.ask(4)[1], asked).any()


def test_two_answers_to_one_proposal_fill_each_other_in_or_both_count():
    tasks, solutions = (agent := make_agent("random", LAB, seed=0)).ask(2)
    agent.save("rig.ptme")
    other = load_agent("rig.ptme")
    agent.tell(tasks, solutions, {"a": [1, 2], "b": [None, 2]})
    other.tell(tasks, solutions, {"a": [None, 3], "b": [4, 3]})
    agent.save("rig.ptme")
    other.save("copy.ptme")
    with pytest.warns(UserWarning, match="Both count"):
        other.save("rig.ptme")
    load_agent("copy.ptme").save("rig.ptme")
    agent.save("rig.ptme")
    outputs = load_agent("rig.ptme").evaluations.outputs
    assert (outputs["a"].tolist(), outputs["b"].tolist()) == ([1, 2, 3], [4, 2, 3])


def test_copies_of_a_file_of_the_last_release_merge_too():
    shutil.copy(STORED / "format-3/campaign/rig.ptme", "rig.ptme")
    for number, agent in enumerate([load_agent("rig.ptme") for _ in range(2)]):
        agent.tell([2], [30], 7 + number)
        agent.save("rig.ptme")
    assert load_agent("rig.ptme").evaluations.fitness.tolist() == [1, 2, 3, 7, 8]


def test_two_runs_of_the_last_release_with_one_seed_stay_apart():
    content = read_arrays(STORED / "format-3/campaign/rig.ptme", "agent")
    content["evaluations"]["fitness"] = content["evaluations"]["fitness"] + 10
    write_arrays("other.ptme", "agent", content)
    shutil.copy(STORED / "format-3/campaign/rig.ptme", "rig.ptme")
    with pytest.warns(UserWarning, match="bak"):
        load_agent("other.ptme").save("rig.ptme")
    assert load_agent("rig.ptme").evaluations.fitness.tolist() == [11, 12, 13]
    assert load_agent("rig.ptme.1.bak").evaluations.fitness.tolist() == [1, 2, 3]


def test_a_run_that_both_copies_have_made_counts_once(line, same_evaluations):
    agent = PTME(line(), seed=0).learn(40, checkpoint="run.ptme")
    load_agent("run.ptme", line()).learn(60).save("run.ptme")
    agent.learn(10).save("run.ptme")
    same_evaluations(agent.learn(20), PTME(line(), seed=0).learn(120))


def test_a_table_with_ids_counts_once_in_python_too():
    old, new = make_agent("random", LAB), make_agent("ptme", LAB)
    old.tell([[2], [3]], [[30], [40]], {"a": [1, 2], "b": [None, 2]})
    table = old.evaluations.columns(ids=True)
    for told in (table, old.evaluations, table | {"b": [5, 2]}, table):
        new.tell(told)
    assert on_record(new) == dict(zip(old.evaluations.ids, [1, 2], strict=True))
    with pytest.raises(UsageError, match=f"{old.evaluations.ids[1]} are on record with other"):
        new.tell(table | {"a": [1, 9]})


def test_a_stored_campaign_knows_its_ids_reasons_sheets_and_corrections(ptme):
    shutil.copytree(STORED / "format-4/campaign", ".", dirs_exist_ok=True)
    sheet, agent = pd.read_csv("round-1.csv"), load_agent("rig.ptme")
    assert agent.evaluations.ids[:3].tolist() == sheet.id[:3].tolist()
    np.testing.assert_array_equal(agent.evaluations.fitness, [1, 2, np.nan, 70, 75])
    assert agent.evaluations.reasons[2] == "was told as failed"
    assert (
        agent._history.plates().tolist() == [1, 1, 1, 2, 2] and len(agent._scheduler.pending) == 1
    )
    assert "has since been corrected" in ptme("tell", "rig.ptme", "round-1.csv")[2]
    Path("log.csv").write_text("flow,heat,fitness\n2,30,70\n3.3,40,75\n")
    assert "Corrected row 3" in ptme("tell", "rig.ptme", "log.csv", "--correct")[1]


def test_a_stored_run_has_the_results_that_overtook_a_failure():
    sizes = []

    def fitness(x, t):
        sizes.append(len(x))
        return x[:, 0]

    problem = Problem(fitness, {"heat": (20, 100)}, {"flow": (1, 8)}, vectorized=True)
    record = load_agent(STORED / "format-4/campaign/stopped.ptme", problem).learn(7).evaluations
    assert sizes == [1] and record.fitness.tolist() == record.solutions[:, 0].tolist()


def told(ptme, sheet, results, *flags):
    sheet.assign(fitness=results).to_csv("sheet.csv")
    assert ptme("tell", "rig.ptme", "sheet.csv", *flags)[0] == 0


def merged(n_own):
    """The results and open proposals of a copy and the file. The busier keeps its search."""
    agent = load_agent("copy.ptme")
    for _ in range(n_own):
        agent.ask()
    agent.save("rig.ptme")
    agent = load_agent("rig.ptme")
    return sorted(agent.evaluations.fitness), len(agent._scheduler.pending) - n_own


@pytest.mark.parametrize("n_own", [0, 3])
def test_a_row_that_was_taken_back_stays_so_in_a_merge_until_it_is_told_again(n_own, ptme):
    make_agent("random", RIG, seed=0).save("rig.ptme")
    sheet = pd.read_csv(io.StringIO(ptme("ask", "rig.ptme", "--n", 2)[1]))
    told(ptme, sheet, [1, 2])
    for results, expected in [([None, 2], ([2], 1)), ([1, 2], ([1, 2], 0))] * 2:
        shutil.copy("rig.ptme", "copy.ptme")
        told(ptme, sheet, results, "--correct")
        n_earlier = len(load_agent("rig.ptme")._scheduler.pending) - expected[1]
        fitness, n_open = merged(n_own)
        assert (fitness, n_open - n_earlier) == expected


@pytest.mark.parametrize("n_own", [0, 3])
def test_copies_that_were_told_without_and_with_the_ids_count_each_result_once(n_own, ptme):
    make_agent("random", RIG, seed=0).save("rig.ptme")
    sheet = pd.read_csv(io.StringIO(ptme("ask", "rig.ptme", "--n", 3)[1]))
    agent = load_agent("rig.ptme")
    agent.tell(sheet.drop(columns="id").assign(fitness=[1, 2, 7]))
    agent.save("copy.ptme")
    told(ptme, sheet, [1, 2, 3])
    told(ptme, sheet, [1, 4, 3], "--correct")
    assert merged(n_own) == ([1, 3, 4, 7], 0)
    told(ptme, sheet, [5, 4, 3], "--correct")
    assert merged(0)[0] == [3, 4, 5, 7]


def test_in_python_too_a_row_may_get_its_id_later_but_not_a_mistyped_one(ptme):
    make_agent("random", RIG, seed=0).save("rig.ptme")
    sheet = pd.read_csv(io.StringIO(ptme("ask", "rig.ptme", "--n", 2)[1]))
    agent, word = load_agent("rig.ptme"), sheet.id[0]
    agent.tell(sheet.drop(columns="id").assign(fitness=[1, 2]))
    with pytest.raises(UsageError, match=f"did give out {word}"):
        agent.tell(sheet[:1].assign(fitness=1, id=word[:-1] + "bc"[word[-1] == "b"]))
    agent.tell(sheet.assign(fitness=[1, 3]))
    assert agent.evaluations.fitness.tolist() == [1, 2, 3] and agent.evaluations.ids[0] == word
