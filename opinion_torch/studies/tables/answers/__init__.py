"""From cells to places on the opinion axis."""
