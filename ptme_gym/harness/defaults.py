"""The defaults that Python and the command line share."""

COMPARED_AGENTS = ("ptes", "ptme", "ppo", "cmaes", "random")
TRAINED_AGENT = "auto"
#: The default of releases 0.1 and 0.2. A folder that it began goes on with it.
EARLIER_TRAINED_AGENT = "ptes"
#: The fewest with which two of five agents can differ significantly.
SEEDS = 6
BUDGET = 30_000
TRIALS = 20
#: The runs whose mean score is a trial's. With one, tuning would often pick a lucky seed.
TUNING_SEEDS = 2
CHECKPOINT_SECONDS = 60.0
