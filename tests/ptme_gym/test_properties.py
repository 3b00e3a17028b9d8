"""What must hold for any box, any order of calls and any damage to a file."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ptme_gym import Choice, Integer, Levels, Log, Problem, UsageError, load_agent, make_agent
from ptme_gym.spaces.bounds import Bounds

NUMBERS, SIZES = st.floats(-1e9, 1e9), st.floats(1e-3, 1e6)
LABELS = st.text(min_size=1, max_size=5).filter(lambda text: text.isprintable() and text.strip())
SIDES = st.one_of(
    st.builds(lambda low, size: (low, low + size), NUMBERS, SIZES),
    st.builds(lambda value: (value, value), NUMBERS),
    st.builds(lambda low, size: Log(low, low * (1 + size)), st.floats(1e-9, 1e3), SIZES),
    st.builds(lambda low, size: Integer(low, low + size), st.integers(-99, 99), st.integers(0, 9)),
    st.builds(
        Levels, st.lists(st.integers(-999, 999).map(lambda n: n / 8), min_size=1, unique=True)
    ),
    st.builds(
        Choice, st.lists(LABELS | st.integers(), min_size=1, unique_by=lambda x: str(x).strip())
    ),
)


@settings(max_examples=150)
@given(st.lists(SIDES, min_size=1, max_size=5), st.integers(0, 99))
def test_points_go_there_and_back(sides, seed):
    box = Bounds("task", sides)
    points = box.from_unit(np.random.default_rng(seed).uniform(-0.2, 1.2, (8, box.dim)))
    assert not box.outside(points).any()
    stored = Bounds("task", json.loads(json.dumps(box.as_dict())))
    for back in (
        stored.from_unit(box.to_unit(points)),
        box.from_codes(box.to_codes(points)),
        box.from_fractions(box.fractions(points)),
        box.rows(box.named(points))[0],
        [box.one(box.named(point)) for point in points],
    ):
        assert (np.abs(back - points) <= 1e-9 * (box.width + np.abs(points))).all()


RIG = Problem(
    None,
    {"x": (0, 1), "mode": Choice("a", "b")},
    {"t": (0, 1)},
    objective="gain",
    constraints={"load": (None, 0.7)},
)
CALLS = st.lists(st.tuples(st.sampled_from(["ask", "tell", "load"]), st.integers(1, 9)), max_size=9)


# Here auto runs the search of ptbo, and so stands for both.
@pytest.mark.parametrize("name", ["ptme", "cmaes", "ccmaes", "ptes", "auto", "table"])
@settings(max_examples=8)
@given(calls=CALLS)
def test_saving_and_loading_between_any_calls_changes_nothing(name, calls, tmp_path_factory):
    path, ends = tmp_path_factory.mktemp("rig") / "rig.ptme", []
    for reloads in (False, True):
        agent, rng, waiting, told = make_agent(name, RIG, seed=0), np.random.default_rng(0), [], 0
        for call, n in [("ask", 9), *calls]:
            if call == "ask":
                waiting += zip(*agent.ask(n), strict=True)
            elif call == "tell" and waiting:
                rows = [waiting.pop(rng.integers(len(waiting))) for _ in waiting[:n]]
                tasks, solutions = map(np.array, zip(*rows, strict=True))
                agent.tell(tasks, solutions, {"gain": solutions.sum(1), "load": solutions[:, 0]})
                told += len(rows)
            elif call == "load" and reloads:
                agent._write(path)  # save() without the time for a policy
                agent = load_agent(path)
        assert len(agent.evaluations) == told
        ends.append(np.hstack(agent.ask(3)))
    np.testing.assert_array_equal(*ends)


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    path, agent = tmp_path_factory.mktemp("whole") / "rig.ptme", make_agent("ptme", RIG, seed=0)
    tasks, solutions = agent.ask(9)
    agent.tell(tasks, solutions, {"gain": solutions[:, 0], "load": tasks[:, 0]})
    agent.save(path)
    with zipfile.ZipFile(path) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    return content.copy  # a function, which hypothesis does not print


@settings(max_examples=150)
@given(data=st.data())
def test_a_file_with_a_wrong_entry_opens_or_is_refused(members, data):
    node = header = json.loads(members()["header.json"])
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (isinstance(node[key], dict | list) and node[key] and data.draw(st.integers(0, 3))):
            break
        node = node[key]
    node[key] = data.draw(st.sampled_from([None, "", "x", -1, 1e99, [], {}, {"$array": "0.npy"}]))
    with zipfile.ZipFile("damaged.ptme", "w") as archive:
        for name, content in (members() | {"header.json": json.dumps(header)}).items():
            archive.writestr(name, content)
    with suppress(UsageError):
        agent = load_agent(Path("damaged.ptme"))
        assert len(agent.evaluations) == 9 and not np.isnan(agent.solve([0.5])).any()
