"""Design an organic Rankine cycle, fluid included, for each source of hot water and each condenser.

The fluids' properties are CoolProp's (coolprop.org). The cycle and its limits are ours.

    ptme train examples/engineering/orc.py:ORC-v0 --budget 10000
"""

import math

from CoolProp import PT_INPUTS, QT_INPUTS, AbstractState, PSmass_INPUTS

from ptme_gym import Choice, Problem, register_problem

FLUIDS = ("IsoButane", "Isopentane", "R134a", "R227EA", "R245fa")
PUMP_EFFICIENCY, TURBINE_EFFICIENCY = 0.7, 0.8
ZERO_CELSIUS, AMBIENT = 273.15, 288.15  # K


def simulate(solution, task):
    fluid = AbstractState("HEOS", solution["fluid"])
    source, condenser = task["source"] + ZERO_CELSIUS, task["condenser"] + ZERO_CELSIUS
    # "boiling" runs from 15 K above the condenser to 8 K below the fluid's critical point.
    coolest, hottest = condenser + 15, fluid.T_critical() - 8
    boiling = coolest + solution["boiling"] * (hottest - coolest)
    preheating, live = boiling - (boiling - condenser) / 4, boiling + solution["superheat"]

    def enthalpy(*inputs):
        fluid.update(*inputs)
        return fluid.hmass()

    h_condensed = enthalpy(QT_INPUTS, 0, condenser)
    low_pressure, density = fluid.p(), fluid.rhomass()
    h_boiling = enthalpy(QT_INPUTS, 0, boiling)
    high_pressure = fluid.p()
    h_preheating = enthalpy(PT_INPUTS, high_pressure, preheating)
    h_live = enthalpy(PT_INPUTS, high_pressure, live)
    h_expanded = enthalpy(PSmass_INPUTS, low_pressure, fluid.smass())
    pump_work = (high_pressure - low_pressure) / density / PUMP_EFFICIENCY
    h_pumped = h_condensed + pump_work

    # Heat and work are divided by the water's heat capacity, so they are in kelvin.
    flow = solution["cooling"] * (source - condenser) / (h_live - h_pumped)
    work = flow * (TURBINE_EFFICIENCY * (h_live - h_expanded) - pump_work)
    exergy = source - AMBIENT * (1 + math.log(source / AMBIENT))
    pumped = condenser + 1
    heater = (live, h_live), (boiling, h_boiling), (preheating, h_preheating), (pumped, h_pumped)
    return {
        "efficiency": 100 * work / exergy,  # percent of the water's exergy
        # How much warmer the water is than the fluid, at four places along the heater.
        "gaps": [source - flow * (h_live - h) - kelvin for kelvin, h in heater],
    }


problem = Problem(
    simulate,
    solution_bounds={
        "fluid": Choice(*FLUIDS),
        "boiling": (0, 1),
        "superheat": (1, 40),
        "cooling": (
            0.2,
            0.95,
        ),  # of the water, as a share of its way to the condenser's temperature
    },
    task_bounds={"source": (100, 200), "condenser": (25, 45)},
    objective="efficiency",
    constraints={"gaps": (10, None)},
    named=True,
    units={"superheat": "K", "source": "°C", "condenser": "°C"},
)
register_problem("ORC-v0", problem)
