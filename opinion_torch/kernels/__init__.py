"""Interaction kernels θ as modules."""
