"""Kill a study with SIGKILL at 20 random moments, resume it each time, and compare its scores.

python benchmarks/kill_and_resume.py [AGENT...]
"""

import csv
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

KILLS = 20
AGENTS = " ".join(sys.argv[1:]) or "ptes ptme cmaes ppo"
STUDY = f"compare PTMEArm-v0 --agents {AGENTS} --seeds 4 --budget 20000 --quiet"


def start(out):
    options = ["--checkpoint-seconds", "0.3", "--policy-tests", "3", "--out", out]
    return subprocess.Popen([sys.executable, "-m", "ptme_gym", *STUDY.split(), *options])


def scores(out):
    with open(out / "results.csv") as file:
        return [{**row, "seconds": None} for row in csv.DictReader(file)]


def last_checkpoint(out):
    return max((path.stat().st_mtime_ns for path in out.rglob("agent.ptme")), default=0)


def main(folder):
    calm, rough, rng = folder / "calm", folder / "rough", random.Random(0)
    start(calm).wait()
    landed = 0
    while landed < KILLS:
        before, process = last_checkpoint(rough), start(rough)
        # Most kills wait until the runs are moving again; the others fall during start-up.
        while landed % 4 and last_checkpoint(rough) == before and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.6 if landed % 4 else 3))
        if process.poll() is not None:
            break
        process.kill()
        process.wait()
        landed += 1
    start(rough).wait()
    same = scores(calm) == scores(rough)
    print(f"{landed} kills, {len(scores(rough))} runs, same scores: {same}")
    return 0 if same else 1


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        sys.exit(main(Path(name)))
