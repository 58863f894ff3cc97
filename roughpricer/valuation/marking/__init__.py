"""Marking contracts: vanillas from the surface, and the rest through their static hedge."""
