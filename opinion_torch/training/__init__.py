"""A training loop needs data, losses, a logger and plots, and this package holds them."""
