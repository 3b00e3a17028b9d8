"""What must hold on other machines: a clone without links, a wheel, and older libraries."""

import base64
import json
import os
import pickletools
import shutil
import subprocess
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import PTME

ROOT = Path(__file__).parents[2]
LINKED = ("envs", "agents", "baselines")


def test_a_clone_whose_links_are_plain_files_imports(python, monkeypatch):
    for folder in LINKED:
        shutil.copytree(ROOT / folder, folder)
    shutil.copytree(ROOT / "ptme_gym", "ptme_gym", ignore=shutil.ignore_patterns(*LINKED))
    for folder in LINKED:
        Path("ptme_gym", folder).write_text(f"../{folder}")
    monkeypatch.delenv("PYTHONPATH", raising=False)
    code = """
import ptme_gym, ptme_gym.baselines.random_search
print(len(ptme_gym.PTME("PTMEArm-v0", seed=0).learn(10).evaluations))
for package in (ptme_gym.envs, ptme_gym.agents, ptme_gym.baselines):
    print(package.__path__[0])
"""
    count, *homes = python("-c", code).splitlines()
    assert (count, homes) == ("10", [str(Path(folder).resolve()) for folder in LINKED])


def test_every_package_is_listed_for_the_wheel():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    folders = {
        ".".join(path.parent.relative_to(ROOT).parts).removeprefix("ptme_gym.")
        for top in ("ptme_gym", *LINKED)
        for path in (ROOT / top).rglob("__init__.py")
    }
    listed = settings["tool"]["setuptools"]["packages"]
    assert {name.removeprefix("ptme_gym.") for name in listed} == folders


@pytest.fixture
def exported():
    agent = PTME("PTMEArm-v0", seed=0).learn(100)
    agent.export_sb3("policy.zip")
    return agent


def test_the_export_s_pickles_name_nothing_that_old_libraries_lack(exported):
    with zipfile.ZipFile("policy.zip") as archive:
        entries = json.loads(archive.read("data")).values()
    pickles = [one[":serialized:"] for one in entries if isinstance(one, dict) and one]
    words = {word for one in pickles for _, word, _ in pickletools.genops(base64.b64decode(one))}
    assert {word for word in words if isinstance(word, str) and "." in word} == {
        "gymnasium.spaces.box",
        "stable_baselines3.common.buffers",
        "stable_baselines3.common.policies",
        "torch.nn.modules.activation",
    }


@pytest.mark.skipif(
    "PTME_GYM_LOWEST_PYTHON" not in os.environ,
    reason="PTME_GYM_LOWEST_PYTHON does not name a Python with the lowest versions",
)
def test_the_export_opens_and_trains_under_the_lowest_versions(exported):
    code = """
import gymnasium, numpy, stable_baselines3
assert numpy.__version__.startswith("1.26")
env = gymnasium.make("ptme_gym:PTMEArm-v0")
model = stable_baselines3.PPO.load("policy.zip", env=env, n_steps=256)
numpy.save("action", model.predict([0.3, 0.6], deterministic=True)[0])
model.learn(256)
"""
    subprocess.run([os.environ["PTME_GYM_LOWEST_PYTHON"], "-c", code], check=True)
    np.testing.assert_allclose(np.load("action.npy"), exported.predict([0.3, 0.6])[0], atol=1e-5)
