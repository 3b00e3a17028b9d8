"""Design a buck converter in ngspice: one inductor, and a switching frequency for each task.

It needs the program ngspice (apt install ngspice). Run this file, and open runs/buck/report.html.
The command line takes the same steps:

    ptme train examples/ngspice/buck.py:problem --budget 150 --workers 8 --out runs/buck
    ptme export runs/buck/agent.ptme map.csv
    ptme verify runs/buck/agent.ptme --env examples/ngspice/buck.py:problem --table map.csv
"""

import re
import subprocess
from pathlib import Path
from string import Template

from ptme_gym import Levels, Log, Problem, evaluation_id, train, verify

NETLIST = Template(Path(__file__).with_name("buck.cir").read_text())


def simulate(solution, task):
    """Run ngspice in a folder of its own, which keeps the netlist and the log."""
    folder = Path("runs/buck-simulations", evaluation_id())
    folder.mkdir(parents=True)
    (folder / "buck.cir").write_text(NETLIST.substitute(solution | task))
    command = ["ngspice", "--batch", "--no-spiceinit", "--output=buck.log", "buck.cir"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    measured = dict(re.findall(r"^(\w+) += +(\S+)", (folder / "buck.log").read_text(), re.M))
    return {
        "loss": 1e3 * float(measured["loss"]),
        "ripple": 1e3 * float(measured["ripple"]),
        "peak": float(measured["peak"]),
    }


problem = Problem(
    simulate,
    solution_bounds={"f": Log(100, 1500), "L": Levels(2.2, 3.3, 4.7, 6.8, 10, 15, 22)},
    task_bounds={"vin": (5, 24), "load": (0.3, 4)},
    objective="loss",
    minimize=True,
    constraints={"ripple": (None, 25), "peak": (None, 4.5)},
    shared=["L"],  # a board has one inductor,
    tolerances={"L": "20%"},  # and that is sold to within 20%
    units={
        "f": "kHz",
        "L": "µH",
        "vin": "V",
        "load": "A",
        "loss": "mW",
        "ripple": "mV",
        "peak": "A",
    },
    named=True,
    name="buck",
)


def design(budget=150, n_tasks=32):
    """Learn a policy, write it as the controller's table, and check that table in ngspice."""
    agent = train(problem, budget=budget, workers=8, out="runs/buck")
    agent.export_table("runs/buck/map.csv", points={"vin": 5, "load": 5})
    return verify(agent, table="runs/buck/map.csv", n_tasks=n_tasks, workers=8)


if __name__ == "__main__":
    print(design())
