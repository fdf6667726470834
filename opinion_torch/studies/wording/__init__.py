"""Every sentence about a result. The numbers that they report are made in `inference/`."""
