"""Schedule a servo's PID gains over its load, and compare that with the best fixed gains.

A motor turns a load to a new angle, and is then pushed off it. Its encoder is noisy, so the
controller takes the speed over a window of samples. It writes pid-over-load.png.
"""

import numpy as np
from scipy import optimize, signal

from ptme_gym import PTES, Integer, Log, Problem

PERIOD = 0.004  # s between samples
FRICTION = 0.02  # N m s
MOTOR_LAG = 0.01  # s
TIME = np.arange(500) * PERIOD
TARGET = np.full(len(TIME), 0.1)  # rad
PUSH = np.where(TIME > 1.0, 1.0, 0.0)  # N m
NOISE = np.random.default_rng(0).normal(0.0, 0.001, len(TIME))  # rad
CHATTER_WEIGHT = 0.002  # rad of error that 1 N m of jitter in the torque is worth
RUNAWAY = 1.0  # rad of error at which the drive trips


def cost(solution, task):
    """The mean error in mrad, with a charge for jitter in the torque."""
    (kp, ki, kd, window, setpoint_weight), (inertia,) = solution, task
    window = int(window)
    plant = [1.0], np.polymul([inertia, FRICTION, 0.0], [MOTOR_LAG, 1.0])
    (moves,), lags, _ = signal.cont2discrete(plant, PERIOD)

    # Polynomials in the delay 1/z: the torque is (forward * target - feedback * angle) / (1 - 1/z).
    difference = np.array([1.0, -1.0])
    speed = np.r_[1.0, np.zeros(window - 1), -1.0] / (window * PERIOD)
    feedback = kd * np.convolve(speed, difference)
    feedback[:2] += [kp + ki * PERIOD, -kp]
    forward = setpoint_weight * kp * difference + [ki * PERIOD, 0.0]
    loop = np.convolve(feedback, moves)
    loop[: len(lags) + 1] += np.convolve(lags, difference)

    def response(first, second, signal_in):
        return signal.lfilter(np.convolve(first, second), loop, signal_in)

    with np.errstate(over="ignore", invalid="ignore"):
        angle = response(moves, forward, TARGET) + response(moves, difference, PUSH)
        jitter = response(lags, feedback, NOISE).std()
        error = np.abs(angle - TARGET).mean() + CHATTER_WEIGHT * jitter
    return 1_000 * (error if error < RUNAWAY else RUNAWAY)


problem = Problem(
    cost,
    solution_bounds={
        "kp": Log(1, 3_000),
        "ki": Log(1, 30_000),
        "kd": Log(0.03, 100),
        "window": Integer(1, 12),
        "setpoint_weight": (0.7, 0.7),  # the drive's firmware fixes it
    },
    task_bounds={"inertia": Log(0.005, 0.5)},
    start={"kp": 10, "ki": 30, "kd": 0.4, "window": 3},  # the cautious gains in use today
    units={"inertia": "kg m²", "kp": "N m/rad", "ki": "N m/rad s", "kd": "N m s/rad"},
    minimize=True,
    name="a servo's PID",
)


def mean_cost(solutions, loads):
    return problem.fitness(np.broadcast_to(solutions, (len(loads), 5)), loads).mean()


def best_fixed_gains(loads):
    """The one set of gains with the lowest mean cost on these loads, by scipy's optimiser."""

    def gains(logs):
        return [*np.exp(logs[:3]), round(logs[3]), 0.7]

    box = problem.solution_bounds
    ranges = [*zip(np.log(box.low[:3]), np.log(box.high[:3]), strict=True), (1, 12)]
    found = optimize.differential_evolution(
        lambda logs: mean_cost(gains(logs), loads),
        ranges,
        popsize=5,
        tol=0.01,
        polish=False,
        seed=0,
    )
    return gains(found.x)


if __name__ == "__main__":
    agent = PTES(problem, seed=0).learn(3_000)
    agent.plot().savefig("pid-over-load.png", dpi=110)

    loads = np.geomspace(0.005, 0.5, 7)[:, None]
    print("gains for 0.1 kg m²:", agent.solve([0.1]).round(1).tolist())
    print(f"mean cost of today's gains: {mean_cost([10, 30, 0.4, 3, 0.7], loads):.2f}")
    print(f"mean cost of the best fixed gains: {mean_cost(best_fixed_gains(loads), loads):.2f}")
    print(f"mean cost of the schedule: {mean_cost(agent.solve(loads), loads):.2f}")
