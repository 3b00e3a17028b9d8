"""The examples on third parties' simulators, and the benchmark that judges agents on them."""

import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from ptme_gym.envs.motor import Motor
from ptme_gym.harness.lookup import find_problem

ROOT = Path(__file__).parents[2]
#: Each simulator, and the mean cost of the first four stored optima by another implementation.
KNOWN = {
    "motor": ("numpy", 116.5581),
    "pid": ("control", -0.2826508),
    "opf": ("pandapower", 367.6036),
    "airfoil": ("neuralfoil", -5.131608),
    "mpc": ("scipy", 5.380411),
    "orc": ("CoolProp", -37.15624),
    "wake": ("floris", -11.8676),
    "tracker": ("pvlib", -569.4892),
}


@pytest.fixture(scope="module")
def benchmark():
    return runpy.run_path(str(ROOT / "benchmarks" / "engineering.py"))


@pytest.mark.parametrize("name", KNOWN)
def test_the_stored_optima_are_feasible_and_have_their_known_cost(name, benchmark):
    simulator, known = KNOWN[name]
    pytest.importorskip(simulator, reason="the engineering extra is not installed")
    stored = benchmark["reference"](name)
    cost, feasible = benchmark["costs"](name, stored["optima"][:4], stored["tasks"][:4])
    assert cost.mean() == pytest.approx(known, rel=1e-5)
    assert feasible.all()
    env = gym.make(benchmark["problem_of"](name).name)
    env.reset(seed=0)
    assert np.isfinite(env.step(np.zeros(env.action_space.shape, np.float32))[1])


def test_the_power_flow_agrees_with_pandapower(benchmark):
    pytest.importorskip("pandapower", reason="the engineering extra is not installed")
    setting = [40, 20, 25, 15, 20, 1.03, 1.02, 1.01, 1.04, 1.02, 1.03]
    outputs = benchmark["problem_of"]("opf").outputs(setting, [0.8, 20])
    # From pandapower.runpp, version 3.1.2.
    assert outputs["cost_per_hour"] == pytest.approx(378.021572)
    assert outputs["line_loadings"].max() == pytest.approx(0.80833317)


def test_the_built_in_motor_is_that_of_gym_electric_motor(benchmark):
    pytest.importorskip("gym_electric_motor", reason="the engineering extra is not installed")
    example = find_problem(f"{ROOT}/examples/engineering/motor.py:Motor-v0")
    stored = benchmark["reference"]("motor")
    ours, theirs = (p.outputs(stored["optima"][::-1], stored["tasks"]) for p in (Motor(), example))
    for name, values in theirs.items():
        np.testing.assert_allclose(ours[name], values, atol=1e-9)
    assert example.output_spec.to_json() == Motor().output_spec.to_json()


def test_regret_runs_from_the_optimum_to_the_best_fixed_solution(benchmark):
    from scipy.optimize import minimize

    def judged(solutions):
        return benchmark["judge"]("motor", lambda tasks: np.broadcast_to(solutions, tasks.shape))

    optima = benchmark["reference"]("motor")["optima"]
    assert judged(optima) == (0, 1)
    regret, feasible = judged(0.99 * optima)  # less current, and too little torque
    assert regret > 0 and feasible == 0
    fixed = minimize(lambda x: judged(x)[0], [-100, 100], method="Nelder-Mead")
    assert fixed.fun == pytest.approx(1, abs=1e-3)


def test_the_benchmark_resumes_from_its_file(benchmark, tmp_path):
    path = tmp_path / "runs.jsonl"
    (first,) = benchmark["Book"](path).results("motor", "random", 0, [50])
    again = benchmark["Book"](path).results("motor", "random", 0, [50, 80])
    assert again[0] == first and again[1]["budget"] == 80
    assert len(path.read_text().splitlines()) == 2
