"""The interaction kernel θ(r) as modules."""
