"""What an export must tell its user besides the policy."""

import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Discrete

from ptme_gym import PTME, episodic_problem, load_agent

pytestmark = pytest.mark.usefixtures("brief_training")

MEAN, DEVIATION = np.array([20.0, -1.0]), np.array([3.0, 0.1])


def controlled(actions, **options):
    class Room(gym.Env):
        observation_space, action_space, leak = Box(-np.inf, np.inf, (2,), np.float64), actions, 0

        def reset(self, *, seed=None, options=None):
            return MEAN, {}

        def step(self, action):
            return MEAN, float(np.sum(action)) * self.leak, True, False, {}

    return episodic_problem(Room, {"leak": (1, 2)}, check_env=False, **options)


def act_as_the_comment_says(header, weights, observation):
    """Turns each formula of the comment into NumPy, and runs it."""
    known = {"observation": observation, "min": np.minimum, "max": np.maximum}
    known |= {"tanh": np.tanh, "ceil": np.ceil, "np": np}
    for name in ("hidden_bias", "hidden_weight", "bias", "weight"):
        known[name] = np.array([v for n, v in weights.items() if n.startswith(name)])
    for name, values in re.findall(r"^ \* (\w+) = (\[.*\])$", header, re.M):
        known[name] = np.array(json.loads(values))
    for name, formula in re.findall(r"^ \* (\w+)(?:\[.\])? = ([^\[].*)$", header, re.M):
        formula = re.sub(r"\[[iu]\]|_u(_i)?", "", formula)
        formula = re.sub(
            r"the sum over i of (\w+) \* (\w)", r"\1.reshape(-1, len(\2)) @ \2", formula
        )
        formula = formula.replace("the u whose y is largest", "y.argmax()")
        known[name] = eval(re.sub(r"\((.*) \? (.) : (.)\)", r"(\2 if \1 else \3)", formula), known)
    return known["action"]


@pytest.mark.parametrize(
    ("actions", "options"),
    [
        (Discrete(2, start=4), {}),
        (Discrete(3), {"standardize": (MEAN, DEVIATION)}),
        (Box(np.float32([0, -5]), np.float32([1, 3])), {"standardize": (MEAN, DEVIATION)}),
        (Box(-2, 3, (2,), np.int64), {"standardize": (MEAN, DEVIATION), "hidden_units": 3}),
    ],
)
def test_a_header_says_how_its_weights_make_an_action(actions, options):
    problem, rng = controlled(actions, **options), np.random.default_rng(0)
    PTME(problem, seed=0).learn(5).save("agent.ptme")
    load_agent("agent.ptme").export_c("policy.h")
    header, names = Path("policy.h").read_text(), problem.solution_bounds.names
    for solution in rng.uniform(-1, 1, (30, len(names))):
        observation, weights = rng.normal(MEAN, DEVIATION), dict(zip(names, solution, strict=True))
        expected, _ = problem.controller(solution).predict(observation)
        found = act_as_the_comment_says(header, weights, observation)
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_other_exports_of_a_controller_give_its_scaling_too(capsys):
    agent = PTME(controlled(Discrete(3), standardize=(MEAN, DEVIATION)), seed=0).learn(5)
    agent.export_onnx("policy.onnx")
    metadata = onnxruntime.InferenceSession("policy.onnx").get_modelmeta().custom_metadata_map
    assert "deviation = [3.0, 0.1]" in json.loads(metadata["legend"])
    agent.export_table("policy.csv")
    assert "mean = [20.0, -1.0]" in capsys.readouterr().err


def test_a_table_warns_only_if_there_are_limits_to_break(line, recwarn):
    PTME(line(), seed=0).learn(20).export_table("free.csv")
    assert not [one for one in recwarn if "limit" in str(one.message)]
    limited = line(lambda value, x, t: {"fitness": value, "x": x[0]}, constraints={"x": (None, 5)})
    PTME(limited, seed=0).learn(20).save("agent.ptme")
    with pytest.warns(UserWarning, match="may break limits that the policy keeps"):
        load_agent("agent.ptme").export_table("limited.csv")
