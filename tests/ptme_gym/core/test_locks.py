"""One writer, on a file system without flock."""

import errno
import os
import platform
import subprocess
import sys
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


@pytest.mark.parametrize("node", [platform.node(), "another node"])
def test_a_living_holder_keeps_others_out_and_the_message_names_the_file(node, monkeypatch):
    with locks.exclusive(Path(".lock"), "run"):
        monkeypatch.setattr(platform, "node", lambda: node)
        with (
            pytest.raises(UsageError, match=r"\.lock\.lease"),
            locks.exclusive(Path(".lock"), "run"),
        ):
            pass
        assert Path(".lock.lease").exists()


@pytest.mark.parametrize("node", [platform.node(), "another node"])
def test_a_killed_holder_s_lease_is_taken_over(node, monkeypatch):
    monkeypatch.setattr(locks, "_DEAD_SECONDS", 0.2)
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        Path(".lock.lease").write_text(f"{node}\n{dead.pid}\n")
    with locks.exclusive(Path(".lock"), "run"):
        assert f"\n{os.getpid()}\n" in Path(".lock.lease").read_text()
