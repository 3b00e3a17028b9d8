"""Our agents, and the parts that search agents share."""
