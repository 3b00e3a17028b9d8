"""Interrupts, kills and clusters, with real processes."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

from ptme_gym import PTME, UsageError, compare, load_agent, make_agent, train
from ptme_gym.harness.lookup import find_problem

pytestmark = pytest.mark.usefixtures("no_pictures", "brief_training")
SOURCE = """
import os, time
from ptme_gym import Problem

def fitness(x, t):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return -abs(x[0] - t[0])

problem = Problem(fitness, [(0, 1)], [(0, 1)], fitness_bounds=(-1, 0), n_test_tasks=20)
"""


@pytest.fixture
def start():
    Path("slow.py").write_text(SOURCE)
    started = []

    def start(*arguments):
        command = [sys.executable, "-m", "ptme_gym", *arguments, "--budget", "1000", "--out", "out"]
        env = {**os.environ, "PAUSE": "0.004"}
        started.append(subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()


def logged(read_log, folder):
    logs = [read_log(path) for path in Path(folder).glob("events.*")]
    tag = "rollout/ep_rew_mean"
    return sorted(e.step for log in logs if tag in log.Tags()["scalars"] for e in log.Scalars(tag))


@pytest.mark.parametrize(
    ("stop", "code", "agent"),
    [(signal.SIGINT, 130, "ptes"), (signal.SIGTERM, 143, "ppo"), (signal.SIGKILL, -9, "ptme")],
)
def test_train_resumes(stop, code, agent, start, wait_until, read_log, same_evaluations):
    often = ["--checkpoint-seconds", "1"] * (stop == signal.SIGKILL)
    process = start("train", "slow.py:problem", "--agent", agent, *often)
    wait_until(lambda: Path("out/agent.ptme").exists() or not often)
    before = len(logged(read_log, "out"))
    wait_until(lambda: len(logged(read_log, "out")) > before + 3)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1] and process.returncode == code
    assert 0 < len(load_agent("out/agent.ptme").evaluations) < 1_000

    resumed = train("slow.py:problem", agent, budget=1_000, out="out", quiet=True)
    same_evaluations(
        resumed, make_agent(agent, find_problem("slow.py:problem"), seed=0).learn(1_000)
    )
    assert logged(read_log, "out") == list(range(10, 1_001, 10))


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_study_resumes(stop, start, wait_until, read_log, same_evaluations):
    process = start("compare", "slow.py:problem", "--agents", "ptme", "--seeds", "1")
    wait_until(lambda: any(len(logged(read_log, run)) > 3 for run in Path().glob("out/*/*/seed-0")))
    process.send_signal(stop)
    process.wait()
    (run,) = Path().glob("out/*/*/seed-0")
    assert (run / "agent.ptme").exists() or stop == signal.SIGKILL

    results = compare("slow.py:problem", ["ptme"], seeds=1, budget=1_000, out="out", quiet=True)
    assert len(results) == 1 and logged(read_log, run) == list(range(10, 1_001, 10))
    undisturbed = PTME(find_problem("slow.py:problem"), seed=0).learn(1_000)
    same_evaluations(load_agent(run / "agent.ptme"), undisturbed)


def test_two_processes_cannot_write_one_run(start, wait_until):
    process = start("train", "slow.py:problem")
    wait_until(Path("out/run.json").exists)
    process.send_signal(signal.SIGSTOP)
    with pytest.raises(UsageError, match="Another process"):
        train("slow.py:problem", budget=1_000, out="out")


@pytest.mark.parametrize("name", ["ptme", "ppo"])
def test_ctrl_c_in_python_leaves_an_agent_that_goes_on(name, line, same_evaluations):
    calls = []

    def interrupt_once(value, *_):
        calls.append(value)
        if len(calls) == 333:
            signal.raise_signal(signal.SIGINT)
        return value

    agent = make_agent(name, line(interrupt_once), seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(600)
    agent.learn(600 - len(agent.evaluations))
    same_evaluations(agent, make_agent(name, line(), seed=0).learn(600))


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers whose working folder is not ours."""
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "n_workers": 0}
    (elsewhere := tmp_path / "elsewhere").mkdir()
    with distributed.LocalCluster(**options) as scheduler, distributed.Client(scheduler) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        command += ["--nthreads=1", "--no-nanny", "--host=127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address=127.0.0.1:0"]
        env = {**os.environ, "PAUSE": "0.004"}
        workers = [subprocess.Popen(command, cwd=elsewhere, env=env) for _ in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            yield client, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.parametrize("command", ["train", "compare"])
def test_a_cluster_survives_losing_a_worker(command, cluster, ptme, read_log, same_evaluations):
    client, workers = cluster
    Path("slow.py").write_text(SOURCE)

    def kill_one_in_mid_run():
        deadline = time.monotonic() + 120
        while not list(Path("out").rglob("agent.ptme")) and time.monotonic() < deadline:
            time.sleep(0.02)
        workers[0].kill()

    killer = threading.Thread(target=kill_one_in_mid_run)
    killer.start()
    own = ["--agent", "ptme"] if command == "train" else ["--agents", "ptme", "--seeds", 2]
    shared = ["--budget", 1_000, "--out", "out", "--checkpoint-seconds", 0.5]
    code, _, errors = ptme(
        command, "slow.py:problem", *own, *shared, "--cluster", client.scheduler.address
    )
    killer.join()
    assert code == 0, errors
    files = sorted(Path("out").rglob("agent.ptme"))
    assert len(files) == (1 if command == "train" else 2) and not os.listdir("elsewhere")
    for seed, file in enumerate(files):
        local = PTME(find_problem("slow.py:problem"), seed=seed).learn(1_000)
        same_evaluations(load_agent(file), local)
        assert logged(read_log, file.parent) == list(range(10, 1_001, 10))
