import contextlib
import errno
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from ptme_gym import PTME, UsageError, load_agent, make_agent
from ptme_gym.core import files

ARM = "PTMEArm-v0"


@pytest.fixture
def saved(brief_training):
    PTME(ARM, seed=0).learn(20).save("agent.ptme")
    return Path("agent.ptme")


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


@pytest.mark.usefixtures("brief_training")
def test_solving_needs_only_numpy(python):
    names, expected = ["ptme", "ptes", "ccmaes", "cmaes", "ppo"], []
    for name in names:
        agent = make_agent(name, ARM, seed=0).learn(100)
        agent.save(name)
        expected.append(agent.solve([0.5, 0.5]).tolist())
    code = (
        "import sys; sys.modules.update(dict.fromkeys("
        "['torch', 'stable_baselines3', 'scipy', 'cma', 'tensorboard', 'matplotlib', 'loky']));"
        "from ptme_gym import load_agent;"
        f"print([load_agent(n).solve([.5, .5]).tolist() for n in {names}])"
    )
    np.testing.assert_allclose(json.loads(python("-c", code)), expected)


def test_damage_anywhere_gives_a_clear_error(saved):
    whole, rng = saved.read_bytes(), np.random.default_rng(0)
    solution = load_agent(saved).solve([1, 1])
    for position in [0, *rng.integers(len(whole), size=40)]:
        saved.write_bytes(whole[:position])
        with pytest.raises(UsageError, match="truncated"):
            load_agent(saved)
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 255]) + whole[position + 1 :])
        with contextlib.suppress(UsageError):  # some bytes of a zip mean nothing
            np.testing.assert_array_equal(load_agent(saved).solve([1, 1]), solution)


def test_foreign_newer_and_oversized_files_are_named(saved, monkeypatch):
    load_agent(saved).export_sb3("policy.zip")
    np.savez("other.npz", x=[1])
    for path, message in [
        ("policy.zip", "PPO.load"),
        ("other.npz", "not a ptme-gym"),
        ("no", "no file"),
    ]:
        with pytest.raises(UsageError, match=message):
            load_agent(path)
    rewrite(saved, "header.json", lambda text: text.replace(b'_version": ', b'_version": 9'))
    with pytest.raises(UsageError, match=r"newer format version 9\d.*Upgrade"):
        load_agent(saved)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100)
    with pytest.raises(UsageError, match="limit"):
        load_agent(saved)


def test_a_pickle_inside_is_refused(saved):
    content = io.BytesIO()
    np.save(content, np.array([{}], object))
    rewrite(saved, "0.npy", lambda _: content.getvalue())
    with pytest.raises(UsageError, match="pickle"):
        load_agent(saved)


def test_another_problem_or_other_settings_are_refused(saved):
    with pytest.raises(UsageError, match="task bounds"):
        load_agent(saved, "PTMEArchery-v0")
    with pytest.raises(UsageError, match="n_cells"):
        load_agent(saved, ARM, n_cells=5)
    with pytest.raises(UsageError, match=r"load_agent\(path, env\)"):
        load_agent(saved).learn(5)


def test_a_full_disk_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    def fill_up(member, array, **_):
        member.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    agent, before = load_agent(saved, ARM), saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fill_up)
    with pytest.raises(OSError, match="No space"):
        agent.learn(30, checkpoint=saved)
    assert saved.read_bytes() == before and not list(Path().glob(".*.partial"))
    assert len(agent.evaluations) == 50


def test_a_checkpoint_never_replaces_another_run(saved):
    with pytest.raises(UsageError, match="exists already"):
        PTME(ARM).learn(5, checkpoint=saved)
    assert len(load_agent(saved).evaluations) == 20


def test_a_checkpoint_that_cannot_be_written_is_tried_again_at_the_next(monkeypatch):
    replace, calls = os.replace, []

    def refuse_some(source, target):
        calls.append(target)
        if len(calls) in (2, 3):
            raise PermissionError(13, "in use") if len(calls) == 2 else OSError(28, "disk full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refuse_some)
    with pytest.warns(UserWarning, match="could not be written .*disk full"):
        PTME(ARM, seed=0).learn(200, checkpoint="agent.ptme", checkpoint_seconds=0)
    assert len(load_agent("agent.ptme").evaluations) == 200


@pytest.mark.skipif(os.name != "posix", reason="it is about POSIX permissions")
def test_a_file_keeps_its_permissions_and_its_link_and_anyone_can_take_its_lock(saved):
    saved.chmod(0o660)
    (link := Path("link.ptme")).symlink_to(saved)
    load_agent(link, ARM).learn(5, checkpoint=link)
    assert link.is_symlink() and len(load_agent(saved).evaluations) == 25
    assert saved.stat().st_mode & 0o777 == 0o660
    assert Path(".agent.ptme.lock").stat().st_mode & 0o777 == 0o666


@pytest.mark.filterwarnings("ignore:.*(jump|interpolat)")
@pytest.mark.parametrize(
    ("method", "name"),
    [("export_c", "a.h"), ("export_table", "a.csv"), ("export_sb3", "a.zip"), ("export_onnx", "a")],
)
def test_an_export_replaces_an_export_and_keeps_any_other_file(method, name, saved):
    if method == "export_onnx":
        pytest.importorskip("onnx", reason="the onnx extra is not installed")
    agent = load_agent(saved)
    results = ",".join(agent.evaluations.columns()) + "\n"
    Path(name).write_text(results)
    with pytest.warns(UserWarning, match="was not such an export"):
        getattr(agent, method)(name)
    getattr(agent, method)(name)
    assert [path.read_text() for path in Path().glob("*.bak")] == [results]
