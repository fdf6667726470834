"""These optimizers work under bounds, and know nothing of opinions."""
