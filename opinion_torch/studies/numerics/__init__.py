"""Numerical methods that only studies need: one person's chain, its filter, splines in time, quasi-Newton steps."""
