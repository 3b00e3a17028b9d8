"""Keep the import paths of earlier releases working."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each module that has moved, and those that hold its names now. All are below ``ptme_gym``.
MOVED = {
    "core.agent": ["learning.agent"],
    "core.cells": ["spaces.cells"],
    "core.evaluations": ["evaluation.record"],
    "core.evaluator": ["evaluation.evaluator"],
    "core.events": ["learning.events"],
    "core.export_onnx": ["policy.export_onnx"],
    "core.export_sb3": ["policy.export_sb3"],
    "core.fitting": ["policy.fitting"],
    "core.foreign": ["problem.foreign"],
    "core.loop": ["learning.loop", "learning.learner"],
    "core.monitor": ["learning.monitor"],
    "core.policy": ["policy.network"],
    "core.problem": ["problem.problem", "evaluation.calls"],
    "core.scoring": [
        "learning.assessment",
        "scores.coverage",
        "scores.inference",
        "scores.scale",
        "scores.test_tasks",
    ],
    "core.spaces": ["spaces.bounds", "spaces.gym_spaces"],
    "core.workers": ["evaluation.workers"],
}
_PREFIX = "ptme_gym."


class _Importer:
    """Finds and loads the moved modules, when nothing else has."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """A plain module will do."""

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(_PREFIX + new) for new in MOVED[module.__name__[len(_PREFIX) :]]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
            return
        for home in homes:
            vars(module).update({k: v for k, v in vars(home).items() if not k.startswith("__")})


def install() -> None:
    """Let ``import`` find the modules of ``MOVED``."""
    sys.meta_path.append(_Importer())
