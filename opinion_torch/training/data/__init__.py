"""Observed shares, and the starts and targets that they give a solver."""
