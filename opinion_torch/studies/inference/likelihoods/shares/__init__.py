"""Likelihoods for data that holds only shares."""
