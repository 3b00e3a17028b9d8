"""The version of ptme-gym."""

__version__ = "0.2.0"
