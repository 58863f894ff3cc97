"""Smiles, surfaces, paths, contracts, Greeks and VIX."""
