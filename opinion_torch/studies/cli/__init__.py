"""The `opinion-torch` command: options in, library calls out."""
