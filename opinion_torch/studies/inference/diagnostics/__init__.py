"""How far to trust a fit: cross-validation, the verdict and warnings."""
