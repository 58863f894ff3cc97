"""Backends: each turns a plan into paths or sums, from the same random stream."""
