"""Surveys and experiments: tables, likelihoods, fits, checks, saved runs, the report and the command."""
