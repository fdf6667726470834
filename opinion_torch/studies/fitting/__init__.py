"""From the options of a fit to the problem that they pose."""
