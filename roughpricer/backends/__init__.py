"""Devices: NumPy, Numba and CuPy. Each runs the schemes on the same random stream."""
