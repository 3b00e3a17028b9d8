"""Auto, the agent that picks its search by the problem and by the evaluations so far."""

from ptme_gym.agents.auto.agent import Auto

__all__ = ["Auto"]
