"""Measuring this machine, for `roughpricer bench` and the scripts in `benchmarks/`."""
