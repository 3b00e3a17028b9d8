"""One writer, on a file system without flock."""

import errno
import os
import platform
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from ptme_gym import PTME, UsageError, load_agent
from ptme_gym.core import locks

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(params=[errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS], autouse=True)
def _no_flock(request, monkeypatch):
    def flock(*arguments):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "_BEAT_SECONDS", 0.02)
    monkeypatch.setattr(locks, "_GRACE_SECONDS", 0.1)


def test_a_run_works_and_leaves_no_lease(line):
    PTME(line()).learn(10, checkpoint="agent.ptme")
    assert len(load_agent("agent.ptme").evaluations) == 10 and not list(Path().glob(".*lease"))


@pytest.mark.parametrize("same_machine", [True, False])
def test_a_living_holder_keeps_others_out_and_the_message_names_the_file(same_machine, monkeypatch):
    with locks.exclusive(Path(".lock"), "run"):
        if not same_machine:
            monkeypatch.setattr(locks, "_process_table", lambda: "another boot")
        with (
            pytest.raises(UsageError, match=r"\.lock\.lease"),
            locks.exclusive(Path(".lock"), "run"),
        ):
            pass
        assert Path(".lock.lease").exists()


@pytest.mark.parametrize("known", ["", "another boot\n1\n", f"{locks._process_table()}\n1\n"])
def test_a_killed_holder_s_lease_is_taken_over_though_its_process_id_is_in_use(known, monkeypatch):
    monkeypatch.setattr(locks, "_DEAD_SECONDS", 0.2)
    Path(".lock.lease").write_text(f"{platform.node()}\n{os.getpid()}\nstale\n{known}")
    with locks.exclusive(Path(".lock"), "run"):
        assert "stale" not in Path(".lock.lease").read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells processes apart")
def test_a_suspended_holder_keeps_its_lease(monkeypatch):
    monkeypatch.setattr(locks, "_DEAD_SECONDS", 0.0)
    with locks.exclusive(Path(".lock"), "run"):
        lease = Path(".lock.lease").read_bytes()
    Path(".lock.lease").write_bytes(lease)
    with pytest.raises(UsageError, match="Another process"), locks.exclusive(Path(".lock"), "run"):
        pass


def test_a_patient_writer_gets_its_turn():
    with ExitStack() as first:
        first.enter_context(locks.exclusive(Path(".lock"), "run"))
        held = Path(".lock.lease").read_text().split("\n")[2]
        (timer := threading.Timer(0.3, first.close)).start()
        with locks.exclusive(Path(".lock"), "run", wait=60):
            assert held not in Path(".lock.lease").read_text()
        timer.join()
