"""Agents, and simulated surveys of them or of the equation."""
