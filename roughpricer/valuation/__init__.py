"""Contracts' prices and Greeks."""
