"""The policy network: computing, fitting and exporting it."""
