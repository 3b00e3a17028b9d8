"""Print the lower bounds in pyproject.toml as pins: python .ci/lowest.py [EXTRA...]"""

import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))
requirements = settings["build-system"]["requires"] + settings["project"]["dependencies"]
for extra in sys.argv[1:]:
    requirements += settings["project"]["optional-dependencies"][extra]
for requirement in requirements:
    name, _, versions = requirement.partition(">=")
    if not versions:
        sys.exit(f"{requirement} has no lower bound: give it one.")
    if name != "torch":  # .ci/run pins the one release that it has as a CPU build
        print(f"{name}=={versions.partition(',')[0]}")
