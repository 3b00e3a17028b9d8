"""How good a policy and a search are: the test, the scale of scores, and coverage."""
