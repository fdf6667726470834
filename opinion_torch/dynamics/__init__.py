"""The equations: their solvers, their extra terms, and the agents that they describe."""
