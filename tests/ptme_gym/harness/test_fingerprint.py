"""Edits are noticed behind any library's wrapper, and nothing else is."""

import json
from pathlib import Path

import pytest

from ptme_gym import Problem, train
from ptme_gym.harness.fingerprint import changed_parts, fingerprint

BOX = [(0, 1)]
HELD = [
    "helper = np.vectorize(lambda x: 7 * x)",
    "helper = functools.cache(lambda x: 7 * x)",
    "helper = functools.partial(round, ndigits=7)",
    "helper = interpolate.CubicSpline([0, 1, 2], [0, 7, 1])",
    "helper = stats.norm(7.0).pdf",
    "helper = types.SimpleNamespace(mode='7', names={'a', 'b', 'c'})",
    "helper = collections.namedtuple('Gains', 'p i')(7, 1)",
    "class Slotted:\n __slots__ = ('gain', 'lock')\n"
    "helper = Slotted(); helper.gain, helper.lock = 7, threading.Lock()",
    "class Lazy:\n @property\n def gain(self): return 7\nhelper = Lazy()",
]
PROGRAM = """
import collections, functools, threading, types, uuid, numpy as np
from scipy import interpolate, stats
run_id = uuid.uuid4()
{}
def cost(x, t):
    return run_id and helper
"""


def of(source):
    exec(PROGRAM.format(source), names := {"__name__": "notebook"})
    return fingerprint(Problem(names["cost"], BOX, BOX))


@pytest.mark.parametrize("source", HELD)
def test_an_edit_is_noticed_wherever_it_is_held(source):
    assert not changed_parts(of(source), of(source))
    assert changed_parts(of(source), of(source.replace("7", "8")))


def test_what_a_cache_holds_is_no_edit():
    assert not changed_parts(*(of(f"{HELD[1]}; helper({x})") for x in (1.0, 2.0)))


@pytest.mark.filterwarnings("error")
def test_the_fingerprint_of_an_earlier_release_raises_no_alarm():
    gain = 2
    problem = Problem(lambda x, t: gain * x[0], BOX, BOX, n_test_tasks=0)
    train(problem, "random", budget=5, out="run", quiet=True)
    stored = json.loads(Path("run/run.json").read_text())
    stored["fingerprint"] = {"fitness (cpython-311)": "0" * 12, "fitness.gain": "0" * 12}
    Path("run/run.json").write_text(json.dumps(stored))
    assert len(train(problem, "random", budget=9, out="run", quiet=True).evaluations) == 9
