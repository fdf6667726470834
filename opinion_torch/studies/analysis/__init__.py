"""The calls that users make: each gets its numbers from `inference/` and its sentences from `wording/`."""
