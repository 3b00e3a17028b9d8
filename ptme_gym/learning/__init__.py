"""The agent contract, the loop that every agent learns in, its log and its file."""
