"""A worker process obeys its parent through a pipe, which every system has."""

import signal
import sys
import time
from concurrent.futures import BrokenExecutor
from pathlib import Path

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
