"""The version of ptme-gym."""

__version__ = "0.4.0"
