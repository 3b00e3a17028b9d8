"""``gym.make_vec`` gives what Gymnasium's own vector environment of single ones gives."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector

from ptme_gym import Problem, UsageError, evaluation_seed, register_problem

MOTOR, SEEDS = "PTMEMotor-v0", [3, 4, 5]
WRAPPERS = {
    "RecordEpisodeStatistics": {},
    "NormalizeObservation": {},
    "NormalizeReward": {},
    "ClipReward": {"max_reward": 0.3},
    "ClipAction": {},
    "RescaleAction": {"min_action": np.float32(-2), "max_action": np.float32(2)},
    "RescaleObservation": {"min_obs": np.float32(-1), "max_obs": np.float32(1)},
    "FlattenObservation": {},
    "ReshapeObservation": {"shape": (2, 1)},
    "DtypeObservation": {"dtype": np.float64},
    "TransformObservation": {"func": lambda observations: 1 - observations},
    "DictInfoToList": {},
}


def pair(env_id=MOTOR, mode=AutoresetMode.NEXT_STEP):
    theirs = gym.make_vec(env_id, 3, "sync", vector_kwargs={"autoreset_mode": mode})
    return gym.make_vec(env_id, 3, autoreset_mode=mode), theirs


def actions(step):
    return np.random.default_rng(step).uniform(-1, 1, (3, 2)).astype(np.float32)


@pytest.mark.parametrize("name", WRAPPERS)
def test_a_wrapper_gives_the_values_that_it_gives_on_gymnasium_s_own(name):
    bare = gym.make_vec(MOTOR, 3), pair()[1]
    ours, theirs = (getattr(vector, name)(envs, **WRAPPERS[name]) for envs in bare)
    np.testing.assert_allclose(ours.reset(seed=SEEDS)[0], theirs.reset(seed=SEEDS)[0])
    for step in range(5):
        found, expected = ours.step(actions(step)), theirs.step(actions(step))
        for part in range(4):
            np.testing.assert_allclose(found[part], expected[part])
        if name == "RecordEpisodeStatistics" and step % 2 == 0:
            assert found[4]["episode"]["r"] == pytest.approx(found[1]) and found[1].all()
            assert found[4]["episode"]["l"].tolist() == [1, 1, 1]


def test_rows_out_of_step_have_gymnasium_s_info_and_their_own_noise():
    calls = []

    def noisy(solution, task):
        calls.append(task)
        return {"fitness": evaluation_seed(), "x": solution[0]}

    box = [(0, 1)] * 2
    register_problem("Noisy-v0", Problem(noisy, box, box, constraints={"x": (None, 0.5)}))
    ours, theirs = pair("Noisy-v0")
    for envs in (ours, theirs):
        envs.reset(seed=SEEDS)
        envs.step(actions(9))
        envs.reset(options={"reset_mask": np.array([False, True, False])})
    for step in range(3):
        assert data_equivalence(ours.step(actions(step)), theirs.step(actions(step)))
    assert len(calls) == 2 * (3 + 1 + 2 + 1)


def test_without_autoreset_an_ended_row_waits_for_its_reset():
    ours, theirs = pair(mode=AutoresetMode.DISABLED)
    ours.reset(seed=SEEDS), theirs.reset(seed=SEEDS)
    assert data_equivalence(ours.step(actions(0)), theirs.step(actions(0)))
    with pytest.raises(gym.error.ResetNeeded):
        ours.step(actions(1))
    with pytest.raises(UsageError, match="autoreset_mode"):
        gym.make_vec(MOTOR, 3, autoreset_mode="same")
