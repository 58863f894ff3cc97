"""Prices on a fit's marks: vanillas from its surface, and the rest through a static hedge."""
