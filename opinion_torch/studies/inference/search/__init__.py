"""The search for the best parameters. It minimises whatever objective the likelihood gives it."""
