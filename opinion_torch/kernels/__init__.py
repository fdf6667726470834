"""This package holds the interaction kernel θ(r) as modules."""
