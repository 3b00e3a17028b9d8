import copy
import gc
import pickle
import subprocess
import sys
from importlib import metadata
from importlib.util import find_spec

import numpy as np
import pytest

from ptme_gym.core.errors import MissingExtraError, UsageError
from ptme_gym.envs.door import NO_SHORTCUTS, DoorPulling, Outcome
from ptme_gym.envs.problem_env import ProblemEnv

pytestmark = pytest.mark.skipif(
    not all(find_spec(module) for module in ("pybullet", "pinocchio", "daqp")),
    reason='Door-Pulling needs the door extra: pip install ".[door]"',
)

TASK = np.array([0.85, -0.45, np.pi / 2])
GRASP = np.array([-0.02, 0.0, 0.0, 1.2, np.pi / 2, -0.3, -0.3, 0.0, 0.8])


@pytest.fixture(scope="module")
def door():
    problem = DoorPulling()
    yield problem
    problem.close()


@pytest.fixture(scope="module")
def pulled(door):
    return door.simulate(GRASP, TASK)


@pytest.fixture(scope="module")
def referee():
    from ptme_gym.envs.door.referee import Referee
    from ptme_gym.envs.door.robot import load_talos

    return Referee(load_talos())


def changed(door, **values):
    solution = GRASP.copy()
    for name, value in values.items():
        solution[door.solution_bounds.names.index(name)] = value
    return solution


def run_python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def connected_clients():
    from ptme_gym.envs.door.bullet import pybullet

    gc.collect()
    return sum(pybullet.isConnected(client) for client in range(64))


def test_a_known_grasp_opens_the_door_with_the_robot_standing(door, pulled):
    assert pulled.foul is None
    assert 40 < np.degrees(pulled.door_angles[-1]) < 60
    assert pulled.configurations[-1, 2] > 0.8  # the pelvis, at 1.02 m before the knees bend
    assert door.fitness(GRASP, TASK) == pytest.approx(
        pulled.door_angles[-1] / (np.pi / 2), abs=0.01
    )


def test_shortcuts_barely_move_a_good_grasp(door, pulled):
    assert door.simulate(GRASP, TASK, NO_SHORTCUTS).fitness == pytest.approx(
        pulled.fitness, abs=0.03
    )


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("offset", [-0.3, 0.3])
def test_a_gripper_30_cm_away_scores_nothing(door, axis, offset):
    solution = GRASP.copy()
    solution[axis] = offset
    assert door.fitness(solution, TASK) == 0.0
    assert door.simulate(solution, TASK, NO_SHORTCUTS).fitness == 0.0


def test_only_contact_moves_the_door(door):
    outcome = door.simulate(changed(door, offset_x=-0.3), TASK, NO_SHORTCUTS)
    assert outcome.foul is None
    assert not outcome.door_angles.any()


@pytest.mark.parametrize("index", range(12))
def test_every_solution_and_task_value_acts(door, pulled, index):
    values = np.concatenate([GRASP, TASK])
    values[index] += 0.02
    assert abs(door.fitness(values[:9], values[9:]) - pulled.fitness) > 1e-6


def test_few_random_solutions_open_the_door(door):
    rng = np.random.default_rng(0)
    solutions = door.solution_bounds.from_unit(rng.random((300, 9)))
    fitness = door.fitness(solutions, door.task_bounds.from_unit(rng.random((300, 3))))
    assert ((fitness >= 0) & (fitness <= 1)).all()
    assert 0.005 <= np.mean(fitness > 1 / 90) <= 0.05


def test_the_plan_keeps_the_feet_the_balance_and_the_joint_limits():
    import pinocchio as pin

    from ptme_gym.envs.door.command import REACH, hand_path
    from ptme_gym.envs.door.controller import WholeBodyController
    from ptme_gym.envs.door.robot import SOLES, load_talos

    talos = load_talos()
    model, data = talos.controlled, talos.controlled.createData()
    controller = WholeBodyController(talos)
    rest = controller.rest_position, controller.rest_rotation

    path = hand_path(GRASP, TASK, *rest)
    assert controller.plan(path).hand[REACH] == pytest.approx(path.positions[REACH], abs=0.005)

    out_of_reach = np.array([0.3, 0.3, -0.3, -3.0, 0.8, 0.3, 0.3, -0.3, -1.5])
    plan = controller.plan(hand_path(out_of_reach, np.array([1.2, 0.0, 1.2]), *rest))
    soles = []
    for q in plan.configurations:
        pin.framesForwardKinematics(model, data, q)
        soles.append([data.oMf[model.getFrameId(name)].translation.copy() for name in SOLES])
        lean = pin.centerOfMass(model, data, q)[:2] - np.mean(soles[0], axis=0)[:2]
        assert (np.abs(lean) < [0.05, 0.09]).all()
    assert np.ptp(soles, axis=0).max() < 0.005
    assert (plan.configurations[:, 7:] >= model.lowerPositionLimit[7:]).all()
    assert (plan.configurations[:, 7:] <= model.upperPositionLimit[7:]).all()


@pytest.mark.parametrize(
    ("foul", "solution", "task"),
    [
        ("fell", [0.01, 0.03, 0.01, 1.68, 1.51, -0.29, -0.14, -0.11, 1.56], [0.86, -0.22, 1.82]),
        (
            "unsteady",
            [-0.02, 0.02, -0.01, 1.29, 1.35, -0.29, -0.29, -0.08, 1.56],
            [0.92, -0.14, 1.85],
        ),
        (
            "collided",
            [0.02, 0.02, 0.05, 0.73, 1.64, -0.29, -0.23, 0.04, -0.11],
            [0.81, -0.06, 1.81],
        ),
    ],
)
def test_a_door_opened_with_a_foul_scores_nothing(door, foul, solution, task):
    outcome = door.simulate(solution, task)
    assert np.degrees(outcome.angle) > 3
    assert outcome.foul == foul
    assert door.fitness(solution, task) == 0.0


@pytest.mark.parametrize(
    ("final", "let_go", "counted"), [(1.2, 0.5, 0.5), (0.3, 0.5, 0.3), (-0.01, 0.0, 0.0)]
)
def test_swinging_on_after_the_hand_left_earns_nothing(final, let_go, counted):
    outcome = Outcome(np.zeros((2, 33)), np.array([0.0, final]), pulled=let_go)
    assert outcome.fitness == pytest.approx(counted / (np.pi / 2))


def test_the_referee_sees_a_robot_that_is_tilted_airborne_or_moving(referee, pulled):
    standing = pulled.configurations[0]
    tilted, airborne = standing.copy(), standing.copy()
    tilted[3:7] = 0.0, np.sin(-0.02), 0.0, np.cos(-0.02)
    airborne[2] += 0.02
    assert referee.stands(standing, base_speed=0.0)
    assert not referee.stands(standing, base_speed=0.3)
    assert not referee.stands(tilted, base_speed=0.0)
    assert not referee.stands(airborne, base_speed=0.0)


def test_the_referee_sees_an_arm_in_the_body_and_a_body_in_the_door(referee, pulled):
    from ptme_gym.envs.door.robot import load_talos

    model, standing = load_talos().simulated, pulled.configurations[0]
    folded = standing.copy()
    for name, angle in {"arm_right_3_joint": 2.0, "arm_right_4_joint": -1.5}.items():
        folded[model.idx_qs[model.getJointId(name)]] = angle
    assert not referee.collides(standing, TASK, 0.0)
    assert referee.collides(folded, TASK, 0.0)
    assert referee.collides(standing, np.array([0.4, 0.0, np.pi / 2]), np.pi / 2)


def test_results_have_the_same_bits_in_any_order_and_any_instance(door):
    rng = np.random.default_rng(1)
    solutions = GRASP + 0.03 * rng.standard_normal((8, 9))
    tasks = TASK + 0.04 * rng.random((8, 3))
    forwards = door.fitness(solutions, tasks)
    assert np.count_nonzero(forwards) >= 4

    other = DoorPulling()
    for row in reversed(range(8)):
        assert other.fitness(solutions[row], tasks[row]) == forwards[row]
    other.close()


def test_a_fresh_process_gives_the_same_bits_and_prints_nothing(pulled):
    result = run_python(
        "from ptme_gym.envs.door import DoorPulling\n"
        "door = DoorPulling()\n"
        f"door.picture(None, {TASK.tolist()})\n"
        f"print(door.fitness({GRASP.tolist()}, {TASK.tolist()}).hex())"
    )
    assert (result.stdout.strip(), result.stderr) == (pulled.fitness.hex(), "")


def test_making_the_problem_loads_no_simulator():
    result = run_python(
        "import sys\n"
        "from ptme_gym.envs.door import DoorPulling\n"
        "DoorPulling()\n"
        "print(sorted({'pybullet', 'pinocchio', 'daqp'} & set(sys.modules)))"
    )
    assert result.stdout.strip() == "[]"


def test_it_runs_in_a_subprocess_vector_environment(capfd):
    from stable_baselines3.common.vec_env import SubprocVecEnv

    def make():
        import gymnasium as gym

        class OnOneTask(gym.Wrapper):
            def reset(self, **_):
                return self.env.reset(options={"task": TASK})

        return OnOneTask(ProblemEnv(DoorPulling))

    local = make()
    local.reset()
    action = (2 * local.unwrapped.problem.solution_bounds.to_unit(GRASP) - 1).astype(np.float32)
    reward = local.step(action)[1]
    local.close()

    remote = SubprocVecEnv([make, make])
    try:
        remote.reset()
        rewards = remote.step(np.array([action, action]))[1]
    finally:
        remote.close()
    assert reward > 0.4
    assert rewards.tolist() == [reward, reward]
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda door: pickle.loads(pickle.dumps(door))])
def test_a_copy_of_a_used_problem_has_a_client_of_its_own(door, pulled, clone):
    before = connected_clients()
    twin = clone(door)
    assert twin.fitness(GRASP, TASK) == pulled.fitness
    assert connected_clients() == before + 1
    twin.close()
    assert door.fitness(GRASP, TASK) == pulled.fitness


def test_clients_are_made_on_first_use_and_released(pulled):
    before = connected_clients()
    problem = DoorPulling()
    assert connected_clients() == before
    problem.picture(GRASP, TASK)
    assert connected_clients() == before + 2
    problem.close()
    problem.close()
    assert connected_clients() == before
    assert problem.fitness(GRASP, TASK) == pulled.fitness
    del problem
    assert connected_clients() == before


def test_the_film_runs_from_the_first_picture_to_the_last(door):
    film = door.frames(GRASP, TASK)
    (before,), after = door.frames(None, TASK), door.picture(GRASP, TASK)
    assert len(film) > 20
    assert {(frame.shape, frame.dtype.name) for frame in film} == {((400, 400, 3), "uint8")}
    np.testing.assert_array_equal(film[0], before)
    np.testing.assert_array_equal(film[-1], after)
    assert (before != after).mean() > 0.02


@pytest.mark.parametrize(
    ("solution", "task"), [(GRASP[:8], TASK), (GRASP * np.nan, TASK), (GRASP, [5.0, 0.0, 1.5])]
)
def test_simulate_refuses_bad_input(door, solution, task):
    with pytest.raises(UsageError):
        door.simulate(solution, task)


def test_a_missing_robot_package_names_the_extra(monkeypatch):
    def missing(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "distribution", missing)
    with pytest.raises(MissingExtraError, match=r"example-robot-data.*\[door\]"):
        DoorPulling()
