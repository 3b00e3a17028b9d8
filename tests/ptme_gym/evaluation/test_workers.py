"""A worker process obeys its parent through a pipe, which every system has."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor
from pathlib import Path

import pytest

from ptme_gym import Problem, make_agent
from ptme_gym.evaluation.workers import Worker


def test_a_busy_worker_hears_sigterm_and_ends_when_its_parent_s_pipe_breaks(wait_until):
    def wait_for_sigterm(ready):
        signal.signal(signal.SIGTERM, lambda *_: sys.exit("heard"))
        ready.touch()
        time.sleep(600)

    worker, ready = Worker(), Path("ready").absolute()
    try:
        busy = worker.submit(wait_for_sigterm, ready)
        wait_until(ready.exists)
        worker.terminate()
        assert str(busy.exception(120)) == "heard"
        busy = worker.submit(time.sleep, 600)
        worker._orders.close()  # as the parent's death does
        assert isinstance(busy.exception(120), BrokenExecutor)
    finally:
        worker.close(kill=True)


@pytest.mark.skipif(os.name != "posix", reason="it uses a shell")
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
def test_a_solver_has_the_user_s_threads_and_dies_with_its_evaluation(monkeypatch, wait_until):
    psutil = pytest.importorskip("psutil")

    def fitness(x, t):
        subprocess.run("sleep 600 & echo $! $OMP_NUM_THREADS $MKL_NUM_THREADS > seen", shell=True)
        time.sleep(600)

    def is_gone(pid):
        return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE

    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    options = {"timeout": 1, "workers": 2, "on_error": "skip"}
    agent = make_agent("random", Problem(fitness, [(0, 1)], [(0, 1)]), **options).learn(1)
    pid, *threads = Path("seen").read_text().split()
    assert threads == ["3", "3"] and "timeout" in agent.evaluations.reasons[0]
    wait_until(lambda: is_gone(int(pid)), 20)


@pytest.mark.skipif(os.name != "posix", reason="Windows gives an orphan no new parent")
def test_a_worker_that_was_told_to_retire_does_not_outlive_its_parent():
    """The worker has the parent's output too, so reading that ends only when both have."""
    program = """
import os
from ptme_gym.evaluation import workers

worker = workers.Worker()
print(worker.submit(abs, -7).result(), flush=True)
worker._orders.send_bytes(workers._RETIRE)
worker.submit(__import__("time").sleep, 0.5).result()
os._exit(0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert done.stdout.split() == [b"7"]
