"""From observations to a kernel, its uncertainty, forecasts and survey designs."""
