"""Edits are noticed wherever they are held, and nothing else is."""

import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym import episodic_problem
from ptme_gym.harness.fingerprint import Watch, definition, fingerprint, is_edited
from ptme_gym.problem.foreign import as_problem

IMPORTS = """
import argparse, collections, dataclasses, enum, functools, io, itertools, logging, os, random
import tempfile, threading, types, uuid, numpy as np, pandas as pd, torch
from scipy import interpolate, stats
"""
HELD = [
    "helper = 7",
    "helper = lambda x, offset=7: x + offset",
    "helper = lambda x, *, offset=7: x + offset",
    "helper = (lambda gain: lambda x: gain * x)(7)",
    "helper = lambda xs: sum(x * 7 for x in xs)",
    "helper = lambda x: x in {'a', '7'}",
    "helper = np.vectorize(lambda x: 7 * x)",
    "helper = functools.cache(lambda x: 7 * x)",
    "helper = functools.partial(print, 7, file=io.StringIO())",
    "helper = interpolate.CubicSpline([0, 1, 2], [0, 7, 1])",
    "helper = stats.norm(7).pdf",
    "helper = np.zeros(300_001); helper[123_457] = 7",
    "helper = [*range(1_000), 7]",
    "helper = {(1, 2): {'wing span': 7}}",
    "helper = pd.DataFrame({'a': [1, 7], 'b': ['x', 'y']})",
    "helper = torch.nn.Linear(1, 1, bias=False); helper.weight.data[:] = 7",
    "helper = '/data/case7/mesh.stl'",
    "helper = types.SimpleNamespace(mode='7', names={'a', 'b', 'c'})",
    "helper = collections.namedtuple('Gains', 'p i')(7, 1)",
    "helper = enum.Enum('Mode', {'fine': 7}).fine",
    "@dataclasses.dataclass\nclass Plant:\n gain: int = 7\nhelper = Plant()",
    "class Slotted:\n __slots__ = ('gain', 'lock')\n"
    "helper = Slotted(); helper.gain, helper.lock = 7, threading.Lock()",
    "class Lazy:\n @property\n def gain(self): return 7\nhelper = Lazy()",
    "class Base:\n @staticmethod\n def gain(): return 7\nclass helper(Base): pass",
    "plant = types.ModuleType('plant'); plant.GAIN = 7; helper = lambda: plant.GAIN",
    "args = argparse.Namespace(gain=7); helper = lambda: vars(args)",
    "a, b = [1], [2]; helper = [a, b, (a, b)[7 % 2]]",
]
#: Programs in which a 7 may become an 8, and the fitness stays what it was.
UNCHANGED = [
    "other = 7; helper = lambda x: x.other",
    "def helper():\n 'Seven is 7.'\n return 1  # 7",
    "helper = np.random.default_rng(), random.Random(), torch.Generator(), uuid.uuid4()",
    "helper = tempfile.TemporaryDirectory(dir='.'), os.path.join(tempfile.mktemp(), 'deck')",
    "helper = logging.getLogger('plant'), (x for x in range(7)), threading.Lock()",
    "helper = functools.cache(abs); helper(7)",
    "args = argparse.Namespace(gain=1, budget=7); helper = lambda: args.gain",
    "config = {'gain': 1, 'budget': 7}; helper = lambda: config['gain']",
]
#: Each keeps something from call to call, beside a 7.
STATEFUL = [
    "n = 0\ndef cost():\n global n; n += 1; return 7",
    "calls = []; GAIN = 7\ndef cost(): calls.append(GAIN)",
    "count = itertools.count(); GAIN = 7\ndef cost(): return next(count) * GAIN",
    "cache = {}; GAIN = 7\ndef cost(): cache[uuid.uuid4().hex] = GAIN",
    "config = {'gain': 7, 'calls': 0}\ndef cost(): config['calls'] += 1; return dict(config)",
    "config = {'gain': 7}\ndef cost(): config.update(x=random.random())",
    "class Sim:\n def __call__(self): self.last = [random.random()]\ncost = Sim(); cost.gain = 7",
    "a, b, GAIN = [1], [1], 7\ndef cost():\n global b; b = a; return b, GAIN",
    "table = [[7]]; sim = None\ndef make(): return {'table': table}\n"
    "def cost():\n global sim; sim = sim or make()",
]


def cost_of(source):
    names = {"__name__": "notebook"}
    exec(f"{IMPORTS}def cost(x, t):\n    return helper\n{source}", names)
    return names["cost"]


@pytest.mark.parametrize("source", HELD)
def test_an_edit_is_noticed_wherever_it_is_held(source):
    stored = fingerprint(cost_of(source))
    assert not is_edited(cost_of(f"\n\n{source}"), stored)
    assert is_edited(cost_of(source.replace("7", "8")), stored)


@pytest.mark.parametrize("source", UNCHANGED)
def test_what_does_not_define_the_fitness_is_no_edit(source):
    assert not is_edited(cost_of(source.replace("7", "8")), fingerprint(cost_of(source)))


@pytest.mark.parametrize("source", STATEFUL)
def test_state_is_no_edit_and_hides_none(source):
    cost = cost_of(source)
    first, watch = fingerprint(cost), Watch(cost)
    cost()
    stored = json.loads(json.dumps(fingerprint(cost, first, watch.state())))
    cost()
    assert not is_edited(cost, stored) and not is_edited(cost_of(source), stored)
    assert is_edited(cost_of(source.replace("7", "8")), stored)


def test_a_moved_project_is_the_same_in_a_new_process(python, monkeypatch):
    Path("a").mkdir()
    Path("a/late.py").write_text("GAIN = 7")
    Path("a/main.py").write_text(
        "import pathlib\n"
        "from ptme_gym.harness.fingerprint import fingerprint\n"
        "DATA, NAMES = pathlib.Path(__file__).absolute().parent / 'data', set('abcdefg')\n"
        "def cost(x, t):\n    import late\n    return late.GAIN, DATA, NAMES\n"
        "print(fingerprint(cost))\n"
        "DATA.with_name('late.py').write_text('GAIN = 8')\n"
        "print(fingerprint(cost))\n"
    )
    shutil.copytree("a", "deeper/b")
    monkeypatch.setenv("PYTHONHASHSEED", "random")
    before, after = python("a/main.py").splitlines()
    assert python("deeper/b/main.py").splitlines() == [before, after] and before != after


def test_the_class_behind_an_environment_s_id_counts(monkeypatch):
    def problem(gain):
        class Dial(gym.Env):
            observation_space = action_space = gym.spaces.Box(-1, 1, (1,))
            load = 1.0

            def reset(self, seed=None, options=None):
                return np.zeros(1, np.float32), {}

            def step(self, action):
                return np.zeros(1, np.float32), gain, True, False, {}

        monkeypatch.setitem(sys.modules, "dials", type(sys)("dials"))
        sys.modules["dials"].Dial = Dial
        return definition(episodic_problem("Dial-v0", {"load": (0, 1)}, check_env=False))

    monkeypatch.setitem(
        gym.registry, "Dial-v0", gym.envs.registration.EnvSpec("Dial-v0", "dials:Dial")
    )
    stored = fingerprint(problem(7.0))
    assert not is_edited(problem(7.0), stored) and is_edited(problem(8.0), stored)


@pytest.mark.parametrize("env", ["PTMEArm-v0", "PTMEMotor-v0", "PTMECartPole-v0", "PTMENoisy-v0"])
def test_a_built_in_problem_is_the_same_after_it_has_run(env):
    problem = as_problem(env)
    stored = fingerprint(definition(problem))
    problem.fitness(problem.solution_bounds.low, problem.task_bounds.high)
    problem.n_test_tasks = 3
    assert not is_edited(definition(problem), stored)
    assert not is_edited(definition(as_problem(env)), stored)
