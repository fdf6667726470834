"""Helpers for every layer: messages, files, tensors, derivatives, devices and threads."""
