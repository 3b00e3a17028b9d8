import gymnasium as gym
import numpy as np
import pytest

from ptme_gym.envs.motor import Motor


def test_it_gives_the_values_of_gym_electric_motor():
    # From version 3.0.3's PermanentMagnetSynchronousMotor.
    outputs = Motor().outputs([[-60, 100], [-200, 30]], [[1_000, 50], [4_000, 20]])
    np.testing.assert_allclose(outputs["current"], [116.6190379, 202.23748416])
    np.testing.assert_allclose(outputs["spare_torque"], [2.11, 11.32])
    np.testing.assert_allclose(outputs["voltage"], [41.78442996, 49.7568136])


@pytest.mark.parametrize(("torque", "cost"), [(50, 0), (60, 7.89)])
def test_the_environment_reports_missing_torque_as_its_cost(torque, cost):
    env = gym.make("PTMEMotor-v0")
    env.reset(options={"task": [1_000, torque]})
    info = env.step(np.array([0.5, -1 / 6]))[4]  # -60 A and 100 A
    assert info["cost"] == pytest.approx(cost, abs=1e-4)
