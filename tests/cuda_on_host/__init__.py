"""Runs the CUDA source on the host, under a strict stand-in for CuPy."""
