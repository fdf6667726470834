"""Optimizers that work under bounds, and know nothing of opinions."""
