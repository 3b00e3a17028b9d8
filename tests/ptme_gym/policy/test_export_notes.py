"""What an export must tell its user besides the policy."""

import json
import subprocess
from pathlib import Path

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium.spaces import Box, Discrete

from ptme_gym import PTME, episodic_problem, load_agent
from ptme_gym.policy.export_c import export_c

pytestmark = pytest.mark.usefixtures("brief_training")

MEAN, DEVIATION = np.array([20.0, -1.0]), np.array([3.0, 0.1])
SCALED = {"standardize": (MEAN, DEVIATION)}


def controlled(actions, leak=(1, 2), **options):
    class Room(gym.Env):
        observation_space, action_space, leak = Box(-np.inf, np.inf, (2,), np.float64), actions, 0

        def reset(self, *, seed=None, options=None):
            return MEAN, {}

        def step(self, action):
            return MEAN, float(np.sum(action)) * self.leak, True, False, {}

    return episodic_problem(Room, {"leak": leak}, check_env=False, **options)


def act_in_c(build, name, tasks, observations, width, language):
    Path("main.c").write_text(f"""
        #include <stdio.h>
        #include "{name}.h"
        int main(void) {{
            float given[3], found[{width}];
            while (fread(given, sizeof given, 1, stdin)) {{
                {name}_act(given, given + 1, found);
                fwrite(found, sizeof found, 1, stdout);
            }}
        }}
    """)
    data = np.hstack([tasks, observations]).astype(np.float32).tobytes()
    program = build("-Wno-shadow", "main.c", language=language)
    return np.frombuffer(subprocess.check_output(program, input=data), "f").reshape(-1, width)


@pytest.mark.parametrize(
    ("actions", "options", "language"),
    [
        (Discrete(2, start=4), {}, "c"),
        (Discrete(3, start=-1), SCALED, "c++"),
        (Box(np.float32([0, -5]), np.float32([1, 3])), SCALED, "c"),
        (Box(-2, 3, (2,), np.int64), {**SCALED, "hidden_units": 3}, "c"),
    ],
)
def test_a_header_acts_as_the_controller_does(actions, options, language, build, make_policy):
    problem, rng = controlled(actions, **options), np.random.default_rng(0)
    spaces, tasks = problem.gym_spaces, rng.uniform(1, 2, (60, 1))
    policy = make_policy("network", spaces.task, spaces.solution.dim, rng)
    observations = rng.normal(MEAN, 3 * DEVIATION, (60, 2)) if options else rng.normal(size=(60, 2))
    solutions = spaces.solution.from_unit(policy(spaces.task.to_unit(tasks)))
    expected = [
        np.ravel(problem.controller(solution).predict(observation)[0])
        for solution, observation in zip(solutions, observations, strict=True)
    ]
    format_3 = {key: problem.meaning[key] for key in ("actions", "standardize", "legend")}
    export_c(policy, spaces, Path("old", "action.h"), format_3)
    export_c(policy, spaces, Path("action.h"), problem.meaning)
    assert Path("action.h").read_text() == Path("old", "action.h").read_text()
    tasks[0], observations[1, 0] = np.nan, np.nan
    found = act_in_c(build, "action", tasks, observations, len(expected[0]), language)
    assert np.isnan(found[:2]).all() and len(np.unique(found[2:])) > 1
    np.testing.assert_allclose(found[2:], expected[2:], atol=1e-4)


def test_the_other_exports_of_a_loaded_controller_carry_its_scaling_as_data():
    PTME(controlled(Discrete(3), **SCALED), seed=0).learn(5).save("agent.ptme")
    agent = load_agent("agent.ptme")
    agent.export_onnx("policy.onnx")
    agent.export_table("policy.csv")
    metadata = onnxruntime.InferenceSession("policy.onnx").get_modelmeta().custom_metadata_map
    for text in (metadata["controller"], Path("policy.controller.json").read_text()):
        data = json.loads(text)
        assert (data["mean"], data["deviation"]) == ([20, -1], [3, 0.1])
        assert (data["action_kind"], data["low"], data["high"]) == ("discrete", [0], [2])


def test_a_controller_takes_its_task_as_double_where_float_is_too_coarse(build, make_policy):
    problem = controlled(Box(-1, 1, (1,)), leak=(1e9, 1e9 + 60))
    spaces = problem.gym_spaces
    policy = make_policy("network", spaces.task, spaces.solution.dim, np.random.default_rng(0))
    export_c(policy, spaces, Path("room.h"), problem.meaning)
    Path("main.c").write_text("""
        #include <stdio.h>
        #include "room.h"
        int main(void) {
            double task = 1e9 + 20;
            float observation[2] = {0.25f, -0.125f}, action;
            room_act(&task, observation, &action);
            printf("%g", action);
        }
    """)
    solution = spaces.solution.from_unit(policy(np.array([[1 / 3]])))[0]
    expected = problem.controller(solution).predict(np.array([0.25, -0.125]))[0].item()
    assert float(subprocess.check_output(build("main.c"))) == pytest.approx(expected, abs=1e-4)
