"""PT-ES, the parametric-task evolution strategy."""

from ptme_gym.agents.ptes.agent import PTES

__all__ = ["PTES"]
