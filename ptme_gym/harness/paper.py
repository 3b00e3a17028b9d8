"""The protocol of Anne and Mouret's study."""

PROBLEMS = ("PTMEArchery-v0", "PTMEArm-v0")
#: The paper's ten methods, and the fair PPO.
AGENTS = (
    "ptme",
    "ptme-no-regression",
    "ptme-all-regression",
    "ptme-no-tournament",
    "ptme-no-regression-no-tournament",
    "mtme",
    "random",
    "cmaes",
    "cmaes-10",
    "ppo-paper",
    "ppo",
)
SEEDS, BUDGET = 20, 100_000
QUICK_SEEDS, QUICK_BUDGET = 3, 3_000

#: The paper runs only PT-ME and PPO on the robot, with fewer seeds.
DOOR_PROBLEM = "PTMEDoorPulling-v0"
DOOR_AGENTS = ("ptme", "ppo")
DOOR_SEEDS = 10
