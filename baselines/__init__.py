"""The methods that our agents are compared with."""
