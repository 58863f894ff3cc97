"""Pricing a surface for each row of a table of parameters."""
