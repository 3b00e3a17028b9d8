"""A real Dask scheduler that has no workers, or dies."""

import ctypes
import gc
import logging
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ptme_gym import PTME, compare, make_agent
from ptme_gym.evaluation import remote
from ptme_gym.evaluation.remote import Remote

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@pytest.mark.usefixtures("no_pictures")
def test_a_dask_client_is_an_executor(line, same_evaluations):
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, **LOCAL}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        agent = PTME(line(), seed=0, executor=client).learn(40)
        results = compare(line(), ["random"], seeds=1, budget=20, executor=client, quiet=True)
    same_evaluations(agent, PTME(line(), seed=0).learn(40))
    assert len(results) == 1


def test_an_executor_that_was_shut_down_is_one_clear_error(line):
    (executor := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(ConnectionError, match="Lost the executor"):
        PTME(line(), executor=executor).learn(1)


@pytest.mark.parametrize("command", ["train", "compare"])
def test_an_empty_cluster_is_reported_and_so_is_its_death(command, wait_until):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    server = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host=127.0.0.1"]
    server += [f"--port={port}", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    ptme = [sys.executable, "-m", "ptme_gym", command, "PTMEArm-v0", "--budget=100", "--out=out"]
    ptme += [
        f"--cluster=tcp://127.0.0.1:{port}",
        "--agents=ptme" if command == "compare" else "--quiet",
    ]
    started = [subprocess.Popen([*server, "--scheduler-file=up"], stderr=subprocess.DEVNULL)]
    try:
        wait_until(Path("up").exists)
        with open("errors", "w") as errors:
            started.append(subprocess.Popen(ptme, stderr=errors))
        wait_until(lambda: "has no workers" in Path("errors").read_text())
        started[0].kill()
        assert started[1].wait(120) == 1
    finally:
        for process in started:
            process.kill()
            process.wait()
    _, lost = filter(None, Path("errors").read_text().splitlines())
    assert lost.startswith("ptme: Lost the Dask scheduler") and not list(Path().rglob("failure.*"))


def test_a_result_counts_if_its_worker_dies_just_after_sending_it(
    line, same_evaluations, monkeypatch, wait_until
):
    status = distributed.Future.status.fget
    lost = property(lambda future: status(future).replace("finished", "lost"))
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, **LOCAL}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        monkeypatch.setattr(distributed.Future, "status", lost)
        agent = PTME(line(), seed=0, executor=client).learn(40)
        # Dask would repeat a finished call that is still referred to, if its worker died.
        gc.disable()
        try:
            monkeypatch.setattr(distributed.Future, "status", property(status))
            before = set(client.futures)
            agent.learn(10)
            wait_until(lambda: set(client.futures) <= before, 20)
        finally:
            gc.enable()
    same_evaluations(agent, PTME(line(), seed=0).learn(50))


def test_a_call_that_is_given_up_leaves_the_cluster(wait_until):
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **LOCAL) as cluster,
        distributed.Client(cluster) as client,
    ):
        future = Remote(client).submit(abs, -1)
        wait_until(lambda: cluster.scheduler.tasks)
        assert future.cancel()
        wait_until(lambda: not cluster.scheduler.tasks, 20)


@pytest.mark.skipif(os.name != "posix", reason="it suspends a process")
@pytest.mark.filterwarnings("ignore:.*evaluations failed")
def test_a_crash_a_stuck_call_and_a_frozen_worker_harm_no_other_evaluation(line, monkeypatch):
    sound = make_agent("random", line(), seed=0).learn(8).evaluations.solutions[:, 0]

    def misbehave(value, x, t):
        if x[0] == sound[0]:
            os._exit(1)
        if x[0] == sound[3]:
            ctypes.PyDLL(None).sleep(600)
        return value

    monkeypatch.setattr(remote, "_SILENT_SECONDS", 3.0)
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL, **LOCAL}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        os.kill(frozen := min(client.run(os.getpid).values()), signal.SIGSTOP)
        try:
            options = {"executor": client, "timeout": 1, "on_error": "skip"}
            agent = make_agent("random", line(misbehave), seed=0, **options).learn(8)
        finally:
            os.kill(frozen, signal.SIGCONT)
    reasons = {row: why for row, why in enumerate(agent.evaluations.reasons) if why}
    assert reasons == {0: "killed its worker process", 3: "ran past the timeout of 1 s"}
