"""One writer, on a file system without flock."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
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
    monkeypatch.setattr(locks, "_LEASE_SECONDS", 1.0)
    monkeypatch.setattr(locks, "_GRACE_SECONDS", 0.1)


def test_a_run_works_and_leaves_no_lease(line):
    PTME(line()).learn(10, checkpoint="agent.ptme")
    assert len(load_agent("agent.ptme").evaluations) == 10 and not list(Path().glob(".*lease"))


@pytest.mark.parametrize("_no_flock", [errno.ENOLCK], indirect=True)
def test_a_living_holder_keeps_others_out_until_it_is_done():
    with ExitStack() as first:
        first.enter_context(locks.exclusive(Path(".lock"), "run"))
        with ThreadPoolExecutor(1) as other:

            def take(wait=None):
                with locks.exclusive(Path(".lock"), "run", wait):
                    return "taken"

            with pytest.raises(UsageError, match=r"\.lock\.lease"):
                other.submit(take).result()
            patient = other.submit(take, 60)
            first.close()
            assert patient.result() == "taken"


@pytest.mark.parametrize("_no_flock", [errno.ENOLCK], indirect=True)
@pytest.mark.parametrize("holder", ["killed", "of the last release"])
def test_a_dead_holder_s_lease_is_taken_over(holder):
    if holder == "killed":
        code = "import filelock, os; (lease := filelock.SoftFileLease('.lock.lease', "
        code += "lease_duration=1)).acquire(); os._exit(0)"
        subprocess.run([sys.executable, "-c", code], check=True)
    else:
        Path(".lock.lease").write_text("host\n1\nstale\nanother boot\n1\n")
    before = Path(".lock.lease").read_text()
    with locks.exclusive(Path(".lock"), "run", wait=10):
        assert Path(".lock.lease").read_text() != before
