"""This package holds the equation: its solvers, its adjoint, its extra terms and the agents it describes."""
