"""Dispatch a power grid at least cost, for each load and solar output: AC optimal power flow.

The grid, its costs and its limits are pandapower's ``case30`` (pandapower.org). The three solar
plants are ours. The power flow is solved here, since that is far quicker than ``pandapower.runpp``
and gives the same values.

    ptme train examples/engineering/opf.py:OPF-v0 --budget 1000
"""

import numpy as np
from pandapower.networks import case30

from ptme_gym import Problem, register_problem

GRID = case30()
MVA, N_BUSES = GRID.sn_mva, len(GRID.bus)

# Admittances per unit, which turn the buses' voltages into the currents at each line's two ends.
LINE = {name: column.to_numpy()[:, None] for name, column in GRID.line.items()}
KV = GRID.bus.vn_kv.to_numpy()[LINE["from_bus"]]
OHMS = (LINE["r_ohm_per_km"] + 1j * LINE["x_ohm_per_km"]) * LINE["length_km"]
CHARGING = 1j * np.pi * GRID.f_hz * 1e-9 * LINE["c_nf_per_km"] * LINE["length_km"]  # at each end
FROM, TO = (1.0 * (LINE[end] == np.arange(N_BUSES)) for end in ("from_bus", "to_bus"))
Y_FROM = ((FROM - TO) / OHMS + FROM * CHARGING) * KV**2 / MVA
Y_TO = ((TO - FROM) / OHMS + TO * CHARGING) * KV**2 / MVA
Y_BUS = FROM.T @ Y_FROM + TO.T @ Y_TO
Y_BUS[GRID.shunt.bus, GRID.shunt.bus] -= 1j * GRID.shunt.q_mvar.to_numpy() / MVA
LINE_MVA = (3**0.5 * KV * LINE["max_i_ka"]).ravel()

# The first plant, at bus 0, is the slack: it makes whatever power the others leave.
PLANTS = np.append(GRID.ext_grid.bus, GRID.gen.bus).astype(int)
OTHER_BUSES, SOLAR_BUSES = np.setdiff1d(range(N_BUSES), PLANTS), [18, 23, 29]
MIN_MVAR = np.append(GRID.ext_grid.min_q_mvar, GRID.gen.min_q_mvar)
MAX_MVAR = np.append(GRID.ext_grid.max_q_mvar, GRID.gen.max_q_mvar)
PRICES = GRID.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]].to_numpy()
FULL_LOAD = np.zeros(N_BUSES, complex)
FULL_LOAD[GRID.load.bus] = GRID.load.p_mw + 1j * GRID.load.q_mvar


def power_flow(injection, plant_voltages):
    """Each bus's complex voltage by Newton's method, per unit. NaN if that finds none."""
    state = np.append(np.zeros(N_BUSES), np.ones(N_BUSES))  # angles, then magnitudes
    state[N_BUSES + PLANTS] = plant_voltages
    unknown = np.append(np.arange(1, N_BUSES), N_BUSES + OTHER_BUSES)
    for _ in range(10):
        angle, magnitude = state.reshape(2, -1)
        voltage = magnitude * np.exp(1j * angle)
        flows = voltage[:, None] * np.conj(Y_BUS * voltage)
        power = flows.sum(axis=1)
        error = np.append((power - injection).real, (power - injection).imag)[unknown]
        if np.abs(error).max() < 1e-10:
            return voltage
        slopes = np.hstack([1j * (np.diag(power) - flows), (np.diag(power) + flows) / magnitude])
        jacobian = np.vstack([slopes.real, slopes.imag])[unknown][:, unknown]
        state[unknown] -= np.linalg.solve(jacobian, error)
    return np.full(N_BUSES, np.nan)


def simulate(solution, task):
    load = task["load"] * FULL_LOAD
    load[SOLAR_BUSES] -= task["solar_mw"] / len(SOLAR_BUSES)
    injection = -load
    injection[PLANTS[1:]] += [solution[f"p{bus}"] for bus in PLANTS[1:]]
    voltage = power_flow(injection / MVA, [solution[f"v{bus}"] for bus in PLANTS])
    made = (MVA * voltage * np.conj(Y_BUS @ voltage) + load)[PLANTS]
    current = np.maximum(np.abs(Y_FROM @ voltage), np.abs(Y_TO @ voltage))
    return {
        "cost_per_hour": PRICES[:, 0] @ made.real + PRICES[:, 1] @ made.real**2,
        "voltages": np.abs(voltage[OTHER_BUSES]),
        "spare_mvar": np.append(MAX_MVAR - made.imag, made.imag - MIN_MVAR),
        "line_loadings": MVA * current / LINE_MVA,
        "slack_mw": made.real[0],
    }


powers = {f"p{bus}": (0, mw) for bus, mw in zip(PLANTS[1:], GRID.gen.max_p_mw, strict=True)}
voltages = {f"v{bus}": (0.95, GRID.bus.max_vm_pu[bus]) for bus in PLANTS}
problem = Problem(
    simulate,
    solution_bounds=powers | voltages,
    task_bounds={"load": (0.6, 1), "solar_mw": (0, 40)},
    objective="cost_per_hour",
    minimize=True,
    constraints={
        "voltages": (0.95, 1.05),
        "spare_mvar": (0, None),
        "line_loadings": (None, 1),
        "slack_mw": (0, 80),
    },
    named=True,
    units=dict.fromkeys(powers, "MW") | dict.fromkeys(voltages, "p.u."),
)
register_problem("OPF-v0", problem)
