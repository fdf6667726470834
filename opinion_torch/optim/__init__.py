"""Optimizers under bounds. They know nothing of opinions."""
