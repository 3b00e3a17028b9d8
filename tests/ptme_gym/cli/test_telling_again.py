"""Sheets without ids on discrete settings, where equal rows may be different measurements."""

import csv
import io
import random
from collections import Counter
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from ptme_gym import Integer, Problem, load_agent, make_agent
from ptme_gym.cli import campaign
from ptme_gym.core.errors import UsageError

GEARS = Problem(None, {"gear": Integer(1, 2)}, {"load": Integer(1, 2)})
HABITS = ("one log", "a file a round", "one name for each round")


@dataclass
class Measurement:
    setting: tuple[int, int]
    result: int | None = None
    told: int | None = None


class Lab:
    """People who know which measurement each row is, though their sheets do not say."""

    def __init__(self, seed, habit):
        self.random, self.habit = random.Random(seed), habit
        self.shows_blanks = self.random.random() < 0.5
        self.files, self.measurements, self.n_refusals = {}, [], 0
        Path("rig.ptme").unlink(missing_ok=True)
        make_agent("random", GEARS, seed=seed)._write(Path("rig.ptme"))

    def ask(self, name):
        with redirect_stdout(text := io.StringIO()):
            campaign.ask(Path("rig.ptme"), self.random.randint(1, 5), None)
        rows = csv.DictReader(io.StringIO(text.getvalue()))
        rows = [Measurement((int(row["load"]), int(row["gear"]))) for row in rows]
        self.measurements += rows
        if self.habit == "a file a round":
            name = f"{len(self.measurements)}.csv"
        self.files[name] = self.files.get(name, []) * (self.habit == "one log") + rows

    def fill_in(self, name):
        for row in self.files[name]:
            if row.result is None and self.random.random() < 0.7:
                row.result = self.random.randint(0, 1)

    def append(self, name):
        """Only in one log: the manual wants equal results that nobody asked for in one file."""
        if self.habit == "one log":
            gear, load, result = (self.random.randint(1, 2) for _ in range(3))
            self.measurements.append(Measurement((load, gear), result - 1))
            self.files[name].append(self.measurements[-1])

    def sort(self, name):
        self.random.shuffle(self.files[name])

    def rename(self, name):
        self.files[f"x{name}"] = self.files.pop(name)

    def mend(self, name):
        self.tell(name)
        if rows := [row for row in self.files[name] if row.told is not None]:
            row = self.random.choice(rows)
            row.result = 1 - row.result
            self.tell(name, correct=True)

    def tell(self, name, correct=False):
        """The record gets each measurement once, if need be by a flag that the refusal names."""
        rows = [row for row in self.files[name] if row.result is not None or self.shows_blanks]
        if not rows:
            return
        cells = [[*row.setting, row.result] for row in rows]
        with open(name, "w", newline="") as file:
            csv.writer(file).writerows([["load", "gear", "fitness"], *cells])
        for row in rows:
            row.told = row.result
        truth = Counter(
            (*row.setting, row.told) for row in self.measurements if row.told is not None
        )
        before = Path("rig.ptme").read_bytes()
        try:
            assert told(name, correct=correct) == truth
        except UsageError as error:
            assert "also answers an open proposal" in str(error)
            assert Path("rig.ptme").read_bytes() == before
            self.n_refusals += 1
            with suppress(UsageError):
                if told(name, correct=True) == truth:
                    return
            Path("rig.ptme").write_bytes(before)
            assert told(name, replicates=True) == truth


def told(name, correct=False, replicates=False):
    campaign.tell(Path("rig.ptme"), Path(name), correct=correct, replicates=replicates)
    record = load_agent("rig.ptme").evaluations
    return Counter(zip(record.tasks[:, 0], record.solutions[:, 0], record.fitness, strict=True))


def work(seed, habit, n_deeds=20):
    lab = Lab(seed, habit)
    lab.ask("results.csv")
    deeds = [lab.ask, lab.fill_in, lab.tell] * 3 + [lab.append, lab.sort, lab.rename, lab.mend]
    for deed in lab.random.choices(deeds, k=n_deeds):
        deed(lab.random.choice(list(lab.files)))
    return lab


@pytest.mark.filterwarnings("ignore:.*count as replicates")
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("seed", range(3))
def test_each_measurement_counts_once_or_the_file_is_refused(seed, habit):
    work(seed, habit)
