"""These helpers serve every layer: messages, files, tensors, derivatives, devices and threads."""
