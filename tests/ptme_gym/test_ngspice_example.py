"""The buck converter, from its netlist to a verified table."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples/ngspice/buck.py"


@pytest.mark.skipif(not shutil.which("ngspice"), reason="no ngspice on PATH")
@pytest.mark.usefixtures("no_pictures")
def test_a_converter_gets_one_inductor_and_a_table_that_holds_at_its_tolerance():
    example = runpy.run_path(str(EXAMPLE))
    example["problem"].n_policy_tests = 1
    check = example["design"](budget=60, n_tasks=8)
    runs = check.evaluations.columns(ids=True)
    (coil,) = set(check.columns()["L"])
    assert sorted(set(runs["L"])) == pytest.approx([0.8 * coil, coil, 1.2 * coil])
    # Eight workers end in any order, so each run of the example has a slightly different policy.
    assert (check.margins > -0.03 * np.array([25, 4.5])).all() and check.feasible_share >= 0.75

    # The textbook's peak current: the load, and half of the swing in the coil.
    duty = (3.3 + runs["load"] * (0.025 + 0.002 * runs["L"])) / runs["vin"]
    swing = runs["vin"] * duty * (1 - duty) / (1e-3 * runs["f"] * runs["L"])
    np.testing.assert_allclose(runs["peak"], runs["load"] + swing / 2, rtol=0.02)

    folders = {path.name for path in Path("runs/buck-simulations").iterdir()}
    assert folders > set(runs["id"]) and len(folders) > 60 + len(runs["id"])
    page = Path("runs/buck/report.html").read_text(encoding="utf-8")
    for text in ("ripple &lt;= 25", "peak &lt;= 4.5", "±20%", f"{coil:g} µH for all tasks"):
        assert text in page
