import gc
import os
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_limits

from ptme_gym import Problem
from ptme_gym.agents.ptbo import teacher
from ptme_gym.cli import main
from ptme_gym.plots.style import RC
from ptme_gym.policy import fitting

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

#: Past the trainer's warm-up, so that a brief training takes every path of a full one.
BRIEF_STEPS = 60
SLOW_FIXTURES = {"study", "agents", "door"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker makes a module's slow fixture, and runs all tests that use it."""
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))


def pytest_collection_finish():
    """All libraries are imported by now, and the garbage collector need not search them again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _environment(tmp_path_factory):
    os.environ["PTME_GYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MPLBACKEND"] = "agg"
    os.environ["OMP_NUM_THREADS"] = "1"
    # Other tests keep the other cores busy, so a second worker would only add its imports.
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"
    # Tests start over a hundred processes, which should not each compile the source again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    # A shell's background job ignores Ctrl-C, and so would the processes that tests start.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="module", autouse=True)
def _own_problems():
    """Forget a module's problems, or every later study's workers would load them, and torch too."""
    before = set(gym.registry)
    yield
    for name in gym.registry.keys() - before:
        if callable(gym.registry[name].kwargs.get("problem")):
            del gym.registry[name]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _quick_pdfs(monkeypatch):
    """Embedding TrueType fonts is half a report's time. A module's study is made with them."""
    monkeypatch.setitem(RC, "pdf.fonttype", 3)


@pytest.fixture
def no_pictures(monkeypatch):
    """For a test of runs that never looks at their report's pictures, which take seconds."""
    monkeypatch.setattr("ptme_gym.report.html._image", lambda *_: "")


@pytest.fixture
def brief_training(monkeypatch):
    """For a test that needs a network, but not a good one. Other processes train in full."""
    train = fitting._train

    def briefly(inputs, targets, loss, rng, steps, *settings):
        return train(inputs, targets, loss, rng, min(steps, BRIEF_STEPS), *settings)

    monkeypatch.setattr(fitting, "_train", briefly)


@pytest.fixture
def quick_fits(monkeypatch):
    """For a test that needs a policy from PT-BO's models, but not their best."""
    monkeypatch.setattr(teacher, "_STEPS", (200, 200))
    monkeypatch.setattr(teacher, "_SOLVED", (64, 64))
    monkeypatch.setattr(teacher, "_CORRECTED", (256, 256))


@pytest.fixture(scope="session")
def line():
    """Makes a problem whose best solution is 2 * task, with fitness 0. `wrap` alters its values."""

    def make(wrap=lambda value, solution, task: value, **options):
        def fitness(solution, task):
            return wrap(-abs(solution[..., 0] - 2 * task[..., 0]), solution, task)

        options = {"n_test_tasks": 64, "name": "line", **options}
        return Problem(fitness, {"x": (0, 10)}, {"t": (1, 4)}, **options)

    return make


@pytest.fixture(scope="session")
def same_evaluations():
    def check(first, second):
        for name in ("tasks", "solutions", "fitness"):
            np.testing.assert_array_equal(
                getattr(first.evaluations, name), getattr(second.evaluations, name)
            )

    return check


@pytest.fixture(scope="session")
def python():
    """Runs Python in a new process and returns what it printed."""

    def run(*arguments):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture
def ptme(capsys):
    """Runs the command, and returns its exit code, output and errors."""

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def read_log():
    def read(folder):
        return EventAccumulator(str(folder), purge_orphaned_data=False).Reload()

    return read


@pytest.fixture(scope="session")
def wait_until():
    def wait(condition, seconds=120):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.02)

    return wait
