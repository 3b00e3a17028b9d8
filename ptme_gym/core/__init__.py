"""Problems, the agent contract, the learning loop, scores and files: what all else builds on."""
