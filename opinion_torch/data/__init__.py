"""Observations, and tables turned into them."""
